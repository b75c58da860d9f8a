"""The paper's central claim: an ICNN's LP solves faster than a ReLU network's MIP.

Trains both heads on CFLP as width, depth and problem size grow, and times each embedding in one
gurobipy model of the first stage. Needs the `peer` and `torch` extras. Writes heads.csv.
"""

import functools
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gurobipy as gp
import numpy as np
from absl import app, flags, logging
from gurobi_ml import add_predictor_constr
from sklearn.neural_network import MLPRegressor

import neur2sp_jax as n2
from experiments.common import WORKDIR, Row, record
from experiments.torch_baseline import relu_network
from neur2sp_jax.benchmarks.configurations import paper_configuration
from neur2sp_jax.embedding import add_surrogate
from neur2sp_jax.fitting import training
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.learning.config import Config
from neur2sp_jax.solvers.licence import gurobi_environment
from neur2sp_jax.solvers.model import GUROBI_PRESETS

_PROBLEMS = flags.DEFINE_list("problems", ["cflp_10_10", "cflp_25_25", "cflp_50_50"], "Problems.")
_LIMIT = flags.DEFINE_float("time_limit", 20, "Seconds for each solve.")

SHAPES = ((64, 1), (128, 1), (256, 1), (512, 1), (64, 2), (64, 3))  # Width and depth.
PAPER_SHAPE = (512, 1)
RECIPE = replace(
    n2.RECIPES["paper"], samples=2000, max_set_size=2, label_gap=0.05, label_work=0.1, epochs=200
)
CONFIG = Config(**paper_configuration("cflp_50_50", "relu"))  # Also the best ICNN, and of size 25.
AUTHORS_BIG_M = 1e5
RAW_EPOCHS = {"raw": 200, "long": 5000}  # The second gives about as many updates as the paper.

Embedding = Callable[[gp.Model, n2.Surrogate, Any, n2.ScenarioSet], Any]


@functools.cache
def trained(name: str, head: str, width: int, depth: int) -> n2.Surrogate:
    """An `icnn`, a `relu`, or a ReLU network on raw units, trained briefly (`raw`) or `long`.

    All of a problem's networks learn from the same labels.
    """
    recipe = replace(RECIPE, model="icnn" if head == "icnn" else "relu")
    with open_job(n2.load_problem(name), recipe, Path(WORKDIR.value) / f"heads-{name}") as job:
        config = replace(CONFIG, hidden=width, depth=depth)
        found = training.train_one(job, config)
        surrogate = training.publish(job, found)
    if head not in RAW_EPOCHS:
        return surrogate
    network = relu_network(found.examples, config, RAW_EPOCHS[head])
    return replace(surrogate, network=network, info={})


def ours(model: gp.Model, surrogate: n2.Surrogate, x: Any, scenarios: n2.ScenarioSet) -> Any:
    """This project's builder."""
    return add_surrogate(model, surrogate, x, scenarios).output


def _plain_layers(surrogate: n2.Surrogate, scenarios: n2.ScenarioSet) -> tuple[list, list]:
    """A ReLU head's weights and biases as a function of `x` alone."""
    layers, context = surrogate.network.layers, surrogate.network.contexts(scenarios)[0][0]
    weights = [layers[0].decision, *(layer.hidden for layer in layers[1:])]
    return weights, [context @ layer.context + layer.bias for layer in layers]


def peer(model: gp.Model, surrogate: n2.Surrogate, x: Any, scenarios: n2.ScenarioSet) -> Any:
    """gurobi-machinelearning's embedding of the same ReLU head."""
    regressor = MLPRegressor()
    regressor.coefs_, regressor.intercepts_ = _plain_layers(surrogate, scenarios)
    regressor.n_layers_, regressor.n_outputs_ = len(regressor.coefs_) + 1, 1
    regressor.n_features_in_, regressor.out_activation_ = x.size, "identity"
    return add_predictor_constr(model, regressor, x).output.sum()


