"""What calls on common scenarios show: a better output layer, outliers, and a lack of convexity."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import CANCELLATION, ROUNDING
from neur2sp_jax.embedding.surrogate.network import HeadLayer, Network
from neur2sp_jax.learning.examples import Examples

_FENCE, _USUAL = 3.0, 0.9  # A decision is hopeless at so many times this quantile of the excesses.
_RINGS = 2.0 ** np.arange(8)  # Squared distances from the good decisions, over their median.
_RIDGES = (3.0, 0.01)  # As so many labels that agree with the network, and with no hinge.
_KNOTS, _KNOT_REACH, _BUMPS = 14, 2.6, 5  # The knots span so many deviations to either side.
_MOST_CURVED, _MOST_PAIRED = 32, 3


def with_floors(examples: Examples, paid: Array) -> Examples:
    """Turn the labels of hopeless decisions into floors, so that the network need not fit them.

    Such a decision is far worse than the others in every scenario that it met. One that is only
    unlucky keeps its label, since rare large costs are part of the mean.
    """
    totals = examples.labels + paid
    excess = _least(totals - _least(totals, examples.scenarios), examples.decisions)
    fence = _FENCE * np.quantile(excess, _USUAL)
    over = np.maximum(excess - fence, 0) * (fence > 0)
    return replace(examples, labels=examples.labels - over, censored=over > 0)


def broken_chords(decisions: Array, scenarios: Array, values: Array) -> Array:
    """For each three calls in a row that lie on a line, whether their costs are not convex."""
    step, chord = decisions[1:-1] - decisions[:-2], decisions[2:] - decisions[:-2]
    t = (step * chord).sum(axis=1) / np.where(chord.any(axis=1), (chord**2).sum(axis=1), np.inf)
    straight = np.isclose(step, t[:, None] * chord, ROUNDING, 0).all(axis=1) & (t * (1 - t) != 0)
    straight &= ((scenarios[:-2] == scenarios[1:-1]) & (scenarios[:-2] == scenarios[2:])).all(
        axis=1
    )
    terms = np.array([values[1:-1], (t - 1) * values[:-2], -t * values[2:]]) * np.sign(t * (1 - t))
    return (terms.sum(axis=0) > CANCELLATION * abs(terms).sum(axis=0))[straight]


class ContrastModel:
    """Generalised least squares on the training labels, with a random effect for each scenario.

    Whatever a model cannot tell from a scenario, as from a seed, then cancels between the decisions
    that share it. Labels count most near the `landmarks`. Every model has a linear term in the
    decision, and hinges that can bend it convexly along each of the variables `curved`.
    """

    def __init__(self, examples: Examples, landmarks: Array, curved: Array) -> None:
        from scipy.spatial.distance import cdist

        self._examples, x = examples, examples.decisions
        read = np.isin(np.arange(len(curved)), examples.inputs) & (np.ptp(x, axis=0) > 0)  # type: ignore[arg-type]
        units = np.where(read, x.std(axis=0), np.inf)
        self._distances = cdist(x / units, landmarks / units, "sqeuclidean").min(axis=1)
        self._directions, self._knots, self._bumps = _hinges(x, units, curved & read)
        bends = np.maximum(x @ self._directions - self._knots, 0) @ self._bumps
        self._shared = np.hstack([bends, (x - x.mean(axis=0)) * read])

    def shape(self) -> Array:
        """The part of each label that the hinges and the linear term explain on their own."""
        ones = np.ones((len(self._examples), 1))
        return self._shared @ self._solved(ones, np.full(1, -np.inf), self._examples.labels)[1:]

    def refitted(self, network: Network) -> Network:
        """The network with a new output layer, and with the hinges as further neurons."""
        x, (*layers, last) = self._examples.decisions, network.layers
        contexts, z = network.encoder.encode_each(self._examples.scenarios), x[:, :0]
        for layer in layers:
            z = z @ layer.hidden + x @ layer.decision + contexts @ layer.context + layer.bias
            z = np.maximum(z, 0)
        own, convex = np.hstack([z, contexts, np.ones((len(x), 1))]), network.kind == "icnn"
        lower = np.full(own.shape[1], -np.inf)
        lower[: z.shape[1]] = -last.hidden[:, 0] if convex else -np.inf
        change = self._solved(own, lower, self._examples.labels - network.head(x, contexts))
        ends = np.cumsum([z.shape[1], contexts.shape[1], 1, self._bumps.shape[1]])
        hidden, context, bias, bends, decision = np.split(change[:, None], ends)
        top, added = layers.pop(), self._bumps @ bends
        kept, hidden = added[:, 0] > 0, last.hidden + hidden
        top = HeadLayer(
            np.pad(top.hidden, ((0, 0), (0, kept.sum()))),
            np.hstack([top.decision, self._directions[:, kept]]),
            np.pad(top.context, ((0, 0), (0, kept.sum()))),
            np.append(top.bias, -self._knots[kept]),
        )
        last = HeadLayer(
            np.vstack([np.maximum(hidden, 0) if convex else hidden, added[kept]]),
            last.decision + decision,
            last.context + context,
            last.bias + bias[0] - x.mean(axis=0) @ decision,
        )
        return replace(network, layers=(*layers, top, last))

    def _solved(self, own: Array, lower: Array, errors: Array) -> Array:
        """The coefficients of a model's `own` features, from `lower` up, and of the shared ones."""
        from scipy.optimize import lsq_linear

        examples, counts = self._examples, (own.shape[1], self._shared.shape[1])
        used = ~examples.validation & ~examples.censored
        table, group = (
            np.column_stack([own, self._shared, errors]),
            _groups(examples.scenarios[used]),
        )
        weights = _weights(self._distances[used], errors[used], group)
        contrasts = _contrasted(table[used], group, weights)
        sizes = np.sqrt((contrasts**2).mean(axis=0))
        sizes = np.where(sizes > ROUNDING * abs(table).max(axis=0), sizes, np.inf)
        if sizes[-1] == np.inf:  # There is no error to explain.
            return np.zeros(sum(counts))
        ridge = np.diag(np.sqrt(np.repeat([*_RIDGES, 0], [*counts, 1])))
        root: Any = np.linalg.qr(np.vstack([contrasts / sizes, ridge]), mode="r")
        bending = np.where(np.arange(counts[1]) < self._bumps.shape[1], 0.0, -np.inf)
        units = sizes[-1] / sizes[:-1]
        lower = np.append(lower, bending) / np.where(units > 0, units, 1)
        return units * lsq_linear(root[:, :-1], root[:, -1], (lower, np.inf), "bvls").x


