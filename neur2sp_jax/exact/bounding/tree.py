"""Branch and cut on the warm LP master: one tree, which can pause and go on."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import integer_bounds
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.solvers import Result, Status

_FRACTIONAL = 1e-6
_PROBED = 6  # Variables without a history whose branches are tried before choosing.
_DIVE_SHARE = 0.25  # A dive goes on while its bound is within this share of the gap.
_ROUNDS, _CUT_SHARE = 3, 0.5  # Cuts at fractional nodes: rounds, and their time over the master's.


@dataclass(frozen=True, eq=False)
class Node:
    """Its parent's box, with new bounds on some columns. `distance` is how far a branch moved."""

    bound: float
    parent: "Node | None"
    columns: Array
    lower: Array
    upper: Array
    distance: float = 0.0


class Tree:
    """Best bound first, with dives. Call `run` until it returns `False`."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._first = engine, engine.problem.first
        self._root_box = integer_bounds(self._first.lower, self._first.upper, self._first.integer)
        self._open: list[tuple[float, int, Node]] = []
        self._numbers = itertools.count()
        self._floor = np.inf  # The least bound of the closed nodes.
        self._gains, self._counts = np.zeros((2, 2, self._first.size))
        self._push(Node(engine.bound, None, np.zeros(0, int), np.zeros(0), np.zeros(0)))
        self.master_effort, self._cut_effort = 0.0, 0.0

    def run(self, stop: Callable[[], bool]) -> bool:
        """Search until `stop()`, and say whether any node is left."""
        engine, node = self._engine, None
        while (node or self._open) and not engine.proved and not stop():
            node = node or heapq.heappop(self._open)[-1]
            try:
                children = self._expand(node)
            except BaseException:
                self._push(node)
                raise
            for child in children[1:]:
                self._push(child)
            node = children[0] if children else None
            least = min(self._open[0][0] if self._open else np.inf, node.bound if node else np.inf)
            if min(least, self._floor) == np.inf and engine.best is None:
                engine.require_solvable(Result(Status.INFEASIBLE, ""))
            engine.raise_bound(min(least, self._floor, engine.cost))
            if node and node.bound - least > _DIVE_SHARE * (engine.cost - least):
                self._push(node)
                node = None
        if node:
            self._push(node)
        return bool(self._open)

    def _push(self, node: Node) -> None:
        heapq.heappush(self._open, (node.bound, -next(self._numbers), node))

    def _close(self, bound: float) -> list[Node]:
        self._floor = min(self._floor, bound)
        return []

    def _box(self, node: Node | None) -> tuple[Array, Array]:
        lower, upper = (bound.copy() for bound in self._root_box)
        while node is not None:
            lower[node.columns] = np.maximum(lower[node.columns], node.lower)
            upper[node.columns] = np.minimum(upper[node.columns], node.upper)
            node = node.parent
        return lower, upper

    def _solve(self, lower: Array, upper: Array) -> Result:
        started = self._engine.meter.read()
        result = self._engine.master.solve(lower, upper, self._engine.deadline)
        self.master_effort += self._engine.meter.read() - started
        return result

    def _expand(self, node: Node) -> list[Node]:
        """The node's children, the one to dive into first."""
        engine, first, bound = self._engine, self._first, node.bound
        if bound >= engine.cutoff:
            return self._close(bound)
        lower, upper = self._box(node)
        for turn in itertools.count():
            result = self._solve(lower, upper)
            if result.status == Status.FAILED:
                engine.evaluator.failures.add("master problem")
            if result.x is None:
                return self._close(np.inf if result.status == Status.INFEASIBLE else bound)
            if not turn and node.distance:
                self._learn(int(node.columns[0]), node.distance, result.objective - node.bound)
            bound = max(bound, result.objective)
            if bound >= engine.cutoff:
                return self._close(bound)
            x = np.clip(result.x[: first.size], lower, upper)
            offset, rounded = abs(x - np.round(x)) * first.integer, first.snapped(x)
            fractional = np.flatnonzero(offset > _FRACTIONAL)
            if not len(fractional):
                if first.feasible(rounded[None])[0]:
                    if self._is_new(rounded) and len(engine.evaluate(rounded).added):
                        continue
                    if not offset.any() or engine.master.estimate(rounded) < engine.cutoff:
                        return self._leaf(self._fixed(node, result, lower, upper), rounded)
                # Behind a big coefficient, even a tiny fraction matters.
                fractional = np.flatnonzero(offset == offset.max()) if offset.any() else fractional
                if not len(fractional):
                    return self._close(bound)
            elif turn < _ROUNDS and self._cut_pays(x, bound):
                continue
            break
        return self._branch(self._fixed(node, result, lower, upper), x, fractional)

    def _is_new(self, x: Array) -> bool:
        """Whether the master lacks the cuts at `x`: it is new, or they have been dropped."""
        known = self._engine.costs.get(x.tobytes())
        tight = self._engine.problem.recourse.has_duals
        return known is None or (tight and self._engine.master.estimate(x) < known)

    def _cut_pays(self, x: Array, bound: float) -> bool:
        """Cut at a fractional point, if such passes have not yet cost more than the master."""
        engine, started = self._engine, self._engine.meter.read()
        costly = self._cut_effort > _CUT_SHARE * self.master_effort
        if costly or not engine.options.uses("node cuts"):
            return False
        done = engine.separate(x)
        self._cut_effort += self._engine.meter.read() - started
        worthwhile = 0.05 * min(engine.cost - bound, abs(bound))
        return bool(len(done.added)) and done.cost - bound > worthwhile

    def _fixed(self, node: Node, result: Result, lower: Array, upper: Array) -> Node:
        """The node, less the integer values whose reduced cost alone would reach the cutoff."""
        cutoff, bound = self._engine.cutoff, max(node.bound, result.objective)
        reduced = np.asarray(result.column_duals)[: len(lower)] * self._first.integer
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            steps = np.floor((cutoff - result.objective) / abs(reduced) + _FRACTIONAL)
            columns = np.flatnonzero(steps < upper - lower)
            box = np.where(reduced > 0, [lower, lower + steps], [upper - steps, upper])
        x = np.asarray(result.x)[: len(lower)]
        columns = columns[abs(x - np.where(reduced > 0, lower, upper))[columns] <= _FRACTIONAL]
        if len(columns):
            self._close(cutoff)
        return Node(bound, node, columns, *box[:, columns])

    def _leaf(self, node: Node, x: Array) -> list[Node]:
        """Evaluate the node's best decision, and split the rest of the box around it."""
        engine = self._engine
        least = self._open[0][0] if self._open else node.bound
        unlikely = least < node.bound > (least + engine.cost) / 2
        if unlikely and not engine.problem.recourse.continuous:
            self._push(node)  # A better incumbent may spare its MIPs.
            return []
        cost = max(node.bound, engine.consider(x, proving=True))
        lower, upper = self._box(node)
        columns = np.flatnonzero(engine.linked & (lower < upper))
        if node.bound >= engine.cutoff or not self._first.integer[columns].all():
            return self._close(node.bound)
        self._close(cost)
        children = []
        for count, column in enumerate(columns, 1):
            for low, high in ((lower[column], x[column] - 1), (x[column] + 1, upper[column])):
                if low <= high:
                    held = x[columns[: count - 1]]
                    box = np.append(held, low), np.append(held, high)
                    children.append(Node(node.bound, node, columns[:count], *box))
        return children

    def _learn(self, column: int, distance: float, gain: float) -> None:
        if np.isfinite(gain) and abs(distance) > _FRACTIONAL:
            self._gains[int(distance > 0), column] += max(gain, 0) / abs(distance)
            self._counts[int(distance > 0), column] += 1

    def _branch(self, node: Node, x: Array, fractional: Array) -> list[Node]:
        """Choose by pseudocosts, first probing variables that have none (Achterberg, 2005)."""

        def children(column: int) -> list[Node]:
            columns, down, part = np.array([column]), np.floor(x[[column]]), x[column] % 1
            return [
                Node(node.bound, node, columns, down - np.inf, down, -part),
                Node(node.bound, node, columns, down + 1, down + np.inf, 1 - part),
            ]

        parts = x[fractional] % 1
        central = fractional[np.argsort(abs(parts - 0.5), kind="stable")]
        for column in central[(self._counts[:, central] == 0).any(axis=0)][:_PROBED].tolist():
            for child in children(column):
                result = self._solve(*self._box(child))
                reached = min(np.inf if result.x is None else result.objective, self._engine.cost)
                self._learn(column, child.distance, reached - node.bound)
        typical = (self._gains.sum(axis=1) / np.maximum(self._counts.sum(axis=1), 1))[:, None]
        counts = self._counts[:, fractional]
        rates = np.where(counts > 0, self._gains[:, fractional] / np.maximum(counts, 1), typical)
        gains = rates * np.array([parts, 1 - parts])
        best = int(np.maximum(gains, 1e-6 * gains.max()).prod(axis=0).argmax())
        pair = children(int(fractional[best]))
        return pair[::-1] if parts[best] > 0.3 else pair