def fixed_big_m(model: gp.Model, surrogate: n2.Surrogate, x: Any, scenarios: n2.ScenarioSet) -> Any:
    """A binary for every neuron and one large constant, as in the paper. Neurons are in costs."""
    (inner, outer), (bias, constant) = _plain_layers(surrogate, scenarios)
    scale, width = abs(outer[:, 0]), len(bias)
    above, below, on = model.addMVar(width), model.addMVar(width), model.addMVar(width, vtype="B")
    model.addConstr(above - below == (inner * scale).T @ x + bias * scale)
    model.addConstr(above <= AUTHORS_BIG_M * on)
    model.addConstr(below <= AUTHORS_BIG_M * (1 - on))
    return np.sign(outer[:, 0]) @ above + constant[0]


EMBEDDINGS: dict[str, tuple[str, Embedding]] = {
    "icnn": ("icnn", ours),
    "relu": ("relu", ours),
    "relu_peer": ("relu", peer),
    "relu_big_m": ("relu", fixed_big_m),
    "raw": ("raw", ours),
    "raw_big_m": ("raw", fixed_big_m),
    "long": ("long", ours),
    "long_big_m": ("long", fixed_big_m),
}


def solve_once(
    problem: n2.TwoStageProblem, surrogate: n2.Surrogate, embed: Embedding, preset: str
) -> Row:
    """Build and solve, and compare the model's objective with the network's forward pass."""
    scenarios, cost = problem.test_set(100), problem.first_cost
    with gp.Model(env=gurobi_environment()) as model:
        for key, value in (GUROBI_PRESETS[preset] | {"TimeLimit": _LIMIT.value}).items():
            model.setParam(key, value)
        model.Params.Threads = 1
        x = model.addMVar(len(cost), vtype="B")
        started = time.perf_counter()
        output = embed(model, surrogate, x, scenarios)
        model.update()
        build = time.perf_counter() - started
        model.setObjective(cost @ x + output)
        model.optimize()
        row = {"build_seconds": build, "solve_seconds": model.Runtime, "nodes": model.NodeCount}
        row |= {"solved": model.Status == gp.GRB.OPTIMAL, "binaries": model.NumBinVars - len(cost)}
        if not model.SolCount:
            return row
        predicted = cost @ x.X + surrogate.predict(x.X, scenarios)
        return row | {"predicted": float(predicted), "error": float(abs(model.ObjVal - predicted))}


def measure(name: str, shape: tuple[int, int], embedding: str, preset: str) -> Row:
    """The median of five runs, or one run if it takes over a second."""
    head, embed = EMBEDDINGS[embedding]
    surrogate = trained(name, head, *shape)
    once = functools.partial(solve_once, n2.load_problem(name), surrogate, embed, preset)
    runs = [once()]
    if runs[0]["solve_seconds"] < 1:
        runs += [once() for _ in range(4)]
    times = {key: statistics.median(r[key] for r in runs) for key in runs[0] if "seconds" in key}
    facts = {"solved": int(runs[0]["solved"]), "mae": surrogate.info.get("validation_mae")}
    return runs[0] | times | facts | {"solver": "gurobi", "time_limit": _LIMIT.value}


def main(_: Sequence[str]) -> None:
    logging.set_verbosity(logging.WARNING)  # Orbax logs every step of a save.
    runs = [(shape, each, "default") for shape in SHAPES for each in ("icnn", "relu", "relu_peer")]
    runs += [(PAPER_SHAPE, each, "paper") for each in EMBEDDINGS if each != "relu_peer"]
    for name in _PROBLEMS.value:
        for shape, embedding, preset in runs:
            key = {"problem": name, "width": shape[0], "depth": shape[1]}
            key |= {"embedding": embedding, "parameters": preset}
            record("heads", key, functools.partial(measure, name, shape, embedding, preset))


if __name__ == "__main__":
    app.run(main)
