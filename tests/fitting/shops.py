"""One-product problems whose optima are known by hand. They share one compiled network."""

from dataclasses import replace

import numpy as np

import neur2sp_jax as n2

QUICK = replace(n2.RECIPES["fast"], rounds=0, samples=300, configs=1, epochs=3)


def shop(demand, rush=7.0, most_rushed=np.inf, most=200.0, integer=False):
    """Order at 2 a unit, then rush whatever the demand still needs."""
    second = n2.Stage([rush], [[1]], row_lower=0, upper=most_rushed, integer=integer)
    random = [n2.RandomEntry("demand", "rhs", row=0)]
    return n2.TwoStageProblem(n2.Stage([2.0], upper=most), second, [[1]], random, demand)


def fit(problem, workdir=None, recipe=QUICK, **changes):
    return n2.fit(problem, workdir, recipe=replace(recipe, **changes), workers=1)
