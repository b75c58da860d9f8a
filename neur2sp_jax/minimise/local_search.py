"""Local search on a one-layer ICNN, which rates a thousand neighbours in a few milliseconds.

Where the relaxation is loose, as in packing and lot sizing, this does far better than rounding it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, as_graph, entry_rows
from neur2sp_jax._base.tolerances import NOISE
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.minimise.model import SurrogateProblem
from neur2sp_jax.problem.moves import Moves

_CONTEXTS = 64
_NEAR_CUTS = 1200  # Pairs of a cut and a scenario that stand for the maxout units near a point.
_PAIRED, _PAIRS = 250, 300  # The best so many moves are paired, and the likeliest pairs are rated.
_CROSSOVERS = 300
_TRIED = 12  # Promising moves that are checked on the network itself in each step.


@dataclass(frozen=True, eq=False)
class PenalisedObjective:
    """A problem's total cost within `bounds`, plus `prices` on the distance from `centre`.

    The `others` are feasible decisions, whose parts a move may adopt.
    """

    problem: SurrogateProblem
    bounds: tuple[Array, Array]
    prices: Array
    centre: Array
    others: Array | None = None

    def value(self, x: Array) -> float:
        """The penalised total."""
        return float(self.problem.predicted(x) + abs(x - self.centre) @ self.prices)

    def descended(self, x: Array, steps: int) -> tuple[Array, int]:
        """Where at most so many steps lead, each of several moves, and how many were taken."""
        value, tolerance = self.value(x), NOISE * self.problem.size(x)
        for step in range(steps):
            moves, changes = self.neighbours(x, eager=True)
            start = x
            for move in moves[:_TRIED][changes[:_TRIED] < -tolerance].toarray():
                point = x + move
                inside = (point >= self.bounds[0]).all() and (point <= self.bounds[1]).all()
                lower = inside and (reached := self.value(point)) < value - tolerance
                if lower and self.problem.allowed(point[None])[0]:
                    x, value = point, reached
            if x is start:
                return x, step + 1
        return x, steps

    def neighbours(self, x: Array, eager: bool = False) -> tuple[Sparse, Array]:
        """Moves from `x` and their estimated changes, the best first.

        If `eager`, pairs of moves are left out while several single ones improve.
        """
        finder = Moves(self.problem.first, self.bounds, x)
        moves = finder.basic()
        if self.others is not None:
            moves = sp.vstack([moves, crossovers(self.problem, x, self.others)], format="csr")
        if not moves.shape[0]:
            return moves, np.zeros(0)
        local = LocalModel(self.problem.predictor.thinned(x, _CONTEXTS), x)
        changes, bends, effects = self._changes(local, x, moves)
        if moves.shape[0] > 1 and not (eager and (changes < 0).sum() >= _TRIED / 2):
            best = np.argsort(changes, kind="stable")[:_PAIRED]
            one, other = _likely_pairs(changes[best], bends[best], effects[:, best])
            pairs = finder.paired(moves[best[one]], moves[best[other]])[:_PAIRS]
            moves = sp.vstack([moves, pairs], format="csr")
            changes = np.append(changes, self._changes(local, x, pairs)[0])
        order = np.argsort(changes, kind="stable")
        return moves[order], changes[order]

    def _changes(self, local: "LocalModel", x: Array, moves: Sparse) -> tuple[Array, Array, Array]:
        linear, bends, effects = local.changes(moves)
        away = (x - self.centre)[moves.indices]
        tolls = (abs(away + moves.data) - abs(away)) * self.prices[moves.indices]
        linear += np.bincount(entry_rows(moves), tolls, moves.shape[0])
        if (hessian := self.problem.first.convex_hessian) is not None:
            linear += moves @ (hessian @ x) + (moves @ hessian * moves).sum(axis=1) / 2
        return moves @ self.problem.first_cost + linear + bends, bends, effects


def crossovers(problem: SurrogateProblem, x: Array, others: Array) -> Sparse:
    """Moves that adopt a part of another decision, as in partition crossover.

    The variables in which the two differ fall into parts that no first-stage row joins, so
    adopting any part keeps `x` feasible. A move thus changes continuous variables too, such as
    those for a machine's starts. Larger parts are those that no maxout unit joins either.
    """
    from scipy.sparse.csgraph import connected_components

    other, column = np.nonzero(others - x)
    count, changes, found = len(other), others[other, column] - x[column], []
    for links in problem.links:
        own, width = links[column], links.shape[1]
        nodes = count + len(others) * width
        ends = count + own.indices + width * other[entry_rows(own)]
        starts = np.pad(own.indptr, (0, nodes - count), "edge")
        graph = as_graph(sp.csr_array((np.ones(own.nnz), ends, starts), (nodes, nodes)))
        parts = connected_components(graph, directed=False)[1][:count]
        found.append(sp.csr_array((changes, (parts, column)), (count, len(x))))
    moves = sp.vstack(found, format="csr")
    keys = moves @ np.random.default_rng(0).random(len(x))
    chosen = np.sort(np.unique(keys, return_index=True)[1])
    return moves[chosen[np.diff(moves.indptr)[chosen] > 1][:_CROSSOVERS]]


class LocalModel:
    """The network near `x`: exact in its ReLU neurons, with only the highest maxout cuts."""

    def __init__(self, predictor: Predictor, x: Array) -> None:
        self._layer, last = predictor.network.layers
        self._output, self._gradient = last.hidden[:, 0], predictor.cut_at(x)[0]
        weights = predictor.risk_weights(x)
        inputs = predictor.offsets[0] + x @ self._layer.decision
        # Scenarios in which a neuron is on lie at -distance, and change state at that input.
        order = np.argsort(-inputs, axis=0, kind="stable")
        self._kinks, mass = -np.take_along_axis(inputs, order, 0).T, weights[order].T
        self._mass = np.pad(np.cumsum(mass, axis=1), ((0, 0), (1, 0)))
        self._level = np.pad(np.cumsum(-mass * self._kinks, axis=1), ((0, 0), (1, 0)))
        self._rivals = None if predictor.maxout is None else _rivals(predictor, x, weights)

    def changes(self, moves: Sparse) -> tuple[Array, Array, Array]:
        """Each move's change along the tangent and beyond it, and what it does to the neurons."""
        shifts = (moves @ self._layer.decision).T
        bends, effects = np.zeros(moves.shape[0]), [shifts * np.sqrt(self._output)[:, None]]
        for neuron in np.flatnonzero((self._output > 0) & shifts.any(axis=1)):
            shift, kinks = shifts[neuron], self._kinks[neuron]
            mass, level = self._mass[neuron], self._level[neuron]
            now, then = np.searchsorted(kinks, 0.0), np.searchsorted(kinks, shift)
            beyond = (mass[then] - mass[now]) * shift + level[then] - level[now]
            bends += self._output[neuron] * beyond
        if self._rivals is not None:
            gradients, gaps, starts, weights = self._rivals
            rises = (moves @ gradients).T
            bends += weights @ np.maximum(np.maximum.reduceat(rises - gaps[:, None], starts), 0)
            effects = [rises]
        return moves @ self._gradient, bends, np.vstack(effects)


