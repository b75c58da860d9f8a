"""Local search on a one-layer ICNN, which rates a thousand neighbours in a few milliseconds.

Where the relaxation is loose, as in packing and lot sizing, this does far better than rounding it.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows, stacked
from neur2sp_jax._base.tolerances import NOISE
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.minimise.model import SurrogateProblem
from neur2sp_jax.problem.moves import Moves

_CONTEXTS = 64
_NEAR_CUTS = 1200  # Pairs of a cut and a scenario that stand for the maxout units near a point.
_PAIRED, _PAIRS = 250, 300  # The best so many moves are paired, and the likeliest pairs are rated.
_TRIED = 12  # Promising moves that are checked on the network itself in each step.


@dataclass(frozen=True, eq=False)
class PenalisedObjective:
    """A problem's total cost within `bounds`, plus `prices` on the distance from `centre`."""

    problem: SurrogateProblem
    bounds: tuple[Array, Array]
    prices: Array
    centre: Array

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
        if not moves.shape[0]:
            return moves, np.zeros(0)
        local = LocalModel(self.problem.predictor.thinned(x, _CONTEXTS), x)
        changes, bends, effects = self._changes(local, x, moves)
        if moves.shape[0] > 1 and not (eager and (changes < 0).sum() >= _TRIED / 2):
            best = np.argsort(changes, kind="stable")[:_PAIRED]
            one, other = _likely_pairs(changes[best], bends[best], effects[:, best])
            pairs = finder.paired(moves[best[one]], moves[best[other]])[:_PAIRS]
            moves = stacked(moves, pairs)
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


class LocalModel:
    """The network near `x`: exact in its ReLU neurons, with only the highest maxout cuts."""

    def __init__(self, predictor: Predictor, x: Array) -> None:
        self._layer, last = predictor.network.layers
        self._output, risk, weights = last.hidden[:, 0], predictor.risk, predictor.weights
        weights = weights if risk.neutral else predictor.risk_weights(x)
        inputs = predictor.offsets[0] + x @ self._layer.decision
        # Scenarios in which a neuron is on lie at -distance, and change state at that input.
        order = np.argsort(-inputs, axis=0, kind="stable")
        self._kinks, mass = -np.take_along_axis(inputs, order, 0).T, weights[order].T
        self._mass = np.pad(np.cumsum(mass, axis=1), ((0, 0), (1, 0)))
        self._level = np.pad(np.cumsum(-mass * self._kinks, axis=1), ((0, 0), (1, 0)))
        slopes = self._output * (weights @ (inputs > 0))
        self._gradient = self._layer.decision @ slopes + weights.sum() * last.decision[:, 0]
        self._rivals = None if predictor.maxout is None else Rivals.near(predictor, x, weights)
        if self._rivals:
            self._gradient += self._rivals.gradient

    def changes(self, moves: Sparse) -> tuple[Array, Array, Array]:
        """Each move's change along the tangent and beyond it, and what it does to the neurons."""
        shifts = (moves @ self._layer.decision).T
        bends, effects = np.zeros(moves.shape[0]), shifts * np.sqrt(self._output)[:, None]
        neuron, move = np.nonzero(effects)
        if len(neuron):
            shift, now = shifts[neuron, move], (self._kinks < 0).sum(axis=1)[neuron]
            then = _places(self._kinks, neuron, shift)
            mass, level = (a[neuron, then] - a[neuron, now] for a in (self._mass, self._level))
            bends += np.bincount(move, self._output[neuron] * (mass * shift + level), len(bends))
        if self._rivals is not None:
            rises = moves @ self._rivals.gradients
            bends += self._rivals.bends(rises)
            effects = rises.T if rises.size else effects
        return moves @ self._gradient, bends, effects


@dataclass(frozen=True, eq=False)
class Rivals:
    """The cuts that are nearest to overtaking the highest of their unit in some scenario.

    Attributes:
        gradient: That of the highest cuts' mean.
        gradients, gaps: Each rival's, `(n, R)` and `(R,)`, against the highest cut.
        weights: Of the pairs of a unit and a scenario, those with the most rivals first.
        ends: The rivals come in ranks, which end here. Each has one for each of the first pairs.
    """

    gradient: Array
    gradients: Array
    gaps: Array
    weights: Array
    ends: Array

    @classmethod
    def near(cls, predictor: Predictor, x: Array, weights: Array) -> "Rivals":
        """Those at `x`, in contexts with these `weights`."""
        maxout, values = predictor.maxout, predictor.cut_values(x)
        assert maxout is not None
        layer = maxout.layer
        active = layer.active(values.T).T
        gaps = np.take_along_axis(values, active, 1)[:, layer.units] - values
        np.put_along_axis(gaps, active, np.inf, 1)
        most = min(max(_NEAR_CUTS, 2 * active.size), gaps.size - active.size)
        scenario, cut = np.divmod(np.argpartition(gaps, most - 1, None)[:most], gaps.shape[1])
        pair = scenario * active.shape[1] + layer.units[cut]
        sizes = np.bincount(pair, minlength=active.size)
        pairs = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        order = np.lexsort((cut, pair, -sizes[pair]))
        ranks = np.arange(most) - np.repeat(np.cumsum(sizes[pairs]) - sizes[pairs], sizes[pairs])
        order, owners = order[np.argsort(ranks, kind="stable")], np.indices(active.shape)[0].ravel()
        both = np.append(active, cut[order]), np.append(owners, scenario[order])
        highest, others = np.split(maxout.gradients(*both).toarray(), [active.size])
        gradients = np.ascontiguousarray((others - highest[pair[order]]).T)
        rest = gaps[scenario, cut][order], weights[owners[pairs]], np.cumsum(np.bincount(ranks))
        return cls(weights[owners] @ highest, gradients, *rest)

    def bends(self, rises: Array) -> Array:
        """What the rivals add under each move, given how far it raises them, `(L, R)`."""
        tops, leads = np.zeros((len(rises), len(self.weights))), rises - self.gaps
        for start, end in itertools.pairwise((0, *self.ends)):
            np.maximum(tops[:, : end - start], leads[:, start:end], out=tops[:, : end - start])
        return tops @ self.weights


def _places(table: Array, rows: Array, values: Array) -> Array:
    """`np.searchsorted` of each value in its own row of `table`, all in one call."""
    reach = 2 * abs(table).max(axis=1) + np.finfo(float).tiny
    line = table / reach[:, None] + 3 * np.arange(len(table))[:, None]
    scaled = np.clip(values, -reach[rows], reach[rows]) / reach[rows]
    return np.searchsorted(line.ravel(), scaled + 3 * rows) - rows * table.shape[1]


def _likely_pairs(changes: Array, bends: Array, effects: Array) -> tuple[Array, Array]:
    """Pairs of moves, the best first by a quadratic model, in which opposed effects cancel."""
    lengths = np.linalg.norm(effects, axis=0)
    scaled = effects * (np.sqrt(np.maximum(bends, 0)) / np.where(lengths > 0, lengths, 1))
    one, other = np.triu_indices(len(changes), 1)
    estimates = changes[one] + changes[other] + 2 * (scaled.T @ scaled)[one, other]
    best = np.argpartition(estimates, min(4 * _PAIRS, len(one)) - 1)[: 4 * _PAIRS]
    best = best[np.argsort(estimates[best], kind="stable")]
    return one[best], other[best]
