"""The master problem: the first stage, with an estimate of each group of scenarios' cost."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.tolerances import MARGINAL, ROUNDING
from neur2sp_jax.exact.benders.cuts import FEASIBILITY_CUT, CutStore, MasterCuts, Squares, cut_sizes
from neur2sp_jax.exact.budget import Meter
from neur2sp_jax.exact.extensive.form import entries_per_scenario, with_tail
from neur2sp_jax.problem import CVaR, TwoStageProblem
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.cuts.separability import group_means
from neur2sp_jax.solvers import LinearModel, Result, Session, SolverOptions, Status

_CUT_VIOLATION = 3 * ROUNDING
_SOLVE_WORK = 2e-3
_IDLE_SOLVES = 8  # A cut that was slack in this many solves may leave the LP.
_STORE_ENTRIES, _STORE_PASSES = 600_000, 40  # Every node searches the store, so it stays small.
_FEASIBILITY_CUTS_AT_ONCE = 50
_SPARSE_ROWS, _MODEL_ENTRIES = 1900, 30_000  # Sparse cuts are cheap, so a MIP may have more.

_PASS_ENTRIES, _MOST_PASS_ENTRIES, _FEWEST_GROUPS, _MOST_GROUPS = 4000, 30_000, 25, 1000
_ENTRIES_PER_CUT_ENTRY = 400  # Of the subproblems, that cost as much as one of the master.


def scenario_groups(problem: TwoStageProblem, cuts: Cuts, x: Array) -> Array:
    """Scenarios of like cost share a group, which loses least in the mean and in the tail.

    More groups need fewer passes but slow the master. So sparse cuts get more of them, and so do
    costly passes if the master is only an LP.
    """
    count, solved, room = len(cuts), np.isfinite(cuts.levels), float(_PASS_ENTRIES)
    entries = len(np.unique(problem.recourse.technology.indices))
    if solved.any():
        entries = np.count_nonzero(cuts.gradients[solved], axis=1).mean()
    if not problem.first.integer.any():
        afforded = count * entries_per_scenario(problem) / _ENTRIES_PER_CUT_ENTRY
        room = max(room, min(afforded, _MOST_PASS_ENTRIES, _MOST_GROUPS * (1 + entries)))
    return groups_by_cost(cuts.at(x), min(count, max(_FEWEST_GROUPS, int(room / (1 + entries)))))


def groups_by_cost(costs: Array, count: int) -> Array:
    """Each scenario's group, among so many of equal size."""
    return np.argsort(np.argsort(costs, kind="stable")) * count // len(costs)


