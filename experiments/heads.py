"""The paper's central claim: an ICNN's LP solves faster than a ReLU network's MIP.

Trains both heads on CFLP as width, depth and problem size grow. Each is timed in the paper's plain
formulation, and as `solve` builds it. So are the networks that `experiments.paper` left in
--workdir. Needs the `peer` extra. Writes heads.csv and heads_published.csv.
"""

import functools
import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import gurobipy as gp
from absl import app, flags
from gurobi_ml import add_predictor_constr
from sklearn.neural_network import MLPRegressor

import neur2sp_jax as n2
from experiments.common import WORKDIR, Row, record
from experiments.protocol import PRESETS
from neur2sp_jax.embedding import add_surrogate, formulate
from neur2sp_jax.fitting import training
from neur2sp_jax.fitting.fit import publish
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.learning.config import Config
from neur2sp_jax.readers.benchmarks.configurations import paper_configuration
from neur2sp_jax.solvers.licence import gurobi_environment
from neur2sp_jax.solvers.model import GUROBI_PRESETS

_PROBLEMS = flags.DEFINE_list("problems", ["cflp_10_10", "cflp_25_25", "cflp_50_50"], "Problems.")
_LIMIT = flags.DEFINE_float("time_limit", 10, "Seconds for each solve.")

SHAPES = ((64, 1), (128, 1), (256, 1), (512, 1), (64, 2), (64, 3))  # Width and depth.
RECIPE = replace(
    n2.RECIPES["paper"], samples=2000, max_set_size=2, label_gap=0.05, label_work=0.003, epochs=200
)
CONFIG = Config(**paper_configuration("cflp_50_50", "relu"))  # Also the best ICNN, and of size 25.

Embedding = Callable[[gp.Model, n2.Surrogate, Any, n2.ScenarioSet], Any]


@functools.cache
def trained(name: str, head: str, width: int, depth: int) -> n2.Surrogate:
    """One head of this shape. All of a problem's networks learn from the same labels."""
    recipe = make_recipe(RECIPE, model=head)
    with open_job(n2.load_problem(name), recipe, Path(WORKDIR.value) / f"heads-{name}") as job:
        found = training.train_one(job, replace(CONFIG, hidden=width, depth=depth))
        return publish(job, found)


def ours(model: gp.Model, surrogate: n2.Surrogate, x: Any, scenarios: n2.ScenarioSet) -> Any:
    """This project's builder."""
    return add_surrogate(model, surrogate, x, scenarios).output


def peer(model: gp.Model, surrogate: n2.Surrogate, x: Any, scenarios: n2.ScenarioSet) -> Any:
    """gurobi-machinelearning's embedding of the same ReLU head, as a function of `x` alone."""
    layers, context = surrogate.network.layers, surrogate.network.contexts(scenarios)[0][0]
    regressor = MLPRegressor()
    regressor.coefs_ = [layers[0].decision, *(layer.hidden for layer in layers[1:])]
    regressor.intercepts_ = [context @ layer.context + layer.bias for layer in layers]
    regressor.n_layers_, regressor.n_outputs_ = len(regressor.coefs_) + 1, 1
    regressor.n_features_in_, regressor.out_activation_ = x.size, "identity"
    return add_predictor_constr(model, regressor, x).output.sum()


def solve_plain(
    embed: Embedding, preset: str, problem: n2.TwoStageProblem, surrogate: n2.Surrogate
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
        row = {"seconds": build + model.Runtime}
        row |= {"solved": model.Status == gp.GRB.OPTIMAL, "binaries": model.NumBinVars - len(cost)}
        if not model.SolCount:
            return row
        predicted = cost @ x.X + surrogate.predict(x.X, scenarios)
        return row | {"predicted": float(predicted), "error": float(abs(model.ObjVal - predicted))}


def solve_strong(problem: n2.TwoStageProblem, surrogate: n2.Surrogate) -> Row:
    """`solve`, which also counts the time to build its model."""
    scenarios, first = problem.test_set(100), problem.first
    found = n2.solve(problem, surrogate, scenarios, solver="gurobi", time_limit=_LIMIT.value)
    contexts, bounds = surrogate.network.contexts(scenarios), (first.lower, first.upper)
    added = formulate(surrogate.network, *contexts, *bounds, minimised=True, stage=first)
    return {
        "seconds": found.seconds["solve"],
        "solved": found.status != "time_limit",
        "binaries": int(added.integer.sum()),
        "predicted": found.predicted_objective,
    }


MODELS = {
    "plain": functools.partial(solve_plain, ours, "default"),
    "paper": functools.partial(solve_plain, ours, "paper"),
    "peer": functools.partial(solve_plain, peer, "default"),
    "solve": solve_strong,
}


def measure(name: str, model: str, load: Callable[[], n2.Surrogate]) -> Row:
    """The median of three runs, or one run if it takes over a second."""
    surrogate = load()
    once = functools.partial(MODELS[model], n2.load_problem(name), surrogate)
    runs = [once()]
    if runs[0]["seconds"] < 1:
        runs += [once(), once()]
    return runs[0] | {
        "seconds": statistics.median(run["seconds"] for run in runs),
        "solved": int(runs[0]["solved"]),
        "mae": surrogate.info["validation_mae"],
        "time_limit": _LIMIT.value,
    }


def main(_: Sequence[str]) -> None:
    for name, head in itertools.product(_PROBLEMS.value, ("icnn", "relu")):
        key = {"problem": name, "head": head}
        for (width, depth), model in itertools.product(SHAPES, ("plain", "peer", "solve")):
            if model != "peer" or (head, depth) == ("relu", 1):
                load = functools.partial(trained, name, head, width, depth)
                which = key | {"model": model, "width": width, "depth": depth}
                record("heads", which, functools.partial(measure, name, model, load))
        for seed, model in itertools.product(range(PRESETS["local"].seeds), ("paper", "solve")):
            path = Path(WORKDIR.value) / f"paper-local-{name}" / f"{head}-{seed}.npz"
            load = functools.partial(n2.load_surrogate, path)
            which = key | {"model": model, "seed": seed}
            record("heads_published", which, functools.partial(measure, name, model, load))


if __name__ == "__main__":
    app.run(main)
