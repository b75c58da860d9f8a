"""The surrogate's first choice for a scenario set."""

import logging
from dataclasses import dataclass, replace
from typing import Any

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.embedding.domain import Domain
from neur2sp_jax.embedding.optimising import SurrogateModel
from neur2sp_jax.embedding.surrogate import Surrogate
from neur2sp_jax.errors import InputError, SolverError
from neur2sp_jax.exact.extensive import require_first_stage
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.solvers import Result, SolverOptions, Status

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Choice:
    """The decision `x` that optimises a surrogate's model."""

    model: SurrogateModel
    domain: Domain | None
    x: Array
    result: Result
    notes: tuple[str, ...] = ()

    def fields(self, notes: tuple[str, ...]) -> dict[str, Any]:
        error = abs(float(self.model.predicted(self.x)) - self.result.objective)
        return {
            "x": self.x,
            "status": "time_limit" if self.result.status == Status.LIMIT else "feasible",
            "pooling_error": error if self.model.error_bound else 0.0,
            "notes": notes + self.notes,
        }


def first_choice(
    problem: TwoStageProblem,
    surrogate: Surrogate,
    scenarios: ScenarioSet,
    domain: Domain | None,
    pieces: int,
    options: SolverOptions,
    deadline: Deadline,
) -> Choice:
    model = SurrogateModel.build(problem, surrogate.network, scenarios, domain, pieces)
    x, result = model.solve(options, deadline)
    if x is not None:
        return Choice(model, domain, x, result)
    require_first_stage(problem, options)
    if result.status == Status.INFEASIBLE and domain is not None:
        note = "No feasible decision lies in the surrogate's domain, so it was used outside it."
        _log.warning(note)
        choice = first_choice(problem, surrogate, scenarios, None, pieces, options, deadline)
        return replace(choice, notes=(note,))
    if result.status == Status.UNBOUNDED:
        raise InputError(
            "The surrogate model is unbounded: the network keeps falling where it has no data. "
            "Bound the first-stage variables, or keep the surrogate's domain on."
        )
    remedy = "Raise --time_limit." if result.status == Status.LIMIT else "Try the other --solver."
    raise SolverError(f"{result.solver} found no solution to the surrogate model. {remedy}")
