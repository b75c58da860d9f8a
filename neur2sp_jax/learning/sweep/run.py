"""Trains many configurations together: rungs of successive halving, each a plan of groups."""

import contextlib
import dataclasses
import statistics
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, replace
from pathlib import Path

from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax._base.errors import Interrupted
from neur2sp_jax._base.progress import Advance, progress_bar
from neur2sp_jax._base.storage import locked, pin_settings, read_json
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.learning.config import EXECUTION, Config, Training, Widths
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.model.export import check_export, export
from neur2sp_jax.learning.sweep import checkpoint, leaderboard, members, runtime
from neur2sp_jax.learning.sweep.epoch import State
from neur2sp_jax.learning.sweep.group import GroupRun, Task
from neur2sp_jax.learning.sweep.leaderboard import Entry
from neur2sp_jax.learning.sweep.planner import Group, Rung, plan_groups, rungs, stacks

FORMAT_VERSION = 2
_PATIENCE = 200  # Under halving, the last members stop after so many epochs without a new best.
_PACED_EPOCHS = 9


@dataclass(frozen=True, eq=False)
class SweepResult:
    """The members, best first, and their best weights. It is `hurried` if time cut it short."""

    entries: list[Entry]
    hurried: bool
    _task: Task
    _states: Mapping[int, State]

    def network(self, entry: Entry) -> Network:
        """Export a member's best weights, checked against the Flax forward pass."""
        task, params = self._task, self._states[entry.index].best
        module = members.make_network(entry.config.widths, entry.config.depth, task.training)
        network = export(module, params, task.scaling, task.training.pooling)
        check_export(network, module, params, task.scaling, task.examples)
        return network


def run_sweep(
    examples: Examples,
    configs: Mapping[int, Config],
    training: Training,
    folder: Path | None = None,
    *,
    memory_gb: float | None = None,
    checkpoint_seconds: float = 30.0,
    deadline: Deadline = NEVER,
) -> SweepResult:
    """Train `configs`, keyed by their numbers. With a `folder`, checkpoint there and resume.

    Epochs that would pass the `deadline` are left out, but some member always trains one epoch.
    """
    runtime.enable_compilation_cache()
    with contextlib.ExitStack() as stack:
        if folder is not None:
            stack.enter_context(locked(folder / "sweep.lock"))
            path = folder / "settings.json"
            settings = {k: v for k, v in vars(training).items() if k not in EXECUTION}
            settings |= {"source" if examples.source else "data": examples.fingerprint}
            settings |= {"configs": len(configs)}
            settings |= {f"c{i:03d}": dataclasses.asdict(c) for i, c in configs.items()}
            stored = read_json(path, "sweep", FORMAT_VERSION) if path.exists() else {}
            if stored.get("version") == 1:
                del settings["cosine"], settings["huber"]  # It goes on by today's rules.
            if examples.source and "data" in stored.get("settings", ()):
                # It has a digest of computed labels, which another machine may not reproduce.
                del settings["source"]
                settings["data"] = stored["settings"]["data"]
            pin_settings(path, "sweep", FORMAT_VERSION, settings)
        stop = stack.enter_context(runtime.stop_requests())
        task = Task(examples, training)
        sweep = _Sweep(task, configs, folder, stop, checkpoint_seconds, deadline)
        if any(entry.status == "running" for entry in sweep.entries.values()):
            sweep.run(memory_gb)
        entries = leaderboard.ranked(sweep.entries.values())
        if folder is not None:
            leaderboard.write_leaderboard(folder, entries)
        sweep.raise_if_stopped()
    return SweepResult(entries, sweep.hurried, task, sweep.states)


def pinned_members(folder: Path) -> list[int]:
    """The numbers of the configurations that a sweep in `folder` began with, if any."""
    path = folder / "settings.json"
    names = read_json(path, "sweep", FORMAT_VERSION).get("settings", ()) if path.exists() else ()
    return sorted(int(name[1:]) for name in names if name[1:].isdigit())


