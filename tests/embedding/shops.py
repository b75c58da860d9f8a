"""Shops that order now and rush in any shortfall, with a network that is exact for them."""

import numpy as np

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.deciding.selection.choice import first_choice
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network
from neur2sp_jax.problem import NEUTRAL
from neur2sp_jax.solvers import SolverOptions

RUSH = 10.0


def shops(first, supply, most_rushed=np.inf, **fields):
    """Shop `i` gets `supply[i] @ x`. Returns the problem and its surrogate."""
    supply = np.array(supply, float)
    count = len(supply)
    second = n2.Stage(np.full(count, RUSH), np.eye(count), row_lower=0, upper=most_rushed)
    random = [n2.RandomEntry(f"d{i}", "rhs", row=i) for i in range(count)]
    problem = n2.TwoStageProblem(first, second, supply, random, lambda rng: rng.random(count))
    names, fingerprint = (problem.first.names, problem.scenario_names), problem.recourse.fingerprint
    return problem, n2.Surrogate(exact_network(supply), *names, fingerprint, **fields)


def exact_network(supply):
    count, size = supply.shape
    same = Dense(np.eye(count), np.zeros(count))
    layers = (
        HeadLayer(np.zeros((0, count)), -supply.T, np.eye(count), np.zeros(count)),
        HeadLayer(
            np.full((count, 1), RUSH), np.zeros((size, 1)), np.zeros((count, 1)), np.zeros(1)
        ),
    )
    return Network("icnn", "scenario", Encoder((same,), (), None), layers)


def choose(problem, surrogate, scenarios, solver="auto", **changes):
    settings = {"risk": NEUTRAL, "domain": True, "pieces": 8, "deadline": NEVER} | changes
    return first_choice(problem, surrogate, scenarios, options=SolverOptions(solver), **settings)


def measure(costs, probabilities, risk):
    """Rockafellar and Uryasev's formula, trying each cost as the threshold."""
    excess = np.maximum(costs[None] - costs[:, None], 0) @ probabilities
    tail = (costs + excess / (1 - risk.level)).min()
    return (1 - risk.weight) * costs @ probabilities + risk.weight * tail
