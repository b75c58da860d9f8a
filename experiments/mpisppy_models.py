"""Three Pyomo models in mpi-sppy's style, with synthetic data. Scenario `k` is named `scen<k>`."""

import numpy as np
import pyomo.environ as pyo
from mpisppy.utils import sputils


def depots(name: str) -> pyo.ConcreteModel:
    """Open some of 20 depots now; then ship to 40 towns, or leave demand unmet."""
    fixed, draw = _generators(1, name)
    sites, towns = range(20), range(40)
    freight = 20 * _distances(fixed, len(sites), len(towns))
    capacity, rent = fixed.uniform(60, 180, len(sites)), fixed.uniform(500, 1100, len(sites))
    demand = fixed.uniform(8, 30, len(towns)) * draw.lognormal(0, 0.25)
    demand *= draw.uniform(0.4, 1.6, len(towns))

    m = pyo.ConcreteModel("depots")
    m.open = pyo.Var(sites, within=pyo.Binary)
    m.ship = pyo.Var(sites, towns, within=pyo.NonNegativeReals)
    m.unmet = pyo.Var(towns, within=pyo.NonNegativeReals)
    m.supply = pyo.Constraint(sites, rule=lambda m, i: sum(m.ship[i, :]) <= capacity[i] * m.open[i])
    m.serve = pyo.Constraint(towns, rule=lambda m, j: sum(m.ship[:, j]) + m.unmet[j] >= demand[j])
    later = sum(freight[pair] * m.ship[pair] for pair in m.ship) + 40 * sum(m.unmet[:])
    return _attached(m, m.open, sum(rent[i] * m.open[i] for i in sites), later)


def crews(name: str) -> pyo.ConcreteModel:
    """Station crews at some of 10 bases now; then give each job that arises to one whole crew."""
    fixed, draw = _generators(2, name)
    bases, jobs = range(10), range(30)
    travel = np.round(40 * _distances(fixed, len(bases), len(jobs)))
    hours, wage = fixed.integers(4, 16, len(jobs)), fixed.integers(50, 90, len(bases))
    arises = draw.random(len(jobs)) < draw.uniform(0.3, 0.8)

    m = pyo.ConcreteModel("crews")
    m.staffed = pyo.Var(bases, within=pyo.Binary)
    m.assign = pyo.Var(bases, jobs, within=pyo.Binary)
    m.hire = pyo.Var(jobs, within=pyo.Binary)
    m.shift = pyo.Constraint(
        bases, rule=lambda m, i: sum(hours[j] * m.assign[i, j] for j in jobs) <= 50 * m.staffed[i]
    )
    m.do = pyo.Constraint(jobs, rule=lambda m, j: sum(m.assign[:, j]) + m.hire[j] == int(arises[j]))
    later = sum(travel[pair] * m.assign[pair] for pair in m.assign) + 60 * sum(m.hire[:])
    return _attached(m, m.staffed, sum(wage[i] * m.staffed[i] for i in bases), later)


def parts(name: str) -> pyo.ConcreteModel:
    """Buy 30 parts now; then assemble 25 products to meet demand. Nothing is an integer."""
    fixed, draw = _generators(3, name)
    kinds, products = range(30), range(25)
    uses = fixed.integers(1, 4, (len(kinds), len(products)))
    uses *= fixed.random(uses.shape) < 0.25
    cost = fixed.uniform(2, 10, len(kinds))
    price = cost @ uses * fixed.uniform(1.3, 2.2, len(products))
    demand = fixed.uniform(20, 80, len(products)) * draw.lognormal(0, 0.5, len(products))

    m = pyo.ConcreteModel("parts")
    m.buy = pyo.Var(kinds, bounds=(0, 5000))
    m.make = pyo.Var(products, bounds=lambda _, j: (0, demand[j]))
    m.stock = pyo.Constraint(
        kinds, rule=lambda m, i: sum(uses[i, j] * m.make[j] for j in products) <= m.buy[i]
    )
    later = -sum(price[j] * m.make[j] for j in products)
    return _attached(m, m.buy, sum(cost[i] * m.buy[i] for i in kinds), later)


def _generators(seed: int, name: str) -> tuple[np.random.Generator, np.random.Generator]:
    """One for the data that all scenarios share, and one for this scenario's."""
    return np.random.default_rng(seed), np.random.default_rng([seed, 1 + sputils.extract_num(name)])


def _distances(rng: np.random.Generator, sources: int, sinks: int) -> np.ndarray:
    return np.linalg.norm(rng.random((sources, 1, 2)) - rng.random((sinks, 2)), axis=2)


def _attached(
    m: pyo.ConcreteModel, first: pyo.Var, now: object, later: object
) -> pyo.ConcreteModel:
    m.cost = pyo.Objective(expr=now + later)
    sputils.attach_root_node(m, now, [first])
    m._mpisppy_probability = "uniform"
    return m
