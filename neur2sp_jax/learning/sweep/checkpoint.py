"""Orbax checkpoints of a sweep.

They hold each member at its own widths, and nothing about groups or devices, so they restore on
any number of devices. Steps are numbered: the old one goes only once the new one is complete.
"""

import contextlib
import dataclasses
import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.sweep.epoch import State
from neur2sp_jax.learning.sweep.leaderboard import Entry, from_record

FORMAT_VERSION = 1

_METADATA_BYTES = 1 << 20


@contextlib.contextmanager
def _manager(folder: Path) -> Iterator[ocp.CheckpointManager]:
    """Orbax logs dozens of lines at INFO, a level that PyPSA, for one, sets for every logger."""

    def worth_showing(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    options = ocp.CheckpointManagerOptions(
        max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
    )
    logging.getLogger("absl").addFilter(worth_showing)
    try:
        with ocp.CheckpointManager(folder.resolve() / "checkpoints", options=options) as manager:
            yield manager
    finally:
        logging.getLogger("absl").removeFilter(worth_showing)


def save(folder: Path, entries: Sequence[Entry], states: Sequence[State]) -> None:
    """Add a checkpoint. Each field of `State` is stored as the bits of all members, end to end."""
    states = list(map(_as_stored, entries, states))
    arrays = {
        field: np.concatenate([np.ravel(leaf).view(np.uint32) for leaf in jax.tree.leaves(parts)])
        for field, parts in zip(State._fields, zip(*states, strict=True), strict=True)
    }
    record = {"version": FORMAT_VERSION, "members": list(map(dataclasses.asdict, entries))}
    items = ocp.args.Composite(
        state=ocp.args.StandardSave(arrays), record=ocp.args.JsonSave(record)
    )
    try:
        # Orbax's threads print tracebacks if a write fails, so the room is tried out first.
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(bytes(_METADATA_BYTES + sum(array.nbytes for array in arrays.values())))
        with _manager(folder) as manager:
            manager.save((manager.latest_step() or 0) + 1, args=items)
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError.
        raise InputError(
            f"Cannot write a checkpoint in {folder}: {str(error)[:200]}. Free some space on that "
            "disk, and run again to resume from the last one."
        ) from error


def restore(
    folder: Path, shapes_of: Callable[[Config], State]
) -> tuple[list[Entry], list[State]] | None:
    """The latest checkpoint, or `None` if there is none."""
    items = ocp.args.Composite(state=ocp.args.StandardRestore(), record=ocp.args.JsonRestore())
    try:
        with _manager(folder) as manager:
            if manager.latest_step() is None:
                return None
            stored = manager.restore(manager.latest_step(), args=items)
        if stored["record"]["version"] > FORMAT_VERSION:
            raise ValueError("a newer release of neur2sp_jax wrote it")
        entries = list(map(from_record, stored["record"]["members"]))
        shapes = zip(*(_as_stored(e, shapes_of(e.config)) for e in entries), strict=True)
        fields = [
            _unpacked(stored["state"][f], s) for f, s in zip(State._fields, shapes, strict=True)
        ]
    except Exception as error:  # Orbax and TensorStore raise many types for a damaged directory.
        raise InputError(
            f"The checkpoint in {folder} cannot be read ({str(error)[:200]}). "
            "Remove that folder to train again from the same labels."
        ) from error
    return entries, [_with_moments(State(*parts)) for parts in zip(*fields, strict=True)]


def _as_stored(entry: Entry, state: State) -> State:
    """Of Adam's moments, the other optimisers use only the squares."""
    adam = entry.config.optimizer == "adam"
    return state if adam else state._replace(optimizer=state.optimizer.nu)


def _with_moments(state: State) -> State:
    if isinstance(squares := state.optimizer, optax.ScaleByAdamState):
        return state
    mean = jax.tree.map(np.zeros_like, squares)
    return state._replace(optimizer=optax.ScaleByAdamState(np.int32(0), mean, squares))


def _unpacked(bits: np.ndarray, shapes: tuple) -> tuple:
    leaves, structure = jax.tree.flatten(shapes)
    pieces = np.split(np.asarray(bits), np.cumsum([leaf.size for leaf in leaves])[:-1])
    pairs = zip(pieces, leaves, strict=True)
    return jax.tree.unflatten(structure, [p.view(s.dtype).reshape(s.shape) for p, s in pairs])
