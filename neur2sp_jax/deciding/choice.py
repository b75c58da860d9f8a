"""The surrogate's first choice for a scenario set."""

import logging
from dataclasses import dataclass, replace

from neur2sp_jax.arrays import Array
from neur2sp_jax.clock import Deadline
from neur2sp_jax.embedding.domain import Domain
from neur2sp_jax.embedding.optimising import SurrogateModel
from neur2sp_jax.embedding.surrogate import Surrogate
from neur2sp_jax.errors import InputError, SolverError
from neur2sp_jax.exact.extensive import require_first_stage
from neur2sp_jax.problem import CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.solvers import SolverOptions, Status

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Choice:
    """The decision `x` that optimises a surrogate's model."""

    model: SurrogateModel
    domain: Domain | None
    options: SolverOptions
    x: Array
    found_by: str
    stopped: bool
    solver: str
    pooling_error: float
    notes: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()

    def predicted(self, x: Array) -> Array:
        """The network's total cost at `x`, `(..., n)`."""
        return self.model.predicted(x)


def first_choice(
    problem: TwoStageProblem,
    surrogate: Surrogate,
    scenarios: ScenarioSet,
    *,
    risk: CVaR,
    domain: bool,
    pieces: int,
    options: SolverOptions,
    deadline: Deadline,
) -> Choice:
    """The decision that the surrogate rates best."""
    region = surrogate.domain if domain else None
    model = SurrogateModel.build(problem, surrogate.network, scenarios, region, pieces)
    x, result = model.solve(options, deadline)
    if x is not None:
        error = abs(float(model.predicted(x)) - result.objective) if model.error_bound else 0.0
        stopped = result.status == Status.LIMIT
        return Choice(model, region, options, x, "surrogate", stopped, result.solver, error)
    require_first_stage(problem, options)
    if result.status == Status.INFEASIBLE and region is not None:
        note = "No feasible decision lies in the surrogate's domain, so it was used outside it."
        _log.warning(note)
        choice = first_choice(
            problem,
            surrogate,
            scenarios,
            risk=risk,
            domain=False,
            pieces=pieces,
            options=options,
            deadline=deadline,
        )
        return replace(choice, notes=(note,))
    if result.status == Status.UNBOUNDED:
        raise InputError(
            "The surrogate model is unbounded: the network keeps falling where it has no data. "
            "Bound the first-stage variables, or keep the surrogate's domain on."
        )
    remedy = "Raise --time_limit." if result.status == Status.LIMIT else "Try the other --solver."
    raise SolverError(f"{result.solver} found no solution to the surrogate model. {remedy}")
