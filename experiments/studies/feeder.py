"""Buy reactive power support for a feeder, and then run it under random load and sunshine.

The recourse is the second-order cone relaxation of the branch flow equations, in cvxpy. The network
is Baran and Wu's 33-bus feeder (1989), as in MATPOWER's `case33bw`, in the folder `feeder` of
`NEUR2SP_DATA_DIR`. With nothing bought, no sun and the usual load, its losses are 202.68 kW.
"""

import os
from pathlib import Path

import cvxpy as cp
import numpy as np

import neur2sp_jax as n2

DATA = Path(os.environ.get("NEUR2SP_DATA_DIR", "../shared/data")) / "feeder"

LINES = np.loadtxt(DATA / "branches.csv", delimiter=",", skiprows=1)[:32]  # Line k feeds bus k + 2.
LOADS = np.loadtxt(DATA / "buses.csv", delimiter=",", skiprows=1)[1:, 1:] / 1000  # MW and Mvar.
R, X = LINES[:, 3] / 12.66**2, LINES[:, 4] / 12.66**2
PARENT = (LINES[:, 1, None] == LINES[None, :, 2]).astype(float)
ZONE = np.searchsorted([17, 21, 24], np.arange(32), side="right")
PANELS = 0.5 * np.isin(np.arange(2, 34), (14, 18, 25, 31))


def draw(rng):
    level = rng.lognormal(0, 0.2)
    loads = {f"load_{zone}": level * rng.lognormal(0, 0.15) for zone in range(4)}
    return loads | {"sun": rng.beta(1, 2)}


def operation(support, scenario):
    """One scenario's cost, in kW of losses, and its constraints."""
    load = np.array([scenario[f"load_{zone}"] for zone in range(4)])[ZONE, None] * LOADS
    names = ("active", "reactive", "injected", "voltage")
    active, reactive, injected, voltage = (cp.Variable(32, name=name) for name in names)
    current, sag = (cp.Variable(32, nonneg=True, name=name) for name in ("current", "sag"))
    upstream = PARENT @ voltage + 1 - PARENT.sum(1)
    drop = 2 * (cp.multiply(R, active) + cp.multiply(X, reactive))
    net_load = load[:, 0] - scenario["sun"] * PANELS
    rows = [
        active - cp.multiply(R, current) - PARENT.T @ active == net_load,
        reactive - cp.multiply(X, current) - PARENT.T @ reactive + injected == load[:, 1],
        voltage == upstream - drop + cp.multiply(R**2 + X**2, current),
        cp.SOC(current + upstream, cp.vstack([2 * active, 2 * reactive, current - upstream])),
        cp.abs(injected) <= support,
        voltage + sag >= 0.9**2,
    ]
    return 1000 * R @ current + 500 * cp.sum(sag), rows


def extensive(scenarios):
    """The extensive form of equally likely scenarios, which cvxpy can solve as a reference."""
    support = cp.Variable(32, nonneg=True, name="support")
    costs, rows = zip(*(operation(support, scenario) for scenario in scenarios), strict=True)
    cost = 20 * cp.sum(support) + sum(costs) / len(costs)
    return cp.Problem(cp.Minimize(cost), [support <= 0.5, *(row for own in rows for row in own)])


def build(scenario):
    return extensive([scenario])


def problem():
    return n2.from_builder(build, "support", draw, name="feeder")
