"""The ways of deciding that a backtest compares, and what a decision cost on the day."""

import contextlib
import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import InfeasibleError, InputError, RecourseError
from neur2sp_jax.backtesting.days import Values
from neur2sp_jax.deciding.instance import Posed, pose
from neur2sp_jax.deciding.results.auxiliary_variables import full_decision
from neur2sp_jax.deciding.solving import solve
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
}

PLANNING_GAP = 1e-4
"""The relative gap to which the plans for one scenario, a forecast or the outcome, are solved."""

_PLANNED = ("forecast", "foresight")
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

    def play(
        self, turns: Mapping[str, Values | None], happened: Values, workers: Workers
    ) -> Iterator[tuple[str, Played]]:
        """Decide for each policy from its known values, and then price the decision.

        Only foresight is shown what `happened`. `workers` take a policy each.
        """
        outcome = ScenarioSet([list(happened.values())], names=happened)
        tasks, policies = dict[str, _Task](), defaultdict(list)
        for policy in sorted(turns, key=_PLANNED.__contains__):  # The slowest start first.
            key, task = self._task(policy, turns[policy], outcome)
            tasks[key] = task
            policies[key].append(policy)
        new = [key for key in tasks if key not in self._decided]
        known = [(key, self._decided[key]) for key in tasks if key not in new]
        with contextlib.closing(workers.map(_decision, [tasks[key] for key in new])) as found:
            for key, x in itertools.chain(known, ((new[index], x) for index, x in found)):
                self._decided[key] = x
                for policy in policies[key]:
                    yield policy, self._priced(x, outcome, turns[policy])

    def _task(self, policy: str, today: Values | None, outcome: ScenarioSet) -> tuple[str, _Task]:
        """A policy's task, and a digest of all that its decision depends on."""
        given = {"foresight": outcome, "no_features": self._blind}.get(policy)
        posed, planned = self._posed(given, today, policy == "foresight"), policy in _PLANNED
        chosen = posed.scenarios
        key = f"{planned}{model_digest(posed.problem)}{digest(chosen.values, chosen.probabilities)}"
        if self.searches and not planned:
            return key, _Task(self.problem, chosen, today, self.surrogate, self.settings, planned)
        plain, settings = ScenarioSet(chosen.values, chosen.probabilities), self.settings
        alone = portable(posed.problem, plain), plain, None, None if planned else self.surrogate
        return key, _Task(*alone, {**settings, "workers": 1}, planned)

    def _posed(self, scenarios: ScenarioSet | None, today: Values | None, priced: bool) -> Posed:
        workers = self.settings["workers"]
        with _unwarned():
            return pose(self.problem, scenarios, today, workers=workers, priced=priced)

    @cached_property
    def _blind(self) -> ScenarioSet | None:
        """Past outcomes, whatever was known then. `None` if the day's own scenarios are those."""
        known = self.problem.known
        if known is None or not (known.conditional.used or np.ptp(known.history.probabilities)):
            return None
        past = known.history.subset(evenly(len(known.history), _BLIND_SCENARIOS))
        names = np.array(past.names)[~known.revealed]
        return ScenarioSet(
            past.values[:, ~known.revealed], past.probabilities, names=names
        ).as_drawn()

    def _priced(self, x: Array | None, outcome: ScenarioSet, today: Values | None) -> Played:
        if x is None:
            return Played(None, {}, "no feasible decision was found")
        posed = self._posed(outcome, today, priced=True)
        problem, settings = posed.problem, self.settings
        try:
            full = full_decision(problem, x)
        except InputError as error:
            return Played(None, {}, str(error))
        plan = dict(zip(problem.first.own_names, (x + 0.0).tolist(), strict=True))
        limits = (settings["solver"], settings["work_limit"], 1, self.folder)
        with open_evaluator(problem, *limits) as evaluator:
            try:
                priced = evaluator.evaluate(full, posed.scenarios, solutions=True)
            except RecourseError as error:
                return Played(None, plan, f"no recourse: {error}")
        assert priced.outcomes.solutions is not None
        values = priced.outcomes.solutions[0][problem.second.own] + 0.0
        later = zip(problem.second.own_names, values.tolist(), strict=True)
        return Played(problem.objective(priced.cost), dict(later) | plan)


def _decision(task: _Task) -> Array | None:
    problem, settings = task.problem, task.settings
    if task.planned:
        options = SolverOptions(
            settings["solver"], PLANNING_GAP, settings["work_limit"], light=True
        )
        x = mean_value_decision(problem, task.scenarios, options)
        return None if x is None else x[problem.first.own]
    try:
        with _unwarned():
            found = solve(problem, task.surrogate, task.scenarios, known=task.today, **settings)
    except (InfeasibleError, RecourseError):
        return None
    if found.status == "interrupted":
        raise KeyboardInterrupt
    return found.x


@contextlib.contextmanager
def _unwarned() -> Iterator[None]:
    """The result counts the unusual days, and tells of a poor fit, once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ExtrapolationWarning)
        warnings.simplefilter("ignore", FitWarning)
        yield
