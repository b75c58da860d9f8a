"""Five depots stock up before 12 shops' demand is known, but after five features are.

Two of the features are noise. `outcomes` is the true conditional distribution, which a user would
not have. It gives the best possible policy.
"""

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2

KNOWN = ["warmth", "promotion", "weekend", "noise_1", "noise_2"]
_rng = np.random.default_rng(41)
_DEPOTS, _SHOPS = _rng.random((5, 2)), _rng.random((12, 2))
_FREIGHT = 14 * np.linalg.norm(_DEPOTS[:, None] - _SHOPS, axis=2)
_BASE, _WARM, _WEEKEND = (_rng.uniform(*ends, 12) for ends in ((30, 80), (-0.2, 0.5), (-0.4, 0.5)))


def build(day):
    m = gp.Model("shipment")
    stock, rush = m.addVars(5, ub=2000, obj=5, name="stock"), m.addVars(5, obj=30, name="rush")
    sent = m.addVars(5, 12, obj=_FREIGHT.ravel(), name="sent")
    m.addConstrs(sent.sum(d, "*") <= stock[d] + rush[d] for d in range(5))
    m.addConstrs(sent.sum("*", s) >= day[f"demand_{s}"] for s in range(12))
    return m


def outcomes(known, rng, count):
    """`count` draws of demand, given what is known. A promotion also widens the spread."""
    lift = 0.4 * known["promotion"] * (known["warmth"] > 0)
    level = _BASE * np.exp(_WARM * known["warmth"] + _WEEKEND * known["weekend"] + lift)
    shock = (0.08 + 0.15 * known["promotion"]) * rng.normal(size=(count, 1))
    rows = level * np.exp(shock + 0.15 * rng.normal(size=(count, 12)))
    return [{f"demand_{s}": value for s, value in enumerate(row)} for row in rows.tolist()]


def history(days=1000, seed=0):
    """A row a day: what was known, and what then happened."""
    rng, rows = np.random.default_rng(seed), []
    for day in range(days):
        features = [rng.normal(), float(rng.random() < 0.25), float(day % 7 >= 5)]
        known = dict(zip(KNOWN, [*features, *rng.normal(size=2).tolist()], strict=True))
        rows.append(known | outcomes(known, rng, 1)[0])
    return rows


def problem(known=KNOWN):
    """With 1,000 days of history, and only the features `known`."""
    rows = [{k: v for k, v in day.items() if k in known or k not in KNOWN} for day in history()]
    return n2.from_builder(build, "stock", rows, known=known, check="sample")
