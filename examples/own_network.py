"""Trains an ICNN on a table of decisions, scenarios and costs, and embeds it in a Gurobi model."""

import gurobipy as gp
import jax
import numpy as np
import optax

from neur2sp_jax.embedding import add_surrogate
from neur2sp_jax.nn import ICNN, DeepSets, export

# Your own table goes here. This one has the staff and the calls of two shifts, and their cost.
rng = np.random.default_rng(0)
staff, calls = rng.uniform(0, 40, (1000, 2)), rng.uniform([100, 50], [300, 150], (1000, 2))
cost = (np.maximum(calls - 8 * staff, 0) ** 2).sum(axis=1) / 10

a, b, c = ((part.mean(axis=0), part.std(axis=0)) for part in (staff, calls, cost))
inputs = (staff - a[0]) / a[1], ((calls - b[0]) / b[1])[:, None]  # Each row is a set of one.
labels = (cost - c[0]) / c[1]

network = ICNN(hidden=(32,), encoder=DeepSets(psi1=(16,), psi2=(8,), linear_path=True))
params = jax.jit(network.init)(jax.random.key(0), *inputs)
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 2000))
state = optimizer.init(params)


@jax.jit
def step(params, state):
    gradient = jax.grad(lambda p: ((network.apply(p, *inputs) - labels) ** 2).mean())(params)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(params, updates), state


for _ in range(2000):
    params, state = step(params, state)
surrogate = export(network, params, staff, calls, decision_scale=a, scenario_scale=b, cost_scale=c)

model = gp.Model()
x = model.addMVar(2, vtype="I")
model.addConstr(x.sum() <= 40)
recourse = add_surrogate(model, surrogate, x, calls)
model.setObjective(20 * x.sum() + recourse.output)
model.optimize()
print(f"Staff {x.X}, at a predicted cost of {model.ObjVal:.0f}.")
