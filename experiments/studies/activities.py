"""A simulator: SimOpt's activity network. Choose 13 mean durations, of which short ones cost more.

A late finish costs too. The best mean cost is 18.049.
"""

import numpy as np

import neur2sp_jax as n2

ARCS = [(1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5)]
ARCS += [(4, 7), (5, 6), (5, 8), (6, 9), (7, 8), (8, 9)]
BOUNDS = {f"mean[{a}]": (0.01, 10.0) for a in range(len(ARCS))}
BEST = (1.03, 1.93, 1.73, 1.14, 2.06, 1.55, 1.32, 1.51, 1.58, 1.57, 1.22, 1.51, 1.28)
OPTIMUM = 18.049


def cost(decision, scenario):
    reached = dict.fromkeys(range(1, 10), 0.0)
    for a, (source, target) in enumerate(ARCS):
        duration = decision[f"mean[{a}]"] * scenario[f"luck[{a}]"]
        reached[target] = max(reached[target], reached[source] + duration)
    return reached[9] + sum(1 / decision[name] for name in BOUNDS)


def draw(rng):
    return {f"luck[{a}]": value for a, value in enumerate(rng.exponential(size=len(ARCS)))}


def problem():
    return n2.from_function(cost, BOUNDS, draw, name="activities")


def true_cost(x):
    """The optimum, plus the mean excess over `BEST` on 500,000 common draws."""
    luck, means = np.random.default_rng(5).exponential(size=(len(ARCS), 500_000)), []
    for point in np.array([x, BEST]):
        reached = np.zeros((10, luck.shape[1]))
        for (source, target), durations in zip(ARCS, point[:, None] * luck, strict=True):
            reached[target] = np.maximum(reached[target], reached[source] + durations)
        means.append(reached[9].mean() + (1 / point).sum())
    return float(OPTIMUM + means[0] - means[1])
