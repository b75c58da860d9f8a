"""Checks a cost-to-go on the latest periods, against policies that value the state otherwise.

There is no optimum to compare with. But if demand or prices have moved, a policy that aims for more
or less of the state, or values it more or less, costs clearly less on the same periods.
"""

import operator
from dataclasses import replace
from functools import partial

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.cost_to_go.augmented import network_for
from neur2sp_jax.cost_to_go.cutting_planes import CostToGo
from neur2sp_jax.cost_to_go.periods import Periods
from neur2sp_jax.cost_to_go.simulation import Policy, Trajectory, simulate
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.statistics import dependent_total
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.solvers import SolverOptions

_PERIODS = (30, 200)  # Between these, as many are simulated as the fit held out.
_FACTORS, _SHIFT = (0.6, 1.6), 0.2  # On the state's worth, and as a share of its usual size.
_GAP, _WORK, _TOLERANCE = 1e-3, 2.0, 1e-4  # The last is a share of a period's cost.


def excess_over_rivals(
    problem: TwoStageProblem,
    surrogate: Surrogate,
    rng: np.random.Generator,
    solver: str,
    workers: Workers,
    deadline: Deadline,
) -> float | None:
    """The share of its cost that the best rival saves, with 95% confidence.

    It is infinite if the policy reaches a state with no feasible decision, and `None` if time ran
    out. A run is also charged the cost-to-go of the state that it leaves.
    """
    network, fitted = network_for(problem, surrogate), surrogate.info["policy"]
    assert network is not None
    periods = Periods.of(problem, rng)
    count = min(int(np.clip(fitted["periods"], *_PERIODS)), len(periods))
    days = np.arange(len(periods))[-count - count // 2 :]
    tolerance = _TOLERANCE * abs(fitted["mean"]["mean"] if fitted["mean"] else 0)
    policy = Policy(network, tolerance, SolverOptions(solver, _GAP, _WORK, light=True), deadline)

    def run(own: Network, days: Array, start: Array) -> partial[Trajectory]:
        played = periods.planned.take(days), periods.realised.take(days)
        return partial(simulate, replace(policy, network=own), *played, start)

    own = run(network, days, periods.recorded[-1])()
    if own.stuck or deadline.passed:
        return np.inf if own.stuck else None
    costs, states = own.costs[-count:], own.states[-count - 1 :]  # The first periods warm up.
    step = _SHIFT * np.sqrt((states**2).mean(axis=0))
    rivals = [_varied(network, factor, 0 * step) for factor in _FACTORS]
    rivals += [_varied(network, 1, sign * step) for sign in (-1, 1)]
    later, saving = CostToGo.of(network, periods.realised.rows[-1], len(step)), 0.0
    runs = [run(one, days[-count:], states[0]) for one in rivals]
    for _, rival in workers.map(operator.call, runs):
        if len(rival.costs) == count:
            left = later(states[-1])[0] - later(rival.states[-1])[0]
            saving = max(saving, dependent_total(costs - rival.costs + left / count)["lower"] or 0)
    size = abs(problem.sign * costs + problem.constant).sum()
    return None if deadline.passed else float(saving / (size or 1))


def _varied(network: Network, factor: float, shift: Array) -> Network:
    """With the slopes `factor * V'(state + shift)`."""
    hidden, output = network.layers
    hidden = replace(hidden, bias=hidden.bias + shift @ hidden.decision)
    output = replace(output, hidden=factor * output.hidden, decision=factor * output.decision)
    return replace(network, layers=(hidden, output))
