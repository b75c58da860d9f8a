"""What to do in each scenario once the decision is taken, solved as it is read."""

import dataclasses
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.explaining import explaining
from neur2sp_jax.recourse.outcomes import Outcomes
from neur2sp_jax.recourse.workers import WorkerSpec, open_workers
from neur2sp_jax.solvers import SolverOptions

_LEADING = ("scenario", "probability", "cost", "second_stage_cost")
_CHUNK_SCENARIOS = 256  # Enough to keep workers busy, and few enough that the first row comes soon.
_CHUNK_VALUES = 1_000_000  # Numbers solved at a time.
_KEPT_VALUES = 8_000_000  # Numbers remembered, since pandas reads a sequence twice.


@dataclass(frozen=True, eq=False)
class Setting:
    """What a solution was found for, and how its recourse problems are solved."""

    problem: TwoStageProblem
    scenarios: ScenarioSet
    options: SolverOptions
    workers: int

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the problem's distribution, which may be a user's closure."""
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
    return with_leading(_LEADING, problem.second.own_names)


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
        variables = len(self.columns) - len(_LEADING)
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
        later = problem.sign * outcomes.values
        total = problem.objective(float(problem.first_stage_cost(self._x))) + later
        weights = self._setting.scenarios.probabilities[numbers]
        return np.column_stack([weights, total, later, outcomes.solutions[:, problem.second.own]])


def _unused(name: str, taken: set[str]) -> str:
    return _unused(f"_{name}", taken) if name in taken else name
