"""Cuts that match every label are trusted somewhat beyond the labels."""

import highspy
import numpy as np
import pytest

import neur2sp_jax as n2


def build(day):
    m = highspy.Highs()
    m.silent()
    order = m.addVariable(ub=300, obj=2, name="order")
    m.addConstr(order + m.addVariable(obj=9, name="rush") >= day["demand"])
    return m


@pytest.mark.filterwarnings("ignore::neur2sp_jax.ExtrapolationWarning")
def test_an_order_may_lie_well_above_every_stored_one():
    demand = np.random.default_rng(0).uniform(20, 100, 200)
    problem = n2.from_builder(build, "order", {"demand": demand}, workers=1)
    surrogate = n2.fit(problem, samples=400, workers=1)
    lowest, highest = surrogate.pool.min(), surrogate.pool.max()
    needed = highest + 0.4 * (highest - lowest)
    assert n2.solve(problem, surrogate, {"demand": [needed]}).x[0] == pytest.approx(needed)