class Master:
    """Minimises over `[x, group means, squares, tail, ...]`, with only the cuts that matter.

    The tail is CVaR's estimate. It lies above the CVaR of the groups' means, which is exact with
    a group for each scenario, and otherwise gets cuts of its own.
    """

    def __init__(
        self,
        problem: TwoStageProblem,
        probabilities: Array,
        risk: CVaR,
        groups: Array,
        options: SolverOptions,
        meter: Meter,
        near: Array,
    ) -> None:
        self.first, self._first_cost = problem.first, problem.first_cost
        self._paid = problem.first_stage_cost
        self._risk, self._probabilities, self._meter = risk, probabilities, meter
        self._mass, self._means = group_means(groups, probabilities)
        count, size = len(self._mass), problem.first.size
        self._squares = Squares(self.first, count, near)
        base = LinearModel.of_stage(self.first, self._first_cost).with_columns(self._mass, -np.inf)
        base = base.with_columns(np.full(len(self._squares), self._squares.unit))
        self.base = with_tail(base, sp.eye_array(count, len(base.cost), k=size), self._mass, risk)
        tail = count + len(self._squares)
        self._aims = np.append(np.arange(count), tail)  # Of the cuts on the groups and on the tail.
        self.store = CutStore(self.first, tail + (not risk.neutral))
        self._estimates = slice(size, size + tail + (not risk.neutral))
        self._early_cost = self.base.cost.copy()  # For as long as some group has no cut.
        self._early_cost[size : size + count] = self._early_cost[size + tail :] = 0.0
        self._covered = np.zeros(count, bool)
        self._model, self._active = self.base.relaxed(), np.zeros(0, int)
        self.session, self._solves = Session(replace(options, work_limit=None)), 0
        self.relaxed_optimum: Array | None = None
        self.reduced_costs = np.zeros(size)
        self.infeasible_share = 0.0
        """Of the passes so far, those that were at decisions without a recourse."""

    @property
    def ready(self) -> bool:
        """Whether every group has a cut. Until then a solve only finds a point."""
        return bool(self._covered.all())

    def add(self, x: Array, cuts: Cuts, feasibility_cuts: Cuts) -> MasterCuts:
        """Store the cuts from the scenarios' cuts that raise an estimate at `x`. Returns them."""
        grouped = cuts.mixed(self._means)
        values = cuts.at(x)
        if len(grouped) < len(cuts) and not self._risk.neutral and np.isfinite(values).all():
            tail = self._risk.tail_weights(values, self._probabilities)[None]
            grouped = Cuts.joined([grouped, cuts.mixed(tail)])
        aims = self._aims[: len(grouped)]
        demands, values = self.store.estimates(x), grouped.at(x)
        size = abs(values) + abs(grouped.gradients) @ cut_sizes(x, self.first)
        finite = np.flatnonzero(np.isfinite(values))
        new = finite[values[finite] - _CUT_VIOLATION * size[finite] > demands[aims[finite]]]
        self._covered[new[new < len(self._covered)]] = True
        size = abs(feasibility_cuts.gradients) @ cut_sizes(x, self.first)
        if not (feasibility_cuts.at(x) - _CUT_VIOLATION * size > demands[FEASIBILITY_CUT]).any():
            feasibility_cuts = feasibility_cuts.take(np.zeros(0, int))
        targets = np.append(aims[new], np.full(len(feasibility_cuts), FEASIBILITY_CUT))
        both = Cuts.joined([grouped.take(new), feasibility_cuts])
        added = MasterCuts.of(both, targets, self.first)
        self._trim_store()
        self.store.add(added, self._solves)
        self._squares.touch(x, self.store, self._solves)
        return added

    def adopt(self, cuts: Cuts, tail: Cuts) -> None:
        """Store the cuts from the scenarios' cuts, and any on the `tail`, tight or not."""
        cuts = Cuts.joined([cuts.mixed(self._means), tail])
        self.store.add(MasterCuts.of(cuts, self._aims[: len(cuts)], self.first), self._solves)

    def estimate(self, x: Array) -> float:
        """A lower bound on the cost of `x`, from the cuts so far. Infinite if they forbid it."""
        return float(self.estimates(x[None])[0])

    def estimates(self, points: Array) -> Array:
        """`estimate` for `(K, n)` points."""
        demands, risk = self.store.estimates(points), self._risk
        cost = np.full(len(points), -np.inf)
        if self.ready:
            means = demands[:, : len(self._mass)]
            cost = means @ self._mass
            if not risk.neutral:
                tail = np.maximum(risk.tail(means, self._mass), demands[:, -2])
                cost += risk.weight * (tail - cost)
        forbidden = demands[:, FEASIBILITY_CUT] > MARGINAL * abs(points).sum(axis=1)
        return np.where(forbidden, np.inf, self._paid(points) + cost)

    def feasibility_cuts(self, x: Array, count: int | None = None) -> MasterCuts:
        """The feasibility cuts that are most nearly tight at `x`."""
        cuts = self.store.cuts
        found = np.flatnonzero(cuts.targets == FEASIBILITY_CUT)
        return cuts.take(found[np.argsort(-cuts.at(x)[found], kind="stable")[:count]])

    def solve(self, lower: Array, upper: Array, deadline: Deadline) -> Result:
        """The LP within these bounds on `x`, under all the store's cuts."""
        size, base = self.first.size, self.base
        lower, upper = np.append(lower, base.lower[size:]), np.append(upper, base.upper[size:])
        cost = base.cost if self.ready else self._early_cost
        self._retire()
        self._model = replace(self._model, cost=cost, lower=lower, upper=upper)
        while True:
            deadline.check()
            result = self.session.solve(self._model, deadline=deadline, duals=True)
            self._meter.charge(_SOLVE_WORK)
            if result.status == Status.LIMIT:
                deadline.check()
            if result.x is not None:
                wanted = self.broken(result.x, self._active)
            elif result.status == Status.UNBOUNDED:
                wanted = np.setdiff1d(np.arange(len(self.store.cuts)), self._active)
            else:
                break
            if not len(wanted):
                break
            cuts = self.store.cuts.take(wanted)
            self._model = self._model.with_rows(cuts.rows(len(cost)), cuts.levels)
            self._active = np.append(self._active, wanted)
            self.store.last_tight[wanted] = self._solves
        self._solves += 1
        if result.row_duals is not None:
            duals = result.row_duals[len(base.row_lower) :]
            self.store.last_tight[self._active[duals != 0]] = self._solves
        return result if self.ready else replace(result, objective=-np.inf, bound=-np.inf)

    def broken(self, point: Array, held: Array | None = None) -> Array:
        """The store's cuts that `point` breaks most: one an estimate, and some feasibility cuts."""
        x = point[: self.first.size]
        self._squares.touch(x, self.store, self._solves, self.base.cost * point)
        excess = self.store.excess(x, point[self._estimates])
        if held is not None:
            excess[held] = 0
        found = np.flatnonzero(excess > _CUT_VIOLATION)
        found = found[np.argsort(-excess[found], kind="stable")]
        targets = self.store.cuts.targets[found]
        deepest = found[np.unique(targets, return_index=True)[1]]
        return np.union1d(deepest, found[targets == FEASIBILITY_CUT][:_FEASIBILITY_CUTS_AT_ONCE])

    def model(self, points: list[Array], rows: int) -> LinearModel:
        """The integer master, with at least so many cuts: those most nearly tight at the points."""
        cuts, slack = self.store.cuts, np.full(len(self.store.cuts), np.inf)
        for x in points:
            estimates = self.store.estimates(x)
            estimates[FEASIBILITY_CUT] = 0
            room = estimates[cuts.targets] - cuts.at(x)
            order = np.lexsort((room, cuts.targets))
            rank = np.arange(len(cuts)) - np.searchsorted(cuts.targets[order], cuts.targets[order])
            rank = rank / np.where(cuts.targets[order] == FEASIBILITY_CUT, 4 * len(self._mass), 1)
            slack[order] = np.minimum(slack[order], rank)
        recent = self.store.last_tight >= self._solves - 1
        slack[recent] = np.minimum(slack[recent], 0.5)
        afforded = min(_SPARSE_ROWS, _MODEL_ENTRIES * len(cuts) // max(1, cuts.gradients.nnz))
        rows = max(rows, afforded, int((slack == 0).sum()))
        rows = min(rows, max(_SPARSE_ROWS - len(self.base.row_lower), 3 * len(self._mass)))
        chosen = cuts.take(np.sort(np.argsort(slack, kind="stable")[:rows]))
        cost = self.base.cost if self.ready else self._early_cost
        return replace(self.base, cost=cost).with_rows(chosen.rows(len(cost)), chosen.levels)

    def _retire(self) -> None:
        """Take idle cuts out of the LP, once they are a good part of it."""
        idle = self.store.last_tight[self._active] < self._solves - _IDLE_SOLVES
        if idle.sum() > 20 + len(idle) / 3:
            kept = np.append(np.ones(len(self.base.row_lower), bool), ~idle)
            self.session.drop_rows(kept)
            self._model, self._active = self._model.keeping_rows(kept), self._active[~idle]

    def _trim_store(self) -> None:
        store, fewest = self.store, _STORE_PASSES * len(self._mass)
        if store.cuts.gradients.nnz < _STORE_ENTRIES or len(store.cuts) < fewest:
            return
        kept = store.last_tight > np.quantile(store.last_tight, 0.3)
        kept[self._active] = True
        latest = np.argsort(-store.last_tight, kind="stable")
        kept[latest[np.unique(store.cuts.targets[latest], return_index=True)[1]]] = True
        self._active = (np.cumsum(kept) - 1)[self._active]
        store.keep(kept)