@dataclass(eq=False)
class _Sweep:
    task: Task
    configs: Mapping[int, Config]
    folder: Path | None
    stop: threading.Event
    interval: float
    deadline: Deadline
    hurried: bool = False

    def __post_init__(self) -> None:
        task, configs = self.task, self.configs
        stored = checkpoint.restore(self.folder, task.shapes) if self.folder else None
        if stored is None:
            room = Widths.holding(config.widths for config in configs.values())
            fresh = [task.initial_state(config, room) for config in configs.values()]
            stored = [Entry(*item) for item in configs.items()], fresh
        self.entries = {entry.index: entry for entry in stored[0]}
        self.states = dict(zip(self.entries, stored[1], strict=True))
        self._saved, self._recording = time.monotonic(), threading.Lock()

    def run(self, memory_gb: float | None) -> None:
        schedule = rungs(len(self.entries), self.task.training)
        spans = list(zip(schedule, [0, *(rung.epoch for rung in schedule)], strict=False))
        work = self.task.workload(memory_gb)
        total = sum(rung.members * (rung.epoch - start) for rung, start in spans)
        done = sum(entry.epochs for entry in self.entries.values())
        planned: list[Group] = []
        with progress_bar("Training", total, done, self.deadline) as advance:
            for rung, start in spans:
                groups = plan_groups(self._admit(rung, start), rung.epoch - start, work, planned)
                planned += groups
                queue = stacks(groups, work)
                self._train_all(queue, runtime.threads(queue, work), rung, advance)
                if self.stop.is_set():
                    self._save()
                    self.raise_if_stopped()
        for index, entry in self.entries.items():
            if entry.status == "running":
                status = "finished" if entry.curve else "stopped"
                self.entries[index] = replace(entry, status=status)
        self._save()

    def raise_if_stopped(self) -> None:
        if self.stop.is_set():
            saved = f" Progress is saved in {self.folder}; run the same command to resume."
            raise Interrupted(f"Training was stopped by a signal.{saved if self.folder else ''}")

    def _admit(self, rung: Rung, start: int) -> dict[int, Config]:
        """Stop all but the rung's members. Only what was known at `start` counts, so a resumed
        sweep makes the same choices and the same groups."""

        def score(entry: Entry) -> tuple[float, int]:
            return min((p[2] for p in entry.curve if p[0] <= start), default=0.0), entry.index

        alive = [
            entry
            for entry in self.entries.values()
            if entry.epochs > start or (entry.epochs == start and entry.status != "diverged")
        ]
        alive.sort(key=score)
        for entry in alive[rung.members :]:
            self.entries[entry.index] = replace(entry, status="stopped")
        return {entry.index: entry.config for entry in alive[: rung.members]}

    def _train_all(
        self, queue: Sequence[Group], threads: int, rung: Rung, advance: Advance
    ) -> None:
        """Stacks do not depend on each other, so any number of threads gives the same weights."""
        if threads == 1:
            for stack in queue:
                self._train(stack, rung, advance)
            return
        with ThreadPoolExecutor(threads) as executor:
            try:
                futures = [executor.submit(self._train, stack, rung, advance) for stack in queue]
                for future in as_completed(futures):
                    future.result()
            except BaseException:
                self.stop.set()
                raise

    def _train(self, group: Group, rung: Rung, advance: Advance) -> None:
        training = self.task.training

        def unfinished(entry: Entry) -> bool:
            stale = entry.epochs - entry.best_epoch >= _PATIENCE and rung.epoch == training.epochs
            plateaued = stale and training.halving and not training.cosine
            return entry.status == "running" and entry.epochs < rung.epoch and not plateaued

        # After a change of devices or memory, a group can hold members at different epochs.
        while waiting := [self.entries[i] for i in group.members if unfinished(self.entries[i])]:
            if self.stop.is_set():
                return
            if self.deadline.passed and any(entry.curve for entry in self.entries.values()):
                self.hurried = True
                return
            entries = [
                entry
                for entry in map(self.entries.__getitem__, group.members)
                if entry.epochs == waiting[0].epochs or entry.status == "diverged"
            ]
            states = [self.states[entry.index] for entry in entries]
            run = GroupRun(self.task, group, entries, states, waiting[0].epochs)
            durations: list[float] = []
            saved, every = self._saved, training.validate_every
            while any(map(unfinished, run.entries)) and not self.stop.is_set():
                last = min(training.epochs, run.epoch + self._epochs_left(durations))
                due = min(every - run.epoch % every, min(rung.epoch, last) - run.epoch)
                epochs = due if group.accelerated and self.deadline == NEVER else 1
                started = time.monotonic()
                run.advance(epochs == due, last, epochs)
                durations.append(time.monotonic() - started)
                if training.cosine and last < training.epochs:
                    self.hurried = True
                advance(epochs * len(entries))
                if self._save_due or self._saved > saved:  # Another thread may be the one to save.
                    self._absorb(run)
                    saved = self._saved
                if run.epoch == last < training.epochs:
                    self.deadline, self.hurried = Deadline.after(0), True
                    break
            self._absorb(run)

    def _epochs_left(self, durations: list[float]) -> int:
        """How many more epochs fit before the deadline. The first one also compiled."""
        pace = statistics.median(durations[1:][-_PACED_EPOCHS:] or [0.0])
        if self.deadline.left > pace * self.task.training.epochs:
            return self.task.training.epochs
        return max(1, int(self.deadline.left / pace)) if pace else 1

    @property
    def _save_due(self) -> bool:
        return time.monotonic() - self._saved > self.interval

    def _absorb(self, run: GroupRun) -> None:
        """Take a run's progress in, and save a checkpoint if one is due."""
        states = run.states()
        with self._recording:
            for entry, state in zip(run.entries, states, strict=True):
                self.entries[entry.index], self.states[entry.index] = entry, state
            if self._save_due:
                self._save()

    def _save(self) -> None:
        if self.folder is not None:
            checkpoint.save(self.folder, list(self.entries.values()), list(self.states.values()))
        self._saved = time.monotonic()
