"""A box, a hull or a trust region around one network, by the true cost of its decisions.

A fit tries a hull only for a small continuous first stage over integer recourse, so those are the
problems. The trust regions have the hull's points as their members. Writes domains.csv.
"""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from statistics import mean
from unittest import mock

import numpy as np
from absl import app

import neur2sp_jax as n2
from experiments.common import Row, record
from neur2sp_jax.embedding.formulations.trust_region import trust_region
from neur2sp_jax.fitting.strategies.sampled import Sampled

_SEEDS, _SAMPLES, _SETS, _SCENARIOS = 3, 2000, 4, 50
_CAUTIONS = (0.03, 0.3, 5.0)


def vans(shops: int) -> n2.TwoStageProblem:
    """Each shop orders now, and covers a shortfall by vans that hold five units."""
    rng = np.random.default_rng(0)
    usual, first = rng.uniform(10, 30, shops), n2.Stage(rng.uniform(1, 3, shops), upper=80)
    second = n2.Stage(rng.uniform(20, 40, shops), 5 * np.eye(shops), row_lower=0, integer=True)
    random = [n2.RandomEntry(f"demand_{shop}", "rhs", row=shop) for shop in range(shops)]

    def draw(rng: np.random.Generator) -> np.ndarray:
        return usual * rng.lognormal(0, 0.2) * rng.lognormal(0, 0.2, shops)

    return n2.TwoStageProblem(first, second, np.eye(shops), random, draw)


def measure(problem: n2.TwoStageProblem, seed: int) -> Row:
    """The domain that the fit chose, and the mean true cost on fresh sets under each domain."""
    with mock.patch.object(Sampled, "bounded", autospec=True, side_effect=Sampled.bounded) as spy:
        chosen = n2.fit(problem, samples=_SAMPLES, configs=1, seed=seed, workers=1).domain
    box, hull = (one.surrogate(problem) for one in Sampled.bounded(*spy.call_args.args))
    sets = [problem.sample(np.random.default_rng([1, k]), _SCENARIOS) for k in range(_SETS)]
    pool, cost = hull.domain.points, problem.first_cost
    size = abs(pool.mean(axis=0)) @ abs(cost) + abs(box.predict(pool.mean(axis=0), sets[0]))
    ways = {"box": box, "hull": hull}
    for caution in _CAUTIONS:
        near = trust_region(box.domain, pool, problem.first, cost, box.network.reads, size, caution)
        ways[f"trust_{caution:g}"] = replace(box, domain=near, pool=pool)

    def true_cost(surrogate: n2.Surrogate, scenarios: n2.ScenarioSet) -> float:
        plan = n2.solve(problem, surrogate, scenarios)
        return n2.evaluate(problem, plan, scenarios, fresh=0, workers=1).objective

    costs = {way: mean(true_cost(one, each) for each in sets) for way, one in ways.items()}
    return {"chosen": chosen.kind if chosen else "box"} | costs


def main(_: Sequence[str]) -> None:
    warnings.simplefilter("ignore")
    problems = {f"vans_{shops}": vans(shops) for shops in (6, 16)}
    problems |= {name: n2.load_problem(name) for name in ("invp_b_e", "invp_i_h")}
    for name, problem in problems.items():
        for seed in range(_SEEDS):
            key = {"problem": name, "seed": seed}
            record("domains", key, functools.partial(measure, problem, seed))


if __name__ == "__main__":
    app.run(main)
