"""Whether a fit needs both of its strategies: each on problems that the other is chosen for.

A small fit of each kind decides the same fresh scenario sets. Writes strategies.csv.
"""

import functools
import itertools
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, instances, record

_NAMES = flags.DEFINE_list("names", "invp_b_e,cflp_10_10,ssn", "Benchmarks or public instances.")
_SEEDS = flags.DEFINE_list("seeds", "0,1", "The seeds of the fits.")
_RECIPE = replace(n2.RECIPES["fast"], samples=2000, configs=1, steps=6000)
_SEARCHES = {"sampled": 0, "searched": 10}
_TEST_SEED, _SETS, _SCENARIOS = 777, 4, 50


def measure(name: str, strategy: str, seed: int) -> Row:
    """The mean true cost of the instant decisions, and the processor seconds of the fit."""
    public = instances().get(name)
    problem = n2.load_problem(public["files"]["problem"] if public else name)
    recipe, started = replace(_RECIPE, searches=_SEARCHES[strategy]), time.process_time()
    surrogate = n2.fit(problem, recipe=recipe, seed=seed, workers=1)
    seconds, rng, costs = time.process_time() - started, np.random.default_rng(_TEST_SEED), []
    for _ in range(_SETS):
        scenarios = problem.sample(rng, _SCENARIOS)
        plan = n2.solve(problem, surrogate, scenarios, workers=1)
        costs.append(n2.evaluate(problem, plan, scenarios, fresh=0, workers=1).objective)
    excess = surrogate.info["expected_excess"]["mean"]
    return {"cost": float(np.mean(costs)), "expected_excess": excess, "cpu_seconds": seconds}


def main(_: Sequence[str]) -> None:
    warnings.simplefilter("ignore", n2.FitWarning)
    for seed, name, strategy in itertools.product(map(int, _SEEDS.value), _NAMES.value, _SEARCHES):
        key = {"problem": name, "strategy": strategy, "seed": seed}
        record("strategies", key, functools.partial(measure, name, strategy, seed))


if __name__ == "__main__":
    app.run(main)
