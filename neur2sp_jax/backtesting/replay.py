"""`backtest`: what a way of deciding would really have cost on later days."""

import hashlib
import json
import tempfile
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import digest
from neur2sp_jax._base.clock import Stopwatch
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.naming import listed
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax._base.storage import PathLike, read_npz, write_json, write_npz
from neur2sp_jax.backtesting.coverage import complaint, coverage
from neur2sp_jax.backtesting.days import Carry, Day, Values, carried, read_days, read_state
from neur2sp_jax.backtesting.policies import Played, Player, Turn
from neur2sp_jax.backtesting.result import Backtest, Details, summarised
from neur2sp_jax.cost_to_go.augmented import network_for
from neur2sp_jax.deciding.results.wording import counted
from neur2sp_jax.deciding.with_state import myopic_notes, predictions
from neur2sp_jax.embedding import ExtrapolationWarning, Surrogate, load_surrogate
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.embedding.surrogate.quality import Quality
from neur2sp_jax.problem import CVaR, Discrete, TwoStageProblem, as_risk
from neur2sp_jax.problem.history import history_record
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK
from neur2sp_jax.recourse.workers import Workers, WorkerSpec, open_workers
from neur2sp_jax.report.record import distribution_digest, file_digest, model_digest

FOLDER, RESULT_VERSION = "backtest", 1
DAY_KIND, DAY_VERSION = "backtest_day", 2
_SLOW_DAY = 0.5  # Seconds. Once a day takes longer, other processes are worth starting.


def backtest(
    problem: TwoStageProblem,
    surrogate: Surrogate | PathLike | None,
    days: Any,
    *,
    carry: Carry | None = None,
    known: Any = None,
    grow: bool = False,
    verify: int = 0,
    improve: float | None = None,
    risk: CVaR | None = None,
    decimal: str | None = None,
    ignore: Any = (),
    solver: str = "auto",
    workers: WorkerSpec = None,
    seed: int = 0,
    work_limit: float | None = EVALUATION_WORK,
    workdir: PathLike | None = None,
) -> Backtest:
    """Decide each of `days` from what was known, and evaluate the decision on what happened.

    Three other policies are replayed too: the mean-value plan, deciding without the features, and
    foresight. With a `state`, so are myopic decisions. Each policy carries its own state.

    An `ExtrapolationWarning` and a note say if the outcomes fell outside the range of their
    scenarios far more often, or far less, than they should.

    Args:
        days: A table like the history, of later days and in their order.
        carry: Takes a day's plan, and returns known values that replace the next day's. The plan
            is a dictionary of both stages' variables, and of the day's own values.
        known: The first day's state, if the table lacks it.
        grow: Add each day to the history before the next is decided. The surrogate stays as it is.
        workdir: Keeps the report and each finished day, so that the same call resumes.

    The other arguments are those of `solve`, for each day.
    """
    watch = Stopwatch()
    if carry is not None and not callable(carry):
        raise InputError(f"`carry` must be a function of a day's plan, not {type(carry).__name__}.")
    if carry is not None:
        read_state(problem, {}, "`carry`")
    if grow and history_record(problem) is None:
        raise InputError(f"`grow=True` needs a history, and {problem.name} has a distribution.")
    start = {} if known is None else read_state(problem, known, "`known`", decimal)
    if surrogate is not None:
        surrogate = surrogate if isinstance(surrogate, Surrogate) else load_surrogate(surrogate)
        surrogate.require_problem(problem)
    table = read_days(problem, days, decimal, ignore, surrogate and surrogate.info.get("history"))
    folder = None if workdir is None else Path(workdir) / FOLDER
    settings = dict[str, Any](verify=verify, improve=improve, risk=as_risk(risk, problem.risk))
    settings |= {"solver": solver, "workers": workers, "seed": seed, "work_limit": work_limit}
    player = Player(problem, surrogate, settings, folder)
    journal = Journal.of(player, folder / "days", grow) if folder else None
    with open_workers(1 if player.searches or problem.state else workers) as available:
        rows, notes, details = _replayed(player, journal, available, table, start, carry, grow)
    found = coverage(details.ranges, details.uncertain) if details.uncertain else None
    if found and found["far"]:
        notes.insert(0, complaint(found, grow))
        warnings.warn(notes[0], ExtrapolationWarning, stacklevel=2)
    if (quality := surrogate and Quality.stored(surrogate.info)) and quality.warning:
        notes.append(quality.warning)
    if surrogate and "history" not in surrogate.info and history_record(problem):
        notes.append(
            "The surrogate does not record the days that it was fitted on. If those include any "
            "of these, it sees ahead. Fit it again to have that checked."
        )
    if problem.state and not (surrogate and surrogate.state):
        notes += myopic_notes(problem)
    elif carry is not None and not problem.state:
        notes.append(
            "These decisions are myopic: each ignores what the values that `carry` passes on are "
            "worth. Give the problem a `state` to learn that."
        )
    summary = summarised(rows, player.policies, problem.sign)
    if left_out := len(rows) - summary["compared_days"]:
        counts = ", ".join(f"{k} {n:,}" for k, n in summary["failed_days"].items() if n)
        remedy = "`with_slack` gives" if problem.recourse.has_matrices else "Let the model give"
        notes.insert(
            0,
            f"The totals leave out {counted(left_out, 'day')} on which a policy had no decision or "
            f"no recourse ({counts}). {remedy} such days a cost.",
        )
    result = Backtest(
        problem=problem.name,
        sense="maximize" if problem.maximize else "minimize",
        notes=tuple(notes),
        seconds=watch.read(),
        coverage=found,
        _details=details,
        **summary,
    )
    if folder is not None:
        write_json(folder / "backtest.json", "backtest", RESULT_VERSION, result.to_dict())
        result.report(folder / "report.html")
    return result


