"""The multicut master of an LP, with an estimate for each of thousands of scenarios.

Averaging cuts over scenarios loses their kinks, and passes must then find those again one at a
time. This master keeps them. It proves nothing itself: its weights combine each scenario's cuts
into one, which is valid whatever the weights are, and the LP master takes the bound from those.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import MARGINAL, ROUNDING
from neur2sp_jax.exact.benders.interior import ProximalProgram, minimise
from neur2sp_jax.exact.benders.master import groups_by_cost
from neur2sp_jax.exact.extensive.form import entries_per_scenario, is_convex
from neur2sp_jax.problem import CVaR, TwoStageProblem
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.problem.hessians import gradient_at
from neur2sp_jax.recourse.cuts.separability import group_means

_MOST_VARIABLES = 1000
_PRODUCTS_PER_ENTRY = 30  # Newton's equations are dense, and must cost little beside a pass.
_FEWEST_ENTRIES = 200_000  # With quicker passes the simplex method does well, and ends at a vertex.
_COARSE_GROUPS = 25
_MOST_GROUPS, _PASS_GRADIENTS = 10_000, 2_000_000
_KEPT_GRADIENTS, _KEPT_PASSES = 4_000_000, 10  # Beyond both, the cuts that matter least go.


@dataclass(frozen=True, eq=False)
class Proposal:
    """A point, the cost that the cuts promise there, and the weighted cut of each scenario group.

    Under CVaR, `tail` holds a cut on that too.
    """

    x: Array
    cost: float
    cuts: Cuts
    tail: Cuts


def suits(problem: TwoStageProblem, scenarios: int) -> bool:
    """Whether both stages are continuous, the first small and linear, and the passes costly."""
    first = problem.first
    products = first.size**2 * (first.matrix.shape[0] + 3 * first.size)
    fewest = max(_FEWEST_ENTRIES, products / _PRODUCTS_PER_ENTRY)
    costly = scenarios * entries_per_scenario(problem) >= fewest
    return first.size <= _MOST_VARIABLES and costly and is_convex(problem) and not first.cones


class Multicut:
    """`groups` says which scenarios share an estimate. Only very many have to."""

    def __init__(
        self, problem: TwoStageProblem, probabilities: Array, risk: CVaR, values: Array
    ) -> None:
        first, count = problem.first, len(probabilities)
        self._first, self._cost, self._risk = first, problem.first_cost, risk
        self._paid = problem.first_stage_cost
        wanted = min(count, _MOST_GROUPS, _PASS_GRADIENTS // first.size)
        self.groups = groups_by_cost(values, wanted)
        self._mass, self._means = group_means(self.groups, probabilities)
        self._cuts = self._feasibility_cuts = Cuts(np.zeros(0), np.zeros((0, first.size)))
        self._owners, self._worth, self.additions = np.zeros(0, int), np.zeros(0), 0

    @property
    def coarse_groups(self) -> Array:
        """Few groups for the LP master, each made of entire groups of this one."""
        count = len(self._mass)
        return self.groups * min(count, _COARSE_GROUPS) // count

    def add(self, x: Array, cuts: Cuts) -> None:
        """Keep the cuts from the scenarios' cuts that raise an estimate at `x`."""
        grouped = cuts.mixed(self._means)
        values = grouped.at(x)
        finite = np.flatnonzero(np.isfinite(values))
        new = finite[values[finite] - ROUNDING * abs(values[finite]) > self._estimates(x)[finite]]
        kept = self._worth_keeping()
        owners = np.append(self._owners[kept], new)
        order = np.argsort(owners, kind="stable")
        self._cuts = Cuts.joined([self._cuts.take(kept), grouped.take(new)]).take(order)
        self._owners = owners[order]
        self._worth = np.append(self._worth[kept], np.ones(len(new)))[order]
        self.additions += len(new)

    def forbid(self, cuts: Cuts) -> None:
        """Keep feasibility cuts."""
        if cuts:
            known = self._feasibility_cuts
            self._feasibility_cuts = Cuts.joined([known, cuts]).distinct()
            self.additions += len(self._feasibility_cuts) - len(known)

    def estimate(self, x: Array) -> float:
        """A lower bound on the cost of `x`."""
        return float(self._paid(x) + self._risk.value(self._estimates(x), self._mass))

    def propose(
        self, centre: Array, reach: Array, curvature: float, tolerance: float, deadline: Deadline
    ) -> Proposal | None:
        """Minimise the estimate plus `curvature / 2` times the squared distance from `centre`.

        Distances are in units of `reach`. There is no proposal if the solve fails.
        """
        estimates, free = self._estimates(centre), reach > 0
        if not np.isfinite(estimates).all():
            return None
        pieces, owners, cost = self._pieces(centre, reach, estimates)
        # Each group's pieces are measured from its highest, which goes into the cost.
        highest = np.lexsort((-pieces.levels, owners))[np.flatnonzero(np.diff(owners, prepend=-1))]
        several = np.flatnonzero(((np.bincount(owners) > 1) & (self._mass > 0))[owners])
        base, mass = highest[owners[several]], self._mass[owners[several]]
        program = ProximalProgram(
            cost + self._mass @ pieces.gradients[highest],
            curvature,
            Cuts(
                (pieces.levels[several] - pieces.levels[base]) * mass,
                (pieces.gradients[several] - pieces.gradients[base]) * mass[:, None],
            ),
            np.unique(base, return_inverse=True)[1],
            *self._rows(centre, reach, len(cost)),
            self._hessian(reach, len(cost)),
        )
        if (answer := minimise(program, tolerance, deadline)) is None:
            return None
        (step, own_weights), x, weights = answer, centre.copy(), np.zeros(len(owners))
        x[free] += reach[free] * step[: free.sum()]
        for bound in (self._first.lower, self._first.upper):
            moved = np.where(abs(x - bound) < MARGINAL * reach, bound, x)
            x = moved if self._first.feasible(moved[None])[0] else x
        weights[highest], weights[several] = 1.0, own_weights
        by_cut = weights.reshape(len(self._cuts), -1)
        self._worth = np.maximum(self._worth / 2, total := by_cut.sum(axis=1))
        mix = sp.csr_array((total, (self._owners, np.arange(len(total)))))
        return Proposal(x, self.estimate(x), self._cuts.mixed(mix), self._tail(by_cut))

    def _pieces(self, centre: Array, reach: Array, estimates: Array) -> tuple[Cuts, Array, Array]:
        """The cuts as functions of a step in units of `reach`, their groups, and the step's cost.

        CVaR adds the edge of the tail as a variable, and each cut has a piece on either side of it
        (Rockafellar and Uryasev, 2000).
        """
        risk, free = self._risk, np.flatnonzero(reach)
        gradient = gradient_at(self._cost, self._first.convex_hessian, centre)
        values, cost = self._cuts.at(centre), (gradient * reach)[free]
        gradients = self._cuts.gradients.take(free, axis=1) * reach[free]
        if risk.neutral:
            return Cuts(values, gradients), self._owners, cost
        edge = estimates[risk.tail_weights(estimates, self._mass) > 0].min()
        unit = float(abs(gradients).sum(axis=1).mean()) or 1.0
        beyond = np.tile([0.0, risk.weight / (1 - risk.level)], len(values))
        values, factors = np.repeat(values, 2), 1 - risk.weight + beyond
        gradients = np.column_stack(
            [np.repeat(gradients, 2, axis=0) * factors[:, None], -unit * beyond]
        )
        pieces = Cuts(factors * values - beyond * edge, gradients)
        return pieces, np.repeat(self._owners, 2), np.append(cost, risk.weight * unit)

    def _hessian(self, reach: Array, width: int) -> Array | None:
        """That of the first stage's cost, for a step in units of `reach`."""
        if (hessian := self._first.convex_hessian) is None:
            return None
        scaled = (hessian.toarray() * np.outer(reach, reach))[np.ix_(reach > 0, reach > 0)]
        return np.pad(scaled, (0, width - len(scaled)))

    def _tail(self, weights: Array) -> Cuts:
        """A cut on CVaR, from the pieces' weights. They are mended to add up to exactly one."""
        if self._risk.neutral:
            return self._cuts.take(np.zeros(0, int))
        spare, used = weights.T * self._mass[self._owners] / (1 - self._risk.level)
        lacking = 1 - used.sum()
        shares = used + spare * lacking / spare.sum() if lacking > 0 else used / used.sum()
        return self._cuts.mixed(shares[None])

    def _estimates(self, x: Array) -> Array:
        most = np.full(len(self._mass), -np.inf)
        np.maximum.at(most, self._owners, self._cuts.at(x))
        return most

    def _worth_keeping(self) -> Array:
        room = max(_KEPT_GRADIENTS // self._first.size, _KEPT_PASSES * len(self._mass))
        best = np.zeros(len(self._mass))
        np.maximum.at(best, self._owners, self._worth)
        return np.sort(np.argsort(-self._worth / best[self._owners], kind="stable")[:room])

    def _rows(self, centre: Array, reach: Array, width: int) -> tuple[Cuts, Cuts]:
        """The inequalities and the equations on a step from the centre, in units of `reach`."""
        first, cuts = self._first, self._feasibility_cuts
        matrix = np.vstack([first.matrix.toarray(), np.eye(first.size), cuts.gradients])
        lower = np.concatenate([first.row_lower, first.lower, np.full(len(cuts), -np.inf)])
        upper = np.concatenate([first.row_upper, first.upper, -cuts.levels])
        used, gradients = matrix @ centre, (matrix * reach)[:, reach > 0]
        gradients = np.pad(gradients, ((0, 0), (0, width - gradients.shape[1])))
        norms = np.linalg.norm(gradients, axis=1)

        def rows(chosen: Array, side: Array, sign: int) -> Cuts:
            chosen = chosen & (norms > 0) & np.isfinite(side)
            scale = sign / norms[chosen]
            return Cuts((used - side)[chosen] * scale, gradients[chosen] * scale[:, None])

        equal = lower == upper
        return Cuts.joined([rows(~equal, upper, 1), rows(~equal, lower, -1)]), rows(equal, upper, 1)