def _rivals(
    predictor: Predictor, x: Array, weights: Array
) -> tuple[Array, Array, Array, Array] | None:
    """The cuts that are nearest to overtaking their unit's highest: their gradients and gaps
    against it, where each run for one unit and scenario starts, and that run's weight."""
    maxout = predictor.maxout
    assert maxout is not None
    layer, values = maxout.layer, maxout.values(x)
    active, count = layer.active(values), len(weights)
    gaps = layer.maxima(values)[layer.units] - values
    gaps[active, np.arange(count)] = np.inf
    most = min(max(_NEAR_CUTS, 2 * active.size), gaps.size - active.size)
    if not most:
        return None
    cut, scenario = np.divmod(np.argpartition(gaps.ravel(), most - 1)[:most], count)
    order = np.lexsort((cut, scenario, layer.units[cut]))
    cut, scenario = cut[order], scenario[order]
    leaders = active[layer.units[cut], scenario]
    gradients = maxout.gradients(cut, scenario) - maxout.gradients(leaders, scenario)
    starts = np.flatnonzero(np.diff(layer.units[cut] * count + scenario, prepend=-1))
    return gradients.toarray(order="F").T, gaps[cut, scenario], starts, weights[scenario[starts]]


def _likely_pairs(changes: Array, bends: Array, effects: Array) -> tuple[Array, Array]:
    """Pairs of moves, the best first by a quadratic model, in which opposed effects cancel."""
    lengths = np.linalg.norm(effects, axis=0)
    scaled = effects * (np.sqrt(np.maximum(bends, 0)) / np.where(lengths > 0, lengths, 1))
    one, other = np.triu_indices(len(changes), 1)
    estimates = changes[one] + changes[other] + 2 * (scaled.T @ scaled)[one, other]
    best = np.argsort(estimates, kind="stable")[: 4 * _PAIRS]
    return one[best], other[best]
