"""Spreads each pass over the scenarios' relaxations across the workers.

A pass gains from the last pass's bases, so each block of scenarios stays where it was built: on a
local thread (the solvers release the interpreter's lock), or on one Dask worker.
"""

import itertools
from dataclasses import dataclass, field, replace
from operator import methodcaller
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.exact.extensive.form import entries_per_scenario, is_convex
from neur2sp_jax.exact.options import SearchOptions
from neur2sp_jax.problem import Recourse, ScenarioSet, Stage
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.recourse.actors import Actors
from neur2sp_jax.recourse.block_diagonal import Bases
from neur2sp_jax.recourse.cuts.optimality_cuts import ENOUGH_FAILURES, Block, Separation
from neur2sp_jax.recourse.cuts.separability import Components, summed
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.solvers import Session, SolverOptions, Status

_BLOCK_VALUES = 200_000  # Entries of all a block's scenarios: its arrays stay in the cache.
_SHARED_ENTRIES = 20_000  # A pass over fewer entries ends before another thread would start.
# Up to this, scenarios keep their solver models and not only bases. An LP takes too few passes to
# gain much from that, and gets half.
_MODEL_ENTRIES = 2_000_000
_HELD_VALUES = 25_000_000  # Rows and columns, over all scenarios, whose data stay in memory.
_LIGHT_ENTRIES = 20_000

_FEWEST_TAIL_ENTRIES = 200_000  # A pass over fewer is too quick to be worth saving.
_TAIL_MARGIN = 1.7  # Times the tail's probability, since the order of the scenarios shifts.
_LARGEST_TAIL_SHARE = 0.6


def for_warm_solves(options: SolverOptions, entries: int) -> SolverOptions:
    """Options for an LP that is solved again and again.

    `auto` takes HiGHS for a small one: a call costs half as much, and the call is most of the time.
    """
    light = options.solver == "auto" and entries <= _LIGHT_ENTRIES
    return replace(options, work_limit=None, solver="highs" if light else options.solver)


@dataclass(frozen=True, eq=False)
class _Share:
    """A block's scenarios, its view of the components, and the scenarios whose duals are wanted.

    A block that is not `held` is built again for each pass, and keeps only its bases.
    """

    scenarios: Array
    components: Components | None
    kept: Array
    held: bool


@dataclass(frozen=True, eq=False)
class _Lane:
    """The blocks that one worker solves in turn. It builds each when first asked."""

    recourse: Recourse
    first: Stage
    options: SolverOptions
    keep: bool
    without: frozenset[str]
    shares: list[_Share]
    order: list[int]
    blocks: dict[int, Block] = field(default_factory=dict)
    sessions: dict[int, Session] = field(default_factory=dict)
    bases: dict[int, Bases] = field(default_factory=dict)

    def separate(
        self, x: Array, near: Array | None, deadline: Deadline, easing: float
    ) -> list[Separation]:
        """A block with enough infeasible scenarios ends the pass, and is the next one's first."""
        found: dict[int, Separation] = {}
        for index in list(self.order):
            deadline.check()
            last = self._block(index).separate(x, near, deadline, easing)
            found[index] = replace(last, duals=last.duals[self.shares[index].kept])
            infeasible = np.count_nonzero(last.outcomes.status == Status.INFEASIBLE)
            if infeasible >= ENOUGH_FAILURES and len(last.feasibility_cuts):
                self.order.sort(key=lambda other: other != index)
                break
        return [found.get(n) or _skipped(share, last) for n, share in enumerate(self.shares)]

    def estimate(self, x: Array, duals: Array, chosen: list[Array]) -> list[Any]:
        return [self._block(n).estimate(x, duals[rows]) for n, rows in enumerate(chosen)]

    def _block(self, index: int) -> Block:
        if index in self.blocks:
            return self.blocks[index]
        share, shared = self.shares[index], None if self.keep else self.sessions
        data = self.recourse, self.first, share.scenarios, self.options
        block = Block(
            *data, shared, share.components, self.without, self.bases.setdefault(index, {})
        )
        if share.held:
            self.blocks[index] = block
        return block


def _skipped(share: _Share, like: Separation) -> Separation:
    """The answer of a block that was not solved, which says nothing."""
    count = len(share.scenarios)
    rows, unknown = np.zeros(count, int), np.full(count, np.nan)
    status = np.full(count, Status.LIMIT, np.int8)
    return Separation(
        replace(like.cuts.take(rows), levels=np.full(count, -np.inf)),
        np.zeros((len(share.kept), like.duals.shape[1])),
        like.feasibility_cuts.take(rows[:0]),
        replace(like.outcomes.take(rows), values=unknown, bounds=unknown, status=status),
        tuple((np.full_like(levels, -np.inf), rest) for levels, rest in like.by_component),
    )


