"""A recourse with cones, and one with products: default fits against the best known values.

python -m experiments.nonlinear --parts=feeder,pooling
"""

import functools
import statistics
import time
import timeit
from pathlib import Path

import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import WORKDIR, Row, record

PARTS = flags.DEFINE_list("parts", ["feeder", "pooling"], "What to run.")
WORKERS = flags.DEFINE_integer("workers", None, "Processes. Default: one per core.")
SEED = flags.DEFINE_integer("seed", 0, "The seed of the fits.")


def fitted(name: str, problem: n2.TwoStageProblem) -> n2.Surrogate:
    """The default fit, whose first run is recorded."""
    folder = Path(WORKDIR.value) / f"nonlinear-{name}-{SEED.value}"
    fit = functools.partial(n2.fit, problem, folder, seed=SEED.value, workers=WORKERS.value)

    def measured() -> Row:
        started, head = time.perf_counter(), fit().network.kind
        return {"seconds": time.perf_counter() - started, "head": head}

    record("nonlinear_fits", {"problem": name, "seed": SEED.value}, measured)
    return fit()


def decided(
    problem: n2.TwoStageProblem, surrogate: n2.Surrogate, table: list[Row], **effort: float
) -> Row:
    """The true objective and the seconds of one `solve`, or the median of several plain ones."""
    scenarios = problem.read(table)
    solve = functools.partial(n2.solve, problem, surrogate, scenarios, workers=WORKERS.value)
    started, found = time.perf_counter(), solve(**effort)
    seconds = time.perf_counter() - started
    if not effort:
        seconds = statistics.median(timeit.repeat(solve, number=1, repeat=5))
        found = n2.evaluate(problem, found, scenarios, fresh=0, workers=WORKERS.value)
    return {"objective": found.objective, "seconds": seconds}


def run_feeder() -> None:
    """On 100 draws, beside Clarabel on cvxpy's extensive form."""
    from experiments.studies import feeder

    def by_clarabel() -> Row:
        started, cost = time.perf_counter(), feeder.extensive(table).solve(solver="CLARABEL")
        return {"objective": float(cost), "seconds": time.perf_counter() - started}

    rng, problem = np.random.default_rng(0), feeder.problem()
    table, surrogate = [feeder.draw(rng) for _ in range(100)], fitted("feeder", problem)
    key = {"problem": "feeder", "seed": SEED.value, "scenarios": len(table)}
    record("nonlinear", key | {"method": "extensive"}, by_clarabel)
    for method, effort in {"plain": {}, "improve": {"improve": 60}}.items():
        measured = functools.partial(decided, problem, surrogate, table, **effort)
        record("nonlinear", key | {"method": method}, measured)


def run_pooling() -> None:
    """On Neur2SP's six grids."""
    from experiments.studies import pooling

    problem = pooling.problem()
    surrogate = fitted("pooling", problem)
    for table in map(pooling.grid, pooling.REFERENCES):
        key = {"problem": "pooling", "seed": SEED.value, "scenarios": len(table)}
        for method, effort in {"plain": {}, "verify": {"verify": 8}}.items():
            measured = functools.partial(decided, problem, surrogate, table, **effort)
            record("nonlinear", key | {"method": method}, measured)


def main(_: list[str]) -> None:
    for part in PARTS.value:
        {"feeder": run_feeder, "pooling": run_pooling}[part]()


if __name__ == "__main__":
    app.run(main)
