"""A simulator with jumps: choose how often to overhaul five machines, which fail more as they age.

A failure gets a minimal repair, so failures follow a Poisson process with the mean
`(age / life) ** shape`. Only a seed is random. The cost a day and its optimum have closed forms.
"""

import numpy as np

import neur2sp_jax as n2

NAMES = ("press", "lathe", "kiln", "pump", "crane")
OVERHAUL, REPAIR = np.array([900, 400, 2500, 150, 1200]), np.array([300, 250, 600, 40, 900])
LIFE, SHAPE = np.array([30, 45, 90, 10, 120]), np.array([2.0, 2.5, 3.0, 1.6, 2.2])


def cost(decision, scenario):
    total = 0.0
    for k, name in enumerate(NAMES):
        rng, failures = np.random.default_rng([scenario["seed"], k]), 0
        wear = rng.exponential()
        while LIFE[k] * wear ** (1 / SHAPE[k]) < decision[name]:
            wear, failures = wear + rng.exponential(), failures + 1
        total += (OVERHAUL[k] + REPAIR[k] * failures) / decision[name]
    return total


def problem():
    bounds = dict.fromkeys(NAMES, (1, 365))
    return n2.from_function(cost, bounds, lambda rng: {"seed": rng.integers(2**32)})


def true_cost(days):
    return float(((OVERHAUL + REPAIR * (days / LIFE) ** SHAPE) / days).sum())


OPTIMUM = true_cost(LIFE * (OVERHAUL / (REPAIR * (SHAPE - 1))) ** (1 / SHAPE))
