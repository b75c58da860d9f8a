"""The bakery, from a function that builds one scenario's Pyomo model."""

import numpy as np
import pyomo.environ as pyo

import neur2sp_jax as n2

GOODS = ("bread", "cake")


def build(scenario: dict[str, float]) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("bakery")
    m.bake = pyo.Var(GOODS, within=pyo.NonNegativeReals)
    m.sell = pyo.Var(GOODS, bounds=lambda _, good: (0, scenario[f"{good}_demand"]))
    m.oven = pyo.Constraint(expr=m.bake["bread"] + 3 * m.bake["cake"] <= 400)
    m.shelf = pyo.Constraint(GOODS, rule=lambda m, good: m.sell[good] <= m.bake[good])
    sales, costs = 3 * m.sell["bread"] + 8 * m.sell["cake"], m.bake["bread"] + 2.5 * m.bake["cake"]
    m.profit = pyo.Objective(expr=sales - costs - 150, sense=pyo.maximize)
    return m


def day(rng: np.random.Generator) -> dict[str, float]:
    return {"bread_demand": rng.uniform(100, 260), "cake_demand": rng.uniform(20, 100)}


def bakery() -> n2.TwoStageProblem:
    return n2.from_builder(build, first_stage=["bake"], distribution=day)


if __name__ == "__main__":
    print(f"true profit {n2.extensive(bakery()).objective:.2f}")
