"""The ways of deciding that a backtest compares, and what a decision cost on the day."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array, digest
from neur2sp_jax.backtesting.days import Values
from neur2sp_jax.deciding.helpers import full_decision
from neur2sp_jax.deciding.posing import Posed, pose
from neur2sp_jax.deciding.solving import solve
from neur2sp_jax.embedding import ExtrapolationWarning, Surrogate
from neur2sp_jax.errors import InfeasibleError, InputError, RecourseError
from neur2sp_jax.exact.extensive.foresight import mean_value_decision
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.conditional import evenly
from neur2sp_jax.recourse.evaluation import open_evaluator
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

    def play(self, policy: str, today: Values | None, happened: Values) -> Played:
        """Decide, and then price the decision. Only foresight is shown what `happened`."""
        outcome = ScenarioSet([list(happened.values())], names=happened)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)  # The result counts such days.
            if policy == "foresight":
                x = self._planned(self._posed(outcome, today, priced=True))
            elif policy == "forecast":
                x = self._planned(self._posed(None, today, priced=False))
            else:
                x = self._solved(self._blind() if policy == "no_features" else None, today)
            if x is None:
                return Played(None, {}, "no feasible decision was found")
            return self._priced(x, self._posed(outcome, today, priced=True))

    def _posed(self, scenarios: ScenarioSet | None, today: Values | None, priced: bool) -> Posed:
        return pose(self.problem, scenarios, today, workers=self.settings["workers"], priced=priced)

    @property
    def _options(self) -> SolverOptions:
        return SolverOptions(self.settings["solver"], PLANNING_GAP, self.settings["work_limit"])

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

    def _planned(self, posed: Posed) -> Array | None:
        x = mean_value_decision(posed.problem, posed.scenarios, self._options)
        return None if x is None else x[posed.problem.first.own]

    def _solved(self, scenarios: ScenarioSet | None, today: Values | None) -> Array | None:
        posed = self._posed(scenarios, today, priced=False)
        chosen = posed.scenarios
        key = model_digest(posed.problem) + digest(chosen.values, chosen.probabilities)
        if key not in self._decided:
            try:
                found = solve(self.problem, self.surrogate, chosen, known=today, **self.settings)
            except (InfeasibleError, RecourseError):
                return None
            if found.status == "interrupted":
                raise KeyboardInterrupt
            self._decided[key] = found.x
        return self._decided[key]

    def _priced(self, x: Array, posed: Posed) -> Played:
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
