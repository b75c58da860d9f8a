"""Small problems with the structure that the engine exploits, and their costs by enumeration."""

import itertools

import numpy as np

import neur2sp_jax as n2
from tests.builders import random_problem, recourse_cost


def design(seed, *, strict=False, maximize=False, integer=False, most=1, scenarios=4):
    """Open some of five arcs, then send two goods. Capacities are big, or tight if `strict`.

    Some balance rows are negated, one arc may earn money, and one cost is random.
    """
    rng, sign = np.random.default_rng(seed), -1 if maximize else 1
    arcs = [(0, 1), (0, 2), (1, 2), (2, 3), (1, 3), (3, 1)]
    incidence = np.array([[(b == n) - (a == n) for a, b in arcs] for n in (1, 2, 3)], float)
    turn = rng.choice([-1.0, 1.0], 6)
    balance = turn[:, None] * np.hstack([np.kron(np.eye(2), incidence), np.eye(6)])
    shared = np.hstack([np.eye(6), np.eye(6), np.zeros((6, 6))])[:5]
    cost, upper = np.append(rng.uniform(1, 4, 12), np.full(6, 25.0)), np.full(18, np.inf)
    upper[12:] = 0 if strict else np.inf
    if seed % 2:
        cost[5], upper[5] = -12, 3
    second = n2.Stage(
        sign * cost,
        np.vstack([balance, shared]),
        row_lower=np.append(np.zeros(6), np.full(5, -np.inf)),
        row_upper=0,
        upper=upper,
        integer=integer,
    )
    random = [n2.RandomEntry(f"need{row}", "rhs", row=row, scale=turn[row]) for row in (1, 2, 5)]
    random.append(n2.RandomEntry("toll", "cost", column=1, scale=sign))
    capacity = rng.uniform(7, 16, 5) / most if strict else rng.uniform(30, 300, 5)
    first = n2.Stage(sign * rng.uniform(5, 30, 5), upper=most, integer=True)
    table = n2.ScenarioSet(rng.integers(1, 6, (scenarios, 4)), rng.dirichlet(np.full(scenarios, 2)))
    technology = np.vstack([np.zeros((6, 5)), -np.diag(capacity)])
    return n2.TwoStageProblem(
        first, second, technology, random, table, maximize=maximize, constant=3
    )


def siting(seed, *, overflow=40.0, integer=True, scenarios=4):
    """Open some of four sites, then assign five clients; a site may overflow at a price."""
    rng = np.random.default_rng(seed)
    load = rng.integers(1, 7, (4, 5))
    capacity = np.hstack([np.repeat(np.eye(4), 5, axis=1) * load.ravel(), -np.eye(4)])
    assigned = np.hstack([np.tile(np.eye(5), 4), np.zeros((5, 4))])
    second = n2.Stage(
        np.append(-rng.uniform(2, 9, 20), np.full(4, overflow)),
        np.vstack([capacity, assigned]),
        row_lower=np.append(np.full(4, -np.inf), np.zeros(5)),
        row_upper=0,
        upper=np.append(np.ones(20), np.full(4, np.inf)),
        integer=(np.arange(24) < 20) & integer,
    )
    random = [n2.RandomEntry(f"present{k}", "rhs", row=4 + k) for k in range(5)]
    first = n2.Stage(rng.uniform(3, 8, 4), upper=1, integer=True)
    technology = np.vstack([-9.5 * np.eye(4), np.zeros((5, 4))])
    return n2.TwoStageProblem(
        first, second, technology, random, 1.0 * (rng.random((scenarios, 5)) < 0.8)
    )


def lots(seed, periods=4):
    """Choose the periods in which to set up; then make, hold stock, or buy at a high price."""
    rng, eye = np.random.default_rng(seed), np.eye(periods)
    balance = np.hstack([eye, np.eye(periods, k=-1) - eye, eye])
    second = n2.Stage(
        np.repeat([1.0, 1.5, 20], periods),
        np.vstack([balance, np.hstack([eye, 0 * eye, 0 * eye])]),
        row_lower=np.repeat([0, -np.inf], periods),
        row_upper=0,
    )
    random = [n2.RandomEntry(f"demand{t}", "rhs", row=t) for t in range(periods)]
    first = n2.Stage(rng.uniform(10, 25, periods), upper=1, integer=True)
    return n2.TwoStageProblem(
        first, second, np.vstack([0 * eye, -1e4 * eye]), random, rng.uniform(2, 9, (3, periods))
    )


FAMILIES = {
    "flows": design,
    "strict": lambda seed: design(seed, strict=True, maximize=True),
    "integer flows": lambda seed: design(seed, strict=True, integer=True),
    "costly overflow": siting,
    "cheap overflow": lambda seed: siting(seed, overflow=0.6, integer=False),
    "lots": lots,
    "every entry": lambda seed: random_problem(seed, "binary", True, maximize=True, scenarios=3),
}


def enumerated(problem):
    """Every integer decision, and its cost in each of the problem's scenarios; infinite if none."""
    first, values = problem.first, problem.own_scenarios().values
    points = np.array(list(itertools.product(*(range(int(top) + 1) for top in first.upper))), float)
    points = points[first.feasible(points)]
    costs = np.array([[recourse_cost(problem, x, row) for row in values] for x in points], float)
    return points, np.where(np.isnan(costs), np.inf, costs)


def risk_value(costs, probabilities, level, weight):
    """Rockafellar and Uryasev's minimum, which is at one of the costs."""
    if np.isinf(costs).any():
        return np.inf
    tail = min(t + probabilities @ np.maximum(costs - t, 0) / (1 - level) for t in costs)
    return (1 - weight) * probabilities @ costs + weight * tail


def least_cost(problem, points, costs, level=0.0, weight=0.0):
    weights = problem.own_scenarios().probabilities
    later = [risk_value(row, weights, level, weight) for row in costs]
    return (points @ problem.first_cost + later).min()
