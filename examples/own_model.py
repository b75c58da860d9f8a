"""Embeds a fitted surrogate in your own gurobipy model. Loads no JAX.

Usage: python own_model.py SURROGATE, with a surrogate of the bakery in arrays.py.
"""

import sys

import gurobipy as gp
import numpy as np

from neur2sp_jax.embedding import add_surrogate, load_surrogate

surrogate = load_surrogate(sys.argv[1])
scenarios = np.random.default_rng(1).uniform([120, 40], [240, 90], (500, 2))

model = gp.Model()
model.Params.OutputFlag = 0
x = model.addMVar(2, name="bake")
model.addConstr(x[0] + 3 * x[1] <= 350)  # A smaller oven than the surrogate was fitted with.
recourse = add_surrogate(model, surrogate, x, scenarios)
model.setObjective(np.array([-1.0, -2.5]) @ x + recourse.output - 150, gp.GRB.MAXIMIZE)
model.optimize()

recourse.print_stats()
print(f"bake {x.X.round(1)}; predicted profit {model.ObjVal:.2f}; error {recourse.get_error():.3f}")