@dataclass(frozen=True)
class Journal:
    """Keeps the finished days in `folder`, for a player of `problem` whose digest is `player`.

    A file is named after the player and the day's values. It holds the turn's `basis`, since a
    builder or a sampler can change a day's model or scenarios and leave those as they were.
    """

    folder: Path
    problem: TwoStageProblem
    player: str

    @classmethod
    def of(cls, player: Player, folder: Path, grow: bool) -> "Journal":
        problem, known = player.problem, player.problem.known
        parts: list[Any] = [model_digest(problem), distribution_digest(problem), *["grow"] * grow]
        parts += [item for item in player.settings.items() if item[0] != "workers"]
        if known is not None:
            arrays = [p for t in known.targets.values() for p in vars(t).values()]
            parts += [known.inputs, digest(known.history.values, *arrays)]
        if player.surrogate is not None:
            with tempfile.TemporaryDirectory() as scratch:
                player.surrogate.save(Path(scratch) / "surrogate.npz")
                parts.append(file_digest(Path(scratch) / "surrogate.npz"))
        return cls(folder, problem, _hashed(parts))

    def read(self, turn: Turn) -> Played | None:
        """What an earlier run made of it, if that still holds. A damaged file counts as none."""
        try:
            header, arrays = read_npz(self._path(turn), DAY_KIND, DAY_VERSION)
            plan = dict(zip(header["names"], arrays["plan"].tolist(), strict=True))
            holds = header["basis"] == turn.basis if header["version"] > 1 else self._named(turn)
            return Played(header["objective"], plan, header["failure"]) if holds else None
        except (InputError, KeyError, TypeError, ValueError):
            return None

    def write(self, turn: Turn, day: Played) -> None:
        """Keep it for `read`."""
        header = {"objective": day.objective, "failure": day.failure, "names": list(day.plan)}
        plan = {"plan": np.array(list(day.plan.values()), float)}
        write_npz(self._path(turn), DAY_KIND, DAY_VERSION, header | {"basis": turn.basis}, plan)

    def _named(self, turn: Turn) -> bool:
        """Whether a file's name covers all of a turn, as it must for version 1, with no basis.

        It does for a table of values in which the day's model is affine.
        """
        problem = self.problem
        inputs = {*problem.scenario_names, *(problem.known.inputs if problem.known else ())}
        affine = inputs <= set(problem.input_names)
        same = turn.outcome.problem.recourse is problem.recourse
        return affine and same and isinstance(problem.distribution, Discrete)

    def _path(self, turn: Turn) -> Path:
        return self.folder / f"{_hashed([self.player, turn.policy, turn.today, turn.happened])}.npz"


