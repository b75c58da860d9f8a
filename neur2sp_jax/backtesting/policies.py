"""The ways of deciding that a backtest compares, and what a decision cost on the day."""

import contextlib
import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import InfeasibleError, InputError, RecourseError
from neur2sp_jax.backtesting.days import Values
from neur2sp_jax.cost_to_go.augmented import augmented
from neur2sp_jax.deciding.instance import Instance, read_instance
from neur2sp_jax.deciding.results.auxiliary_variables import full_decision
from neur2sp_jax.deciding.solving import solve
from neur2sp_jax.deciding.with_state import own_cost
from neur2sp_jax.embedding import ExtrapolationWarning, Surrogate
from neur2sp_jax.embedding.surrogate.quality import FitWarning
from neur2sp_jax.exact.extensive.vss_evpi import mean_value_decision
from neur2sp_jax.fitting.sampling.searches import portable
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.contextual.similar_days import evenly
from neur2sp_jax.recourse.evaluation import open_evaluator
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.report.record import model_digest
from neur2sp_jax.solvers import SolverOptions

POLICIES = {
    "decision": "Deciding on the day's scenarios",
    "forecast": "Planning on the point forecast",
    "no_features": "Ignoring the features",
    "foresight": "With foresight of the day",
    "myopic": "Ignoring what the state is worth",
}
"""The last is only for a problem with a state."""

_GAP = 1e-4  # Relative. The plans for one scenario, a forecast or the outcome, are solved to it.
_BLIND_SCENARIOS = 200


@dataclass(frozen=True, eq=False)
class Played:
    """One policy's day.

    Attributes:
        objective: What it really cost, in the user's sign. `None` if there is a `failure`.
        plan: The variables' values: both stages', the first's alone, or none.
    """

    objective: float | None
    plan: Values
    failure: str | None = None


@dataclass(frozen=True, eq=False)
class _Task:
    """To decide on `scenarios` as `solve` does, or else to plan for their mean."""

    problem: TwoStageProblem
    scenarios: ScenarioSet
    today: Values | None
    surrogate: Surrogate | None
    settings: Mapping[str, Any]
    planned: bool


@dataclass(frozen=True, eq=False)
class Turn:
    """A policy's day before it is played.

    Attributes:
        key: A digest of all that the decision of `task` depends on.
        outcome: The day's own model, with what `happened` as its one scenario.
        scenarios: Those on which it is decided, in the user's values.
    """

    policy: str
    today: Values | None
    happened: Values
    task: _Task
    key: str
    outcome: Instance
    scenarios: ScenarioSet

    @property
    def basis(self) -> str:
        """A digest of the models and scenarios on which it is decided and evaluated."""
        names = "\n".join(self.outcome.problem.second.names).encode(errors="replace")
        return f"{self.key} {_digest(self.outcome)} {digest(list(names))}"