def _weights(distances: Array, errors: Array, group: Array) -> Array:
    """One for the nearer half of the labels. Further out they fall as the errors grow."""
    middle = np.median(distances) or distances.mean() or 1.0
    rings = np.searchsorted(middle * _RINGS, distances)
    counts, means = np.bincount(rings), np.bincount(group, errors) / np.bincount(group)
    variances = np.bincount(rings, (errors - means[group]) ** 2) / np.maximum(counts, 1)
    rising = np.maximum.accumulate(variances) + np.finfo(float).tiny
    return np.maximum(rising[0] / rising[rings], 1e-6) / np.maximum(distances / (4 * middle), 1)


def _contrasted(table: Array, group: Array, weights: Array) -> Array:
    """Weighted rows, less the part of their scenario's mean that its random effect explains.

    The variance of that effect comes from the last column, which holds the errors.
    """
    mass, means = np.bincount(group, weights), np.zeros((group.max() + 1, table.shape[1]))
    np.add.at(means, group, weights[:, None] * table)
    means /= mass[:, None]
    within = weights @ (table[:, -1] - means[group, -1]) ** 2 / max(1, len(group) - len(mass))
    between = max(0.0, float(np.var(means[:, -1]) - within * np.mean(1 / mass)))
    share = 1 - 1 / np.sqrt(1 + mass * min(between / (within or np.inf), 1e6))
    return np.sqrt(weights)[:, None] * (table - (share[:, None] * means)[group])


def _hinges(x: Array, units: Array, curved: Array) -> tuple[Array, Array, Array]:
    """Neurons `max(0, x @ directions - knots)`, and `bumps` that mix them into smooth features.

    The curvature along each direction is then a linear spline. A few variables are also paired.
    """
    from scipy.special import ndtr

    axes = list(np.diag(1 / units)[curved]) if curved.sum() <= _MOST_CURVED else []
    if len(axes) <= _MOST_PAIRED:
        axes += [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    directions, places = np.reshape(axes, (-1, len(units))).T, np.linspace(0, 1, _KNOTS)
    shares = ndtr(_KNOT_REACH * (2 * places - 1))
    knots = np.quantile(x @ directions, shares, axis=0).T if axes else np.zeros((0, _KNOTS))
    tents = np.maximum(1 - abs(places[:, None] * (_BUMPS - 1) - np.arange(_BUMPS)), 0)
    bumps = np.reshape(np.gradient(knots, axis=1), (-1, 1)) * np.kron(np.eye(len(axes)), tents)
    return directions.repeat(_KNOTS, axis=1), knots.ravel(), bumps


def _groups(keys: Array) -> Array:
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _least(values: Array, keys: Array) -> Array:
    """For each value, the least among those with the same row of `keys`."""
    group = _groups(keys)
    least = np.full(group.max() + 1, np.inf)
    np.minimum.at(least, group, values)
    return least[group]
