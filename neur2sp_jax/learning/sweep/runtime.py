"""The process around training: devices, the compilation cache and signals."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.machine import available_memory
from neur2sp_jax.learning.sweep.planner import Group, Workload, gigabytes

_USABLE = 0.8  # Of the memory that JAX reserves, which is 75% of a GPU unless it is told otherwise.
_HOST_SHARE = 0.5  # Of a small container's memory. The rest is for JAX itself and for the labels.
_MOST_THREADS = 8  # Each compilation takes memory of its own, and tracing holds Python's lock.

REPRODUCIBLE = {"xla_gpu_deterministic_ops": True}
"""Compiler options without which a GPU may sum in any order, and picks kernels by timing."""


def enable_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX already has a place for them.

    They are machine code, so they never go in a work directory, which may be someone else's.
    """
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):  # Without a writable home there is no cache.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "neur2sp_jax"
        folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def workload(
    samples: int, held_out: float, set_size: float, inputs: tuple[int, int], memory_gb: float | None
) -> Workload:
    """Such data on the local devices. Memory defaults to most of an accelerator's, or to 2 GB."""
    if memory_gb is None:
        limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
        on_host = min(2.0, _HOST_SHARE * available_memory() / 2**30)
        memory_gb = _USABLE * limit / 2**30 if limit else on_host
    if not memory_gb > 0:
        raise InputError(f"`memory_gb` is {memory_gb}; give a positive number of gigabytes.")
    return Workload(
        round(samples * (1 - held_out)),
        set_size,
        *inputs,
        data_bytes=int(5 * samples * (inputs[0] + set_size * (inputs[1] + 1))),
        platform=jax.default_backend(),
        devices=jax.local_device_count(),
        memory_gb=memory_gb,
    )


def threads(stacks: Sequence[Group], work: Workload) -> int:
    """How many of `stacks` train side by side: one for each core, within the memory.

    XLA spreads only large operations over cores, and most of a compilation uses one. On a GPU the
    stacks take turns, and only their compilations overlap.
    """
    if len(stacks) < 2 or work.devices > 1:
        return 1
    import loky

    sizes = sorted((gigabytes(stack, work) for stack in stacks), reverse=True)
    fitting = int((np.cumsum(sizes) <= work.memory_gb).sum())
    return max(1, min(loky.cpu_count(), fitting, _MOST_THREADS))


@contextlib.contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Turn the first SIGTERM or SIGINT into an event. A second one acts as usual."""
    requested = threading.Event()
    on_main = threading.current_thread() is threading.main_thread()
    previous = {s: signal.getsignal(s) for s in (signal.SIGTERM, signal.SIGINT) if on_main}

    def handle(number: int, frame: object) -> None:
        requested.set()
        signal.signal(number, previous[signal.Signals(number)] or signal.SIG_DFL)

    for number in previous:
        signal.signal(number, handle)
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
