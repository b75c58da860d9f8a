"""`to_pypsa`: a solution's capacities, dispatch and prices, written to its network."""

import logging
from typing import Any

import numpy as np

from neur2sp_jax._base.errors import InputError, SolverError
from neur2sp_jax.deciding.results.extensive_duals import extensive_duals
from neur2sp_jax.deciding.results.plans import INTEGERS_FIXED
from neur2sp_jax.deciding.results.solution import Solution
from neur2sp_jax.problem import NEUTRAL, CVaR
from neur2sp_jax.readers.libraries.pypsa_network import read_again, write_network
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK, open_evaluator
from neur2sp_jax.recourse.explaining import explaining
from neur2sp_jax.recourse.workers import WorkerSpec

_log = logging.getLogger(__name__)


def to_pypsa(
    solution: Solution,
    network: Any,
    *,
    solver: str = "auto",
    workers: WorkerSpec = None,
    **options: Any,
) -> None:
    """Leave `network` as `network.optimize()` would, with the capacities of `solution`.

    Each of the network's own scenarios is dispatched at those capacities, so the solution need not
    have a true cost. As in PyPSA, a marginal price is weighted by its scenario's probability, and
    the prices are those at which optimal capacities earn their costs.

    The network is read as it is now, with the arguments that `from_pypsa` had. `options` replace
    those. A solution that has been through a file needs them again.
    """
    if not isinstance(solution, Solution):
        raise InputError(
            f"to_pypsa takes a Solution and then its network, not {type(solution).__name__} first."
        )
    solved = solution._setting.problem if solution._setting else None
    problem, slices = read_again(network, solved, options)
    decision = solution.decision()
    if odd := sorted(decision.keys() ^ set(problem.first.names)):
        raise InputError(
            f"The solution is not one of this network: only one of them has {odd[0]}. Solve "
            "from_pypsa(network)."
        )
    level, weight = solution.cvar_level, solution.cvar_weight
    risk = NEUTRAL if level is None or weight is None else CVaR(level, weight)
    x, scenarios = problem.decision(decision), problem.distribution.support()
    with (
        explaining(problem, scenarios),
        open_evaluator(problem, solver, EVALUATION_WORK, workers, None, risk) as evaluator,
    ):
        evaluation = evaluator.evaluate(x, scenarios, solutions=True)
    if not problem.recourse.has_duals:
        _log.warning("%s", INTEGERS_FIXED)
    try:
        duals = problem.sign * extensive_duals(evaluation, scenarios, evaluator.options)
    except SolverError as error:
        _log.warning("%s The network gets its capacities and dispatch, and NaN for prices.", error)
        duals = np.full((len(scenarios), problem.second.rows), np.nan)

    late = np.delete(np.arange(len(slices.columns.names)), slices.first)
    values = np.empty(slices.columns.labels.shape)
    values[:, slices.first] = x
    values[:, late] = np.asarray(evaluation.outcomes.solutions)[:, : len(late)]
    places = {name: place for place, name in enumerate(problem.second.row_names)}
    found = np.array([places.get(name, -1) for name in slices.rows.names])
    prices = slices.rows.labels[:, found >= 0], duals[:, found[found >= 0]] + 0.0
    objective = problem.objective(evaluation.cost)
    write_network(network, (slices.columns.labels, values + 0.0), prices, objective)
