"""What to do in each scenario once the decision is taken, and what each row is worth there.

Both tables are solved as they are read.
"""

import dataclasses
import itertools
import logging
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax._base.tolerances import MARGINAL, ROUNDING
from neur2sp_jax.cost_to_go.augmented import augmented
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.explaining import explaining
from neur2sp_jax.recourse.outcomes import Outcomes
from neur2sp_jax.recourse.rhs import realise, subproblem
from neur2sp_jax.recourse.workers import WorkerSpec, open_workers
from neur2sp_jax.solvers import LinearModel, Session, SolverOptions

_PLAN_LEADING = ("scenario", "probability", "cost", "second_stage_cost")
_CHUNK_SCENARIOS = 256  # Enough to keep workers busy, and few enough that the first row comes soon.
_CHUNK_VALUES = 1_000_000  # Numbers solved at a time.
_KEPT_VALUES = 8_000_000  # Numbers remembered, since pandas reads a sequence twice.
INTEGERS_FIXED = "The recourse has integer variables, so these prices hold with the integers fixed."
_PRICE_LEADING = ("scenario", "probability")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Setting:
    """What a solution was found for, and how its recourse problems are solved.

    A period's recourse heeds the cost-to-go of `surrogate`.
    """

    problem: TwoStageProblem
    scenarios: ScenarioSet
    options: SolverOptions
    workers: int
    surrogate: Surrogate | None = None

    def ordinary(self) -> "Setting":
        """With any cost-to-go written into the problem."""
        if self.surrogate is None:
            return self
        problem = augmented(self.problem, self.surrogate)
        return Setting(problem, problem.read(self.scenarios), self.options, self.workers)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the problem's distribution, which may be a user's closure."""
        if self.surrogate is not None:
            return self.ordinary().__reduce__()
        given = self.problem
        lean = TwoStageProblem(
            *(given.first, given.second, given.technology, given.random, self.scenarios),
            maximize=given.maximize,
            constant=given.constant,
            name=given.name,
            slack_columns=given.slack_columns,
        )
        return Setting, (lean, self.scenarios, self.options, self.workers)


def scenario_label(scenarios: ScenarioSet, index: int) -> str | int:
    """The user's name for a scenario, or else its number from 1."""
    return scenarios.labels[index] if scenarios.labels else index + 1


def plan_columns(problem: TwoStageProblem) -> tuple[str, ...]:
    """The keys of a row of `Plans`."""
    return with_leading(_PLAN_LEADING, problem.second.own_names)


def with_leading(leading: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    """Our columns and then the user's, who keep their names."""
    return (*(_unused(name, set(names)) for name in leading), *names)


def import_pandas() -> Any:
    """pandas, which only frames need."""
    try:
        import pandas
    except ImportError:
        raise InputError("A data frame needs pandas. Install it.") from None
    return pandas


class Plans(Sequence[dict[str, Any]]):
    """A dictionary for each scenario, with the keys `columns`.

    They are `scenario`, `probability`, the total `cost`, its part `second_stage_cost`, and then
    every second-stage variable. Both costs are in the user's sign. If a variable has one of the
    first four names it keeps it, and that column takes a leading underscore.
    """

    def __init__(
        self, setting: Setting, x: Array, solver: str | None = None, workers: WorkerSpec = None
    ) -> None:
        options = dataclasses.replace(setting.options, solver=solver or setting.options.solver)
        self._setting, self._x = dataclasses.replace(setting, options=options), x
        self._workers = setting.workers if workers is None else workers
        self.columns = plan_columns(setting.problem)
        self._step = int(np.clip(_CHUNK_VALUES // len(self.columns), 1, _CHUNK_SCENARIOS))
        self._chunks: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self._setting.scenarios)

    @overload
    def __getitem__(self, index: int) -> dict[str, Any]: ...
    @overload
    def __getitem__(self, index: slice) -> list[dict[str, Any]]: ...
    @overload
    def __getitem__(self, index: str) -> Array: ...
    def __getitem__(self, index: int | slice | str) -> Any:
        """A row by position, several by a slice, or a column by name."""
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        if isinstance(index, str):
            if index not in self.columns:
                raise KeyError(index)
            column = self.columns.index(index)
            return np.array([row[column] for row in self.rows()])
        position = range(len(self))[operator.index(index)]
        return dict(zip(self.columns, self._row(position), strict=True))

    def __repr__(self) -> str:
        variables = len(self.columns) - len(_PLAN_LEADING)
        return f"<Plans: {len(self):,} scenarios, {variables:,} second-stage variables>"

    def rows(self) -> Iterator[list[Any]]:
        """Each scenario's values in the order of `columns`."""
        return map(self._row, range(len(self)))

    def to_frame(self) -> Any:
        """All rows as a pandas data frame."""
        return import_pandas().DataFrame(self.rows(), columns=list(self.columns))

    def _row(self, position: int) -> list[Any]:
        number, offset = divmod(position, self._step)
        if number not in self._chunks:
            if len(self._chunks) * self._step * len(self.columns) > _KEPT_VALUES:
                self._chunks.popitem()
            numbers = np.arange(position - offset, min(position - offset + self._step, len(self)))
            self._chunks[number] = self._table(numbers) + 0.0  # Without negative zeros.
        label = scenario_label(self._setting.scenarios, position)
        return [label, *self._chunks[number][offset].tolist()]

    def _outcomes(self, numbers: Array) -> Outcomes:
        problem, scenarios = self._setting.problem, self._setting.scenarios
        with explaining(problem, scenarios), open_workers(self._workers) as workers:
            evaluator = Evaluator(problem, self._setting.options, workers)
            batch = evaluator.batch(self._x[None], scenarios.values[numbers], solutions=True)
            return evaluator.solve(batch, numbers)

    def _table(self, numbers: Array) -> Array:
        problem, outcomes = self._setting.problem, self._outcomes(numbers)
        assert outcomes.solutions is not None
        later = problem.sign * (outcomes.values - outcomes.solutions @ problem.second.predicted)
        total = problem.objective(float(problem.first_stage_cost(self._x))) + later
        weights = self._setting.scenarios.probabilities[numbers]
        return np.column_stack([weights, total, later, outcomes.solutions[:, problem.second.own]])


def _unused(name: str, taken: set[str]) -> str:
    return _unused(f"_{name}", taken) if name in taken else name


def dual_columns(problem: TwoStageProblem) -> tuple[str, ...]:
    """The keys of a row of `Prices`."""
    problem.require_matrices("A table of prices")
    second = problem.second
    return with_leading(_PRICE_LEADING, list(itertools.compress(second.row_names, second.own_rows)))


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
        rows, fixed = (
            len(self.columns) - len(_PRICE_LEADING),
            ", integers fixed" if self.note else "",
        )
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