class Subproblems:
    """All scenarios' relaxations. Close it to end its threads.

    A pass returns the duals of only the scenarios in `kept`. An LP under the mean is cut by its
    independent `components`, if it has several.
    """

    def __init__(
        self, evaluator: Evaluator, scenarios: ScenarioSet, kept: Array, options: SearchOptions
    ) -> None:
        problem, workers, count = evaluator.problem, evaluator.workers, len(scenarios)
        entries = problem.recourse.matrix.nnz + sum(problem.recourse.matrix.shape)
        lanes = int(np.clip(count * entries // _SHARED_ENTRIES, 1, min(workers.count, count)))
        blocks = min(count, lanes * -(-count * entries // (lanes * _BLOCK_VALUES)))
        linear = is_convex(problem)
        self.components = None
        if linear and evaluator.risk.neutral:
            self.components = Components.of(problem.recourse, scenarios.probabilities)
        self._ends = np.cumsum([0, *map(len, np.array_split(scenarios.probabilities, blocks))])
        shares = [
            _Share(
                scenarios.values[start:end],
                self.components and self.components.among(slice(start, end)),
                kept[(kept >= start) & (kept < end)] - start,
                end * sum(problem.recourse.matrix.shape) <= _HELD_VALUES,
            )
            for start, end in itertools.pairwise(self._ends)
        ]
        keep = count * entries <= _MODEL_ENTRIES / (2 if linear else 1)
        solving = for_warm_solves(evaluator.options, entries)
        common = problem.recourse, problem.first, solving, keep, options.without
        dealt = [shares[n::lanes] for n in range(lanes)]
        self._actors = Actors(
            [_Lane(*common, own, list(range(len(own)))) for own in dealt],
            workers.client if lanes > 1 else None,
            evaluator.failures,
        )
        self._lanes = lanes

    def separate(
        self, x: Array, near: Array | None, deadline: Deadline, easing: float = 0.0
    ) -> Separation:
        """Every scenario's cut at `x`, with duals from `near` if given."""
        call = methodcaller("separate", x, near, deadline, easing)
        return Separation.joined(self._ask([call] * self._lanes, deadline))

    def estimate(self, x: Array, duals: Array, chosen: Array, deadline: Deadline) -> Cuts:
        """The cuts near `x` that each scenario's `chosen` row of `duals` gives. No solve."""
        rows, lanes = np.split(chosen, self._ends[1:-1]), self._lanes
        calls = [methodcaller("estimate", x, duals, rows[n::lanes]) for n in range(lanes)]
        found = self._ask(calls, deadline)
        return summed(found) if self.components else Cuts.joined(found)

    def close(self) -> None:
        """Let the workers go."""
        self._actors.close()

    def _ask(self, calls: list[methodcaller], deadline: Deadline) -> list[Any]:
        """The blocks' answers, in their order."""
        answers, lanes = self._actors.ask(calls, deadline), self._lanes
        return [answers[n % lanes][n // lanes] for n in range(len(self._ends) - 1)]


class TailPasses:
    """Under pure CVaR only the worst scenarios count, so most passes need to solve only those.

    The other scenarios keep their cuts from the last full pass. Those still lie below their costs,
    so the cuts are valid, and a decision that they cannot rule out gets a full pass.
    """

    def __init__(
        self, evaluator: Evaluator, scenarios: ScenarioSet, options: SearchOptions
    ) -> None:
        self._evaluator, self._scenarios, self._options = evaluator, scenarios, options
        costly = len(scenarios) * entries_per_scenario(evaluator.problem) >= _FEWEST_TAIL_ENTRIES
        branching = evaluator.problem.first.integer.any() and evaluator.problem.recourse.has_duals
        self._applies = costly and branching and evaluator.risk.weight == 1
        self._applies &= options.uses("tail passes")
        self._chosen = np.zeros(len(scenarios), bool)
        self._subproblems: Subproblems | None = None
        self._full: Separation | None = None

    def learn(self, x: Array, full: Separation) -> None:
        """Take a full pass, and choose more scenarios if its tail is not among those chosen."""
        if not self._applies:
            return
        risk, scenarios, values = self._evaluator.risk, self._scenarios, full.cuts.at(x)
        needed = wanted = full.outcomes.status == Status.INFEASIBLE
        if np.isfinite(values).all():
            wider = replace(risk, level=max(0.0, 1 - _TAIL_MARGIN * (1 - risk.level)))
            needed, wanted = (
                r.tail_weights(values, scenarios.probabilities) > 0 for r in (risk, wider)
            )
            self._full = full
        if (needed & ~self._chosen).any():
            self.close()
            self._chosen |= wanted
            self._applies = self._chosen.mean() <= _LARGEST_TAIL_SHARE

    def separate(self, x: Array, near: Array | None, deadline: Deadline) -> Separation | None:
        """A pass over the chosen scenarios, if that is worthwhile and they all have a recourse."""
        if not self._applies or (full := self._full) is None:
            return None
        places = np.flatnonzero(self._chosen)
        if self._subproblems is None:
            sample = ScenarioSet(self._scenarios.values[places])
            self._subproblems = Subproblems(self._evaluator, sample, places[:0], self._options)
        found = self._subproblems.separate(x, near, deadline)
        if (found.outcomes.status != Status.OPTIMAL).any():
            return None
        cuts = Cuts(full.cuts.levels.copy(), full.cuts.gradients.copy())
        cuts.levels[places], cuts.gradients[places] = found.cuts.levels, found.cuts.gradients
        unknown = np.full(len(cuts), np.nan)
        outcomes = replace(full.outcomes, values=unknown, bounds=unknown)
        return replace(full, cuts=cuts, outcomes=outcomes)

    def close(self) -> None:
        """End the threads."""
        if self._subproblems is not None:
            self._subproblems.close()
        self._subproblems = None
