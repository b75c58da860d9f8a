"""A recourse that is a function: the quality of default fits, and what a second worker gains.

python -m experiments.functions --parts=activities,overhauls,sleeping
"""

import time

from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, record
from experiments.studies import activities, overhauls

PARTS = flags.DEFINE_list("parts", ["activities", "overhauls", "sleeping"], "What to run.")
WORKERS = flags.DEFINE_integer("workers", None, "Processes. Default: one per core.")
SLEEPING = flags.DEFINE_integer("sleeping_samples", 2000, "The calls of the simulator that sleeps.")


def decided(study, seed: int, samples: int, workers: int | None, problem=None) -> Row:
    """A fit's seconds, and the true objective of a plain `solve` beside the optimum."""
    problem, started = problem or study.problem(), time.perf_counter()
    surrogate = n2.fit(problem, samples=samples, seed=seed, workers=workers)
    row = {"seconds": time.perf_counter() - started, "head": surrogate.info["model"]}
    return row | {"true": study.true_cost(n2.solve(problem, surrogate).x), "best": study.OPTIMUM}


def sleeping(decision, scenario):
    time.sleep(0.05)
    return activities.cost(decision, scenario)


def main(_) -> None:
    for seed in range(5) if "activities" in PARTS.value else ():
        key = {"study": "activities", "samples": 10_000, "seed": seed}
        record("functions", key, lambda s=seed: decided(activities, s, 10_000, WORKERS.value))
    if "overhauls" in PARTS.value:
        key = {"study": "overhauls", "samples": 8000, "seed": 0}
        record("functions", key, lambda: decided(overhauls, 0, 8000, WORKERS.value))
    for workers in (2, 1) if "sleeping" in PARTS.value else ():
        problem = n2.from_function(sleeping, activities.BOUNDS, activities.draw)
        key = {"study": "sleeping", "samples": SLEEPING.value, "seed": 0, "workers": workers}
        settings = activities, 0, SLEEPING.value, workers, problem
        record("functions", key, lambda settings=settings: decided(*settings))


if __name__ == "__main__":
    app.run(main)