@dataclass(frozen=True, eq=False)
class Player:
    """Plays days. `settings` are arguments of `solve`.

    A recourse problem that has no solution is written to `folder`. `solve` is given none, since
    the duals that it would keep there could pass from a later day to an earlier one.
    """

    problem: TwoStageProblem
    surrogate: Surrogate | None
    settings: Mapping[str, Any]
    folder: Path | None
    _decided: dict[str, Array | None] = field(default_factory=dict)

    @property
    def searches(self) -> bool:
        """Whether deciding takes true costs, and so the user's own model and all the workers."""
        return bool(self.settings["verify"] or self.settings["improve"])

    @property
    def policies(self) -> list[str]:
        """The names of those that it compares."""
        return [name for name in POLICIES if name != "myopic" or self.problem.state]

    def heeded(self, policy: str) -> Surrogate | None:
        """The surrogate that a policy uses for a problem with a state."""
        return (
            None
            if policy == "myopic" and self.surrogate and self.surrogate.state
            else self.surrogate
        )

    def turn(self, policy: str, today: Values | None, happened: Values) -> Turn:
        """What a policy is to do, given its known values. Only foresight is shown what happened."""
        row = happened or today or {}  # With a state, all values may be known.
        outcome = self._read(ScenarioSet([list(row.values())], names=row), today, True)
        planned = policy in ("forecast", "foresight")
        searches = self.searches and not planned
        given = self._blind if policy == "no_features" else None
        instance = outcome if policy == "foresight" else self._read(given, today, searches)
        chosen, surrogate = instance.scenarios, None if planned else self.surrogate
        if self.problem.state and chosen.given is not None:
            heeded, day = self.heeded(policy), instance.problem
            key = f"{planned} {bool(heeded)} {_digest(instance)} {digest(chosen.given.values)}"
            task = _Task(day, chosen, None, heeded, self.settings, planned)
            return Turn(policy, today, happened, task, key, outcome, chosen.given)
        task = _Task(self.problem, chosen, today, surrogate, self.settings, planned)
        if not searches:  # The day's arrays are enough, and any worker can take those.
            plain = ScenarioSet(chosen.values, chosen.probabilities)
            alone = {**self.settings, "workers": 1}
            task = _Task(portable(instance.problem, plain), plain, None, surrogate, alone, planned)
        given = chosen.given or replace(chosen, names=self.problem.scenario_names)
        return Turn(policy, today, happened, task, f"{planned} {_digest(instance)}", outcome, given)

    def play(self, turns: Sequence[Turn], workers: Workers) -> Iterator[tuple[Turn, Played]]:
        """Decide for each turn, and then evaluate the decision. `workers` take a turn each."""
        alike = defaultdict(list)
        for turn in sorted(turns, key=lambda turn: turn.task.planned):  # The slowest start first.
            alike[turn.key].append(turn)
        new = [key for key in alike if key not in self._decided]
        known = [(key, self._decided[key]) for key in alike if key not in new]
        with contextlib.closing(workers.map(_decision, [alike[k][0].task for k in new])) as found:
            for key, x in itertools.chain(known, ((new[index], x) for index, x in found)):
                self._decided[key] = x
                for turn in alike[key]:
                    yield turn, self._evaluated(x, turn)

    def _read(
        self, scenarios: ScenarioSet | None, today: Values | None, evaluated: bool
    ) -> Instance:
        workers = self.settings["workers"]
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            return read_instance(
                self.problem, scenarios, today, workers=workers, evaluated=evaluated
            )

    @cached_property
    def _blind(self) -> ScenarioSet | None:
        """Past outcomes, whatever was known then. `None` if the day's own scenarios are those."""
        known = self.problem.known
        if known is None or not (known.conditional.used or np.ptp(known.history.probabilities)):
            return None
        past = known.history.subset(evenly(len(known.history), _BLIND_SCENARIOS))
        names, values = np.array(past.names)[~known.revealed], past.values[:, ~known.revealed]
        return ScenarioSet(values, past.probabilities, names=names).as_drawn()

    def _evaluated(self, x: Array | None, turn: Turn) -> Played:
        if x is None:
            return Played(None, {}, "no feasible decision was found")
        problem, scenarios, settings = turn.outcome.problem, turn.outcome.scenarios, self.settings
        try:
            full = full_decision(problem, x)
        except InputError as error:
            return Played(None, {}, str(error))
        plan = dict(zip(problem.first.own_names, (x + 0.0).tolist(), strict=True))
        limits = (settings["solver"], settings["work_limit"], 1, self.folder)
        surrogate = self.heeded(turn.policy)
        try:
            found = own_cost(
                problem, surrogate, full, scenarios, lambda p: open_evaluator(p, *limits)
            )
        except RecourseError as error:
            return Played(None, plan, f"no recourse: {error}")
        assert found.outcomes.solutions is not None
        values = found.outcomes.solutions[0][problem.second.own] + 0.0
        later = zip(problem.second.own_names, values.tolist(), strict=True)
        return Played(problem.objective(found.cost), plan | dict(later) | plan)


def _digest(instance: Instance) -> str:
    chosen = instance.scenarios
    return f"{model_digest(instance.problem)} {digest(chosen.values, chosen.probabilities)}"


def _decision(task: _Task) -> Array | None:
    problem, settings = task.problem, task.settings
    if task.planned:
        options = SolverOptions(settings["solver"], _GAP, settings["work_limit"], light=True)
        day = augmented(problem, task.surrogate)
        scenarios = day.read(task.scenarios) if problem.state else task.scenarios
        x = mean_value_decision(day, scenarios, options)
        return None if x is None else x[problem.first.own]
    try:
        # The result counts the unusual days, and tells of a poor fit, once.
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            warnings.simplefilter("ignore", FitWarning)
            found = solve(problem, task.surrogate, task.scenarios, known=task.today, **settings)
    except (InfeasibleError, RecourseError):
        return None
    if found.status == "interrupted":
        raise KeyboardInterrupt
    return found.x