def _replayed(
    player: Player,
    journal: Journal | None,
    available: Workers,
    days: Sequence[Day],
    start: Values,
    carry: Carry | None,
    grow: bool,
) -> tuple[list[dict[str, Any]], list[str], Details]:
    problem, states = player.problem, dict.fromkeys(player.policies, start)
    network = network_for(problem, player.surrogate)
    unused = problem.derivation.unused if problem.derivation else ()
    details = Details([name for name in days[0].happened if name not in unused])
    rows, unusual, stuck, workers = [], [], [], Workers()
    with progress_bar("Backtest", len(days)) as advance:
        for day in days:
            turns = [player.turn(k, day.today(problem, v), day.happened) for k, v in states.items()]
            ours, started = turns[0], time.monotonic()
            plays = _plays(player, journal, turns, workers)
            workers = available if time.monotonic() - started > _SLOW_DAY else workers
            details.add(day, ours.scenarios, plays)
            row = {"day": day.label} | {policy: one.objective for policy, one in plays.items()}
            row |= _state_left(ours, network, _next_state(problem, plays["decision"]))
            failures = (f"{policy}: {one.failure}" for policy, one in plays.items() if one.failure)
            rows.append(row | {"note": " ".join(failures) or None})
            if problem.known and ours.today:
                how = problem.known.conditional.novelty(np.array(list(ours.today.values())))
                unusual += [(str(day.label), how)] if how else []
            for turn, played in zip(turns, plays.values(), strict=True):
                following = _next_state(problem, played)
                if carry is not None and following is not None and day is not days[-1]:
                    plan = problem.schema.shown((turn.today or {}) | day.happened) | played.plan
                    more = carried(problem, carry, plan, day, played.failure is None)
                    following = None if more is None else following | more
                if following is None:
                    stuck.append(str(day.label))
                else:  # A value that the table lacks and `carry` does not return stays as it is.
                    lacking = {k: v for k, v in states[turn.policy].items() if k not in day.known}
                    states[turn.policy] = lacking | following
            if grow and day is not days[-1]:  # The history gets the state of our own decisions.
                problem = problem.extended(day.as_row(ours.today))
                player = replace(player, problem=problem)
            advance(1)
    notes = []
    if unusual:
        notes.append(
            f"Unlike any day of the history: {counted(len(unusual), 'day')} "
            f"({listed(label for label, _ in unusual)}). On the first, {unusual[0][1]}."
        )
    if stuck:
        notes.append(
            f"{'The state' if problem.state else '`carry`'} needed a value that a failed day lacks "
            f"({listed(dict.fromkeys(stuck))}), so "
            "that policy began the next day in the same state."
        )
    return rows, notes, details


def _plays(
    player: Player, journal: Journal | None, turns: list[Turn], workers: Workers
) -> dict[str, Played]:
    """Each policy's day, in the order of `turns`. Only those that the journal lacks are played."""
    plays = {t.policy: kept for t in turns if journal and (kept := journal.read(t))}
    for turn, played in player.play([t for t in turns if t.policy not in plays], workers):
        plays[turn.policy] = played
        if journal:
            journal.write(turn, played)
    return {turn.policy: plays[turn.policy] for turn in turns}


def _next_state(problem: TwoStageProblem, played: Played) -> Values | None:
    """`None` if the day failed, and so lacks one of its variables."""
    complete = played.plan.keys() >= set(problem.state.values())
    return {name: played.plan[own] for name, own in problem.state.items()} if complete else None


def _state_left(turn: Turn, network: Network | None, state: Values | None) -> dict[str, Any]:
    """A day's keys `state[NAME]` and `state_values[NAME]`."""
    happened, values = turn.outcome.scenarios.given, {}
    if network is not None and state is not None and happened is not None:
        left = np.array([list(state.values())])
        found = predictions(turn.outcome.problem, network, happened.values, np.ones(1), left)
        values = found["state_values"]
    parts, names = {"state": state or {}, "state_values": values}, turn.outcome.problem.state
    return {f"{key}[{name}]": part.get(name) for key, part in parts.items() for name in names}


def _hashed(parts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()[:32]
