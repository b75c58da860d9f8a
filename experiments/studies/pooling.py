"""Neur2SP's pooling problem, for profit: choose a network, and then blend four sources.

The recourse has products of flows and shares, so it is not convex.
"""

import itertools

import gurobipy as gp
import numpy as np
from scipy.stats import norm

import neur2sp_jax as n2

SOURCES = {"A": (120, 6, 3), "B": (300, 15, 1), "C": (135, 9, 2), "D": (110, 8, None)}
"""Each one's fixed cost, unit cost and sulphur. That of D is random."""

MARKETS = {"X": (9, 2.5, 500, 20), "Y": (15, 1.5, 700, 30)}
"""Each one's price, its limit on sulphur, and its penalties on sulphur and on surplus."""

ARCS = {"DX": 150, "CX": 150, "PX": 150, "CY": 200, "PY": 200} | {s + "P": 350 for s in SOURCES}

REFERENCES = {
    5: (278.68, 273.19, 264.30),
    6: (220.25, 220.25, 200.29),
    7: (224.93, 207.77, 206.38),
    8: (223.86, 223.86, 204.41),
    9: (237.72, 222.48, 219.42),
    10: (221.79, 215.25, 202.50),
}
"""By the levels of a `grid`: the best profit that listing the designs found, and those that
Neur2SP's results notebook gives for the extensive form, within three hours, and for its NN-E."""


def build(scenario):
    m = gp.Model("pooling")
    m.ModelSense = gp.GRB.MAXIMIZE
    sulphur = {s: level or scenario["sulphur"] for s, (_, _, level) in SOURCES.items()}
    opening = [-fixed for fixed, _, _ in SOURCES.values()] + [-10] * 3
    node = m.addVars(list("ABCDPXY"), vtype="B", obj=opening, name="node")
    arc = m.addVars(list(ARCS), vtype="B", obj=-10, name="arc")
    m.addConstrs(arc[a] <= node[end] for a in ARCS for end in a)
    m.addConstrs(node[n] <= gp.quicksum(arc[a] for a in ARCS if a[0] == n) for n in "ABCDP")
    flow = m.addVars([a for a in ARCS if a[1] in MARKETS], ub=200, name="flow")
    share = m.addVars(list(SOURCES), ub=1, name="share")
    pooled = m.addVars(list(SOURCES), list(MARKETS), ub=200, name="pooled")
    m.addConstrs(flow[a] <= ARCS[a] * arc[a] for a in flow)
    m.addConstr(share.sum() == node["P"])
    m.addConstrs(pooled.sum(s, "*") <= ARCS[s + "P"] * arc[s + "P"] for s in SOURCES)
    for k, (price, limit, sour, glut) in MARKETS.items():
        m.addConstrs(pooled[s, k] == share[s] * flow["P" + k] for s in SOURCES)
        m.addConstr(pooled.sum("*", k) == flow["P" + k])
        parts = [(s, pooled[s, k]) for s in SOURCES]
        parts += [(s, flow[s + k]) for s in SOURCES if s + k in ARCS]
        for s, part in parts:
            part.Obj = price - SOURCES[s][1]
        excess = m.addVar(obj=-sour, name=f"excess[{k}]")
        surplus = m.addVar(obj=-glut, name=f"surplus[{k}]")
        m.addConstr(gp.quicksum((sulphur[s] - limit) * part for s, part in parts) <= excess)
        m.addConstr(gp.quicksum(part for _, part in parts) <= scenario[f"demand_{k}"] + surplus)
    return m


def draw(rng):
    means = {"sulphur": (2.5, 0.8), "demand_X": (180, 10), "demand_Y": (200, 10)}
    return {name: rng.normal(*normal) for name, normal in means.items()}


def grid(levels):
    """Three deviations to either side of each mean, in equal cells. The ends take the tails."""
    edges = np.linspace(-3, 3, levels + 1)
    masses = np.diff([0, *norm.cdf(edges[1:-1]), 1])
    cells = list(zip((edges[1:] + edges[:-1]) / 2, masses, strict=True))
    return [
        {"sulphur": 2.5 + 0.8 * s, "demand_X": 180 + 10 * x, "demand_Y": 200 + 10 * y}
        | {"probability": p * q * r}
        for (s, p), (x, q), (y, r) in itertools.product(cells, repeat=3)
    ]


def problem():
    return n2.from_builder(build, ["node", "arc"], draw)
