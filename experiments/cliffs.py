"""Why a good surrogate can trail on INVP's test grids: cost has cliffs there, unlike on draws.

Prices decisions along the edge where the optima lie, on draws from the distribution and on the
grids. No network is involved. Writes cliffs.csv.
"""

import functools
from collections.abc import Sequence
from statistics import mean

import numpy as np
from absl import app

import neur2sp_jax as n2
from experiments.common import Row, record
from experiments.protocol import Preset, test_sets
from experiments.tabular import percent

_PROBLEMS = ("invp_b_e", "invp_i_e", "invp_i_h")
_SECOND_INVESTMENTS = [tenths / 10 for tenths in range(25, 51)]
_VALIDATION_SEED, _DRAWS = 777, 20_000


def measure(name: str, second: float) -> Row:
    """The cost of the decision (0, `second`) on the draws, and its mean excess on the grids."""
    problem = n2.load_problem(name)
    draws = problem.sample(np.random.default_rng(_VALIDATION_SEED), _DRAWS)
    price = functools.partial(n2.evaluate, problem, np.array([0.0, second]), fresh=0)
    excesses = (
        percent(price(test.scenarios).objective, test.optimum)
        for test in test_sets(name, Preset())
        if test.optimum is not None
    )
    return {"validation_cost": price(draws).objective, "grid_excess": mean(excesses)}


def main(_: Sequence[str]) -> None:
    for name in _PROBLEMS:
        for second in _SECOND_INVESTMENTS:
            key = {"problem": name, "second": second}
            record("cliffs", key, functools.partial(measure, name, second))


if __name__ == "__main__":
    app.run(main)
