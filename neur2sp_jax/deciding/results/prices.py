"""What each second-stage row is worth in each scenario, once the decision is taken."""

import itertools
import logging
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import SolverError
from neur2sp_jax._base.tolerances import MARGINAL, ROUNDING
from neur2sp_jax.deciding.results.plans import Plans, Setting, scenario_label, with_leading
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.rhs import realise, subproblem
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.solvers import LinearModel, Session

INTEGERS_FIXED = "The recourse has integer variables, so these prices hold with the integers fixed."
_LEADING = ("scenario", "probability")
_log = logging.getLogger(__name__)


def dual_columns(problem: TwoStageProblem) -> tuple[str, ...]:
    """The keys of a row of `Prices`."""
    second = problem.second
    return with_leading(_LEADING, list(itertools.compress(second.row_names, second.own_rows)))


def with_integers_fixed(model: LinearModel, solution: Array) -> LinearModel:
    """The LP that is left. A row of integers alone is then settled, and has no price."""
    free = abs(model.matrix) @ (~model.integer).astype(float) > 0
    return replace(
        model.relaxed(),
        row_lower=np.where(free, model.row_lower, -np.inf),
        row_upper=np.where(free, model.row_upper, np.inf),
        lower=np.where(model.integer, solution, model.lower),
        upper=np.where(model.integer, solution, model.upper),
    )


class Prices(Plans):
    """A dictionary for each scenario: `scenario`, `probability`, and each second-stage row's price.

    A price is the change in that scenario's objective, in the user's sign, for a unit more on the
    row's right-hand side. It is not weighted by the probability. `note` says if integers are fixed.
    """

    def __init__(
        self, setting: Setting, x: Array, solver: str | None = None, workers: WorkerSpec = None
    ) -> None:
        super().__init__(setting, x, solver, workers)
        self.columns = dual_columns(setting.problem)
        self.note = None if setting.problem.recourse.has_duals else INTEGERS_FIXED
        if self.note:
            _log.warning("%s", self.note)

    def __repr__(self) -> str:
        rows, fixed = len(self.columns) - len(_LEADING), ", integers fixed" if self.note else ""
        return f"<Prices: {len(self):,} scenarios, {rows:,} second-stage rows{fixed}>"

    def _table(self, numbers: Array) -> Array:
        problem, session = self._setting.problem, Session(self._setting.options)
        plans = self._outcomes(numbers).solutions if self.note else None
        duals = [
            self._duals(session, number, None if plans is None else plans[place])
            for place, number in enumerate(numbers)
        ]
        weights = self._setting.scenarios.probabilities[numbers]
        own = np.array(duals)[:, problem.second.own_rows]
        return np.column_stack([weights, problem.sign * own])

    def _duals(self, session: Session, number: int, plan: Array | None) -> Array:
        recourse, scenarios = self._setting.problem.recourse, self._setting.scenarios
        for share in (ROUNDING, MARGINAL):  # The decision may lie on the edge of feasibility.
            data = realise(recourse, scenarios.values[[number]], self._x[None], share)
            model = subproblem(recourse, data, 0)
            model = model if plan is None else with_integers_fixed(model, plan)
            if (duals := session.solve(model, duals=True).row_duals) is not None:
                return duals
        self._outcomes(np.array([number]))  # Says why, if the scenario has no recourse.
        raise SolverError(
            f"The solver gave no prices for scenario {scenario_label(scenarios, number)}. Try the "
            "other `solver`."
        )
