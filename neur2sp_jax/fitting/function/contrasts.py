"""What calls on common scenarios show: a better output layer, outliers, and a lack of convexity."""

import itertools
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.tolerances import CANCELLATION
from neur2sp_jax.embedding.surrogate.network import HeadLayer, Network
from neur2sp_jax.learning.examples import Examples

_FENCE, _USUAL = 3.0, 0.9  # A decision is hopeless at so many times this quantile of the excesses.
_RINGS = 2.0 ** np.arange(8)  # Squared distances from the good decisions, over their median.
_RIDGE = 3.0  # As so many labels that agree with the network.
_KNOTS, _MOST_CURVED, _MOST_PAIRED = 12, 24, 4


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
    """For each call midway between its two neighbours, whether its cost is above their mean."""
    (before, middle, after), units = _triples(decisions), decisions.std(axis=0)
    midway = (abs(before + after - 2 * middle) <= 1e-9 * units).all(axis=1)
    midway &= (before != after).any(axis=1) & (scenarios[:-2] == scenarios[2:]).all(axis=1)
    before, middle, after = (part[midway] for part in _triples(values))
    return middle - (before + after) / 2 > CANCELLATION * (abs(before) + abs(after))


def refitted(network: Network, examples: Examples, landmarks: Array, curved: Array) -> Network:
    """The network with the output layer that generalised least squares gives.

    Each scenario has a random effect, so whatever the network cannot tell from a scenario, as from
    a seed, cancels between the decisions that share it. Labels count most near the `landmarks`. An
    ICNN also gains neurons that can bend it along each of the variables `curved`.
    """
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import lsq_linear
    from scipy.spatial.distance import cdist

    contexts = network.encoder.encode_each(examples.scenarios)
    errors = examples.labels - network.head(examples.decisions, contexts)
    used = ~examples.validation & (~examples.censored | (errors > 0))
    x, contexts, errors = examples.decisions[used], contexts[used], errors[used]
    *layers, last = network.layers
    z, convex, reads = np.zeros(0), network.kind == "icnn", network.reads
    for layer in layers:
        z = np.maximum(
            z @ layer.hidden + x @ layer.decision + contexts @ layer.context + layer.bias, 0
        )
    units = np.where(reads & (np.ptp(x, axis=0) > 0), x.std(axis=0), np.inf)
    bent = curved & np.isfinite(units) & convex & (len(layers) == 1)
    directions, knots, bumps = _hinges(x, units, np.flatnonzero(bent))
    bends = np.maximum(x @ directions - knots, 0) @ bumps
    features = np.hstack([z, bends, (x - x.mean(axis=0)) * reads, contexts, np.ones((len(x), 1))])
    distances = cdist(x / units, landmarks / units, "sqeuclidean").min(axis=1)
    group = _groups(examples.scenarios[used])
    table = _contrasted(
        np.column_stack([features, errors]), group, _weights(distances, errors, group)
    )
    sizes = np.sqrt((table[:, :-1] ** 2).mean(axis=0))
    sizes = np.where(sizes > 1e-9 * abs(features).max(axis=0), sizes, np.inf)
    design, ends = table[:, :-1] / sizes, np.cumsum([z.shape[1], bumps.shape[1], x.shape[1]])
    root = cholesky(design.T @ design + _RIDGE * np.eye(len(sizes)))
    scale = float(np.sqrt((table[:, -1] ** 2).mean())) or 1.0
    lower = np.full(len(sizes), -np.inf)
    if convex:  # No weight of a neuron may end below zero.
        lower[: ends[1]] = 0.0
        lower[: ends[0]] = -last.hidden[:, 0] * np.nan_to_num(sizes[: ends[0]], posinf=0) / scale
    target = solve_triangular(root, design.T @ table[:, -1] / scale, trans="T")
    change = lsq_linear(root, target, (lower, np.inf), "bvls").x * scale / sizes
    hidden, bending, decision, rest = np.split(change[:, None], ends)
    hidden, added = last.hidden + hidden, bumps @ bending
    kept, top = added[:, 0] > 0, layers[-1]
    layers[-1] = HeadLayer(
        np.pad(top.hidden, ((0, 0), (0, kept.sum()))),
        np.hstack([top.decision, directions[:, kept]]),
        np.pad(top.context, ((0, 0), (0, kept.sum()))),
        np.append(top.bias, -knots[kept]),
    )
    last = HeadLayer(
        np.vstack([np.maximum(hidden, 0) if convex else hidden, added[kept]]),
        last.decision + decision,
        last.context + rest[:-1],
        last.bias + rest[-1] - x.mean(axis=0) @ decision,
    )
    return replace(network, layers=(*layers, last))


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


def _hinges(x: Array, units: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Neurons `max(0, x @ directions - knots)`, and `bumps` that mix them into smooth features.

    Each direction has three features, whose curvatures are the Bernstein polynomials of degree two.
    """
    axes = list((np.eye(len(units)) / units)[columns]) if len(columns) <= _MOST_CURVED else []
    if len(axes) <= _MOST_PAIRED:
        axes += [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    directions, t = np.reshape(axes, (-1, len(units))).T, (np.arange(_KNOTS) + 0.5) / _KNOTS
    knots = np.quantile(x @ directions, t, axis=0).T.ravel() if axes else np.zeros(0)
    widths = np.gradient(knots.reshape(-1, _KNOTS), axis=1).reshape(-1, 1)
    bumps = np.kron(np.eye(len(axes)), np.column_stack([t**2, 2 * t * (1 - t), (1 - t) ** 2]))
    return directions.repeat(_KNOTS, axis=1), knots, widths * bumps


def _groups(keys: Array) -> Array:
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _least(values: Array, keys: Array) -> Array:
    """For each value, the least among those with the same row of `keys`."""
    group = _groups(keys)
    least = np.full(group.max() + 1, np.inf)
    np.minimum.at(least, group, values)
    return least[group]


def _triples(values: Array) -> tuple[Array, Array, Array]:
    return values[:-2], values[1:-1], values[2:]
