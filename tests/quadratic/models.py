"""Seeded quadratic problems, and their optima from Gurobi's own quadratic solver."""

from dataclasses import dataclass

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2
from neur2sp_jax.solvers.licence import gurobi_environment

FIRST, SECOND, ROWS = 3, 4, 2


@dataclass(frozen=True)
class Case:
    """Odd seeds maximise. `units` are those of the continuous variables, the rows and money."""

    seed: int
    integers: str = ""
    units: tuple[float, float, float] = (1.0, 1.0, 1.0)
    curved: str = "xy"

    @property
    def sign(self):
        return -1 if self.seed % 2 else 1

    def table(self, count=4):
        rng = np.random.default_rng([self.seed, 1])
        return {"need": rng.uniform(2, 9, count), "steep": rng.uniform(0.3, 2, count)}

    def first(self, model, unit=1.0):
        kinds = ["I" if "x" in self.integers and k else "C" for k in range(FIRST)]
        return _variables(model, "x", kinds, [0] * FIRST, [4, 3, np.inf], unit)

    def scenario(self, model, x, need, steep, units=(1.0, 1.0, 1.0)):
        """Adds one scenario's variables and rows, and gives the total cost in it."""
        rng = np.random.default_rng(self.seed)
        kinds = ["I" if "y" in self.integers and k < 2 else "C" for k in range(SECOND)]
        y = _variables(model, "y", kinds, [0, 0, -np.inf, 0], [5, 6, np.inf, np.inf], units[0])
        for row in range(ROWS):
            used = _dot(rng.uniform(0, 1, FIRST), x) + _dot(rng.uniform(0.2, 1, SECOND), y)
            model.addConstr(units[1] * used >= units[1] * need * (1 + row / 3), f"need{row}")
        model.addConstr(units[1] * (y[0] - 2 * x[1]) <= 0, "limit")
        model.addConstr(units[1] * (y[2] + y[3] - x[0]) == units[1], "balance")
        cost = _dot(rng.uniform([-0.5, -0.5, 0.1], [2, 2, 2.6]), x) + _dot(
            rng.uniform(0.5, 4, SECOND), y
        )
        early, late = _dot(rng.normal(size=FIRST), x), _dot(rng.normal(size=SECOND), y)
        if "x" in self.curved:
            cost += 0.3 * early * early + 0.1 * x[2] * x[2]
        if "y" in self.curved:
            cost += 0.2 * late * late + steep * y[2] * y[2] + 0.1 * y[0] * y[0]
        if "c" in self.curved:
            cost += steep * (y[1] - x[1]) * (y[1] - x[1])
        return cost + (0 if "y" in self.curved else 5 * y[3])

    def build(self, scenario):
        model = gp.Model(env=gurobi_environment())
        x = self.first(model, self.units[0])
        cost = self.scenario(model, x, scenario["need"], scenario["steep"], self.units)
        model.setObjective(self.sign * self.units[2] * cost, self.sign)
        return model

    def problem(self):
        return n2.from_builder(self.build, "x", self.table(), workers=1)

    def optimum(self, risk=None, at=None):
        """In the problem's own sense and units, but solved in plain ones."""
        model = gp.Model(env=gurobi_environment())
        model.Params.MIPGap, model.Params.BarQCPConvTol, model.Params.Threads = 1e-9, 1e-9, 1
        x = self.first(model)
        costs = [self.scenario(model, x, *row) for row in zip(*self.table().values(), strict=True)]
        total = gp.quicksum(costs) / len(costs)
        if risk is not None:
            edge, over = model.addVar(lb=-np.inf), model.addVars(len(costs))
            model.addConstrs(over[s] + edge >= costs[s] for s in over)
            tail = edge + over.sum() / len(costs) / (1 - risk.level)
            total = (1 - risk.weight) * total + risk.weight * tail
        model.setObjective(total)
        model.optimize()
        return self.sign * self.units[2] * model.ObjVal


def _variables(model, name, kinds, lower, upper, unit):
    """Each in plain units, as an expression in a variable that may have another."""
    scales = [unit if kind == "C" else 1.0 for kind in kinds]
    return [
        model.addVar(low * scale, high * scale, vtype=kind, name=f"{name}[{k}]") / scale
        for k, (kind, low, high, scale) in enumerate(zip(kinds, lower, upper, scales, strict=True))
    ]


def _dot(numbers, terms):
    return gp.quicksum(float(number) * term for number, term in zip(numbers, terms, strict=True))
