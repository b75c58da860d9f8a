"""What each shortcut in solving recourse problems is worth, on problems where it is active.

A row of `recourse_ablation.csv` is one task on one seed, in one process, with a part left out.
Its `seconds` are CPU time. Its `cost` is a proved optimum, or the mean total cost of some pairs.

The rows marked `second tabu search` are of a part that made no case and was removed, so they cannot
be run again. It packed one problem at a time: before each solver call in the `tight` tasks, and in
place of the batched search in `labels`.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Sequence
from unittest.mock import patch

import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, instances, record
from experiments.real_size import STUDIES
from neur2sp_jax.readers.benchmarks.instances import smps_folder
from neur2sp_jax.recourse import block_diagonal, bunching, oracle
from neur2sp_jax.recourse.cuts import farkas, implied_bounds, separability
from neur2sp_jax.recourse.integer.generalised_assignment import Assignment
from neur2sp_jax.recourse.integer.oracle import IntegerOracle
from neur2sp_jax.recourse.outcomes import Batch
from neur2sp_jax.solvers import SolverOptions

_TASKS = flags.DEFINE_multi_string("task", [], "A task to run, such as `proof`. By default all.")
_SEEDS = flags.DEFINE_integer("seeds", 3, "How many samples of each problem.")

WITHOUT: dict[str, Callable[[], contextlib.AbstractContextManager]] = {
    "nothing": contextlib.nullcontext,
    "bunching": lambda: patch.object(bunching, "_FEWEST_SCENARIOS", np.inf),
    "block-diagonal batches": lambda: patch.multiple(block_diagonal, _LP_ENTRIES=0, _QP_ENTRIES=0),
    "separability": lambda: patch.object(separability, "_LARGEST_SHARE", 0),
    "reachability": lambda: patch.object(implied_bounds, "_MAX_NODES", 0),
    "flow bounds": lambda: patch.object(implied_bounds, "_flow_bounds", lambda *_: np.inf),
    "split Farkas rays": lambda: patch.object(farkas, "_pieces", lambda *_: []),
    "rounded feasibility cuts": lambda: patch.object(
        farkas, "_roundings", lambda a, b, *_: [(a, b)]
    ),
    "tabu search": lambda: patch.object(Assignment, "of", lambda _: None),
}
"""Without the tabu search, an assignment is a MIP like any other."""


def proof(problem: n2.TwoStageProblem, rng: np.random.Generator, count: int) -> Row:
    """The optimum over a sample, or with a `count` of zero over the problem's own scenarios."""
    sample, seed = problem.sample(rng, count) if count else None, int(rng.integers(1000))
    found = n2.solve(problem, None, sample, certify=True, time_limit=8, workers=1, seed=seed)
    return {"status": found.status, "cost": found.objective, "bound": found.lower_bound}


def evaluation(problem: n2.TwoStageProblem, rng: np.random.Generator, count: int) -> Row:
    """The true cost, over a sample, of the decision that is best for three other scenarios."""
    x = n2.extensive(problem, problem.sample(rng, 3), workers=1)
    return {
        "cost": n2.evaluate(problem, x, problem.sample(rng, count), fresh=0, workers=1).objective
    }


def labels(problem: n2.TwoStageProblem, rng: np.random.Generator, count: int) -> Row:
    """Facility location as a default fit labels it, with 30% to 55% of the sites open."""
    size = problem.first.size
    x = [rng.permutation(size) < rng.uniform(0.3, 0.55) * size for _ in range(count)]
    return _pairs(problem, x, problem.sample(rng, count).values, SolverOptions("auto", 0.01, 0.15))


def tight(
    problem: n2.TwoStageProblem, rng: np.random.Generator, count: int, solver: str, work: float
) -> Row:
    """Facility location with more work, where the open capacity is at most 3% above the demand."""
    size, demands, x = problem.first.size, problem.sample(rng, count).values, []
    capacity = -problem.technology.toarray()[size : 2 * size].sum(axis=1)
    while len(x) < count:
        sites = rng.random(size) < 0.5
        if 1 <= capacity @ sites / demands[len(x)].sum() <= 1.03:
            x.append(sites)
    return _pairs(problem, x, demands, SolverOptions(solver, 1e-7, work))


def _pairs(problem: n2.TwoStageProblem, x: list, values: np.ndarray, options: SolverOptions) -> Row:
    batch = Batch(problem.recourse, options, np.array(x, float), values)
    found = IntegerOracle(batch.recourse, options).evaluate(batch)
    now = problem.first_stage_cost(batch.decisions)
    return {"cost": np.mean(now + found.values), "bound": np.mean(now + found.bounds)}


def measure(work: Callable[..., Row], problem: n2.TwoStageProblem, key: Row) -> Row:
    """One task, and its CPU time. It finds no subproblem solved by an earlier one."""
    if work is evaluation:  # A builder's scenarios are built once, and outside the timing.
        work(problem, np.random.default_rng(key["seed"]), key["scenarios"])
    vars(oracle._thread).clear()
    with WITHOUT[key["without"]]():
        started = time.process_time()
        row = work(problem, np.random.default_rng(key["seed"]), key["scenarios"])
        return row | {"seconds": time.process_time() - started}


def dispatch() -> n2.TwoStageProblem:
    """A very small QP: five plants with quadratic costs meet a demand, within capacities."""
    matrix, demand = np.vstack([np.eye(5), np.ones(5)]), [n2.RandomEntry("demand", "rhs", row=5)]
    low, high = np.append(np.full(5, -np.inf), 0), np.append(np.zeros(5), np.inf)
    second = n2.Stage(np.arange(5), matrix, row_lower=low, row_upper=high, hessian=np.ones(5))
    first = n2.Stage(np.ones(5), np.ones((1, 5)), row_lower=20)
    return n2.TwoStageProblem(first, second, -np.eye(6, 5), demand, lambda r: r.uniform(5, 20, 1))


def load(name: str) -> n2.TwoStageProblem:
    """A study, a public instance, or one of the paper's problems."""
    if name == "dispatch":
        return dispatch()
    if (STUDIES / f"{name}.py").exists():
        return n2.load_problem(f"{STUDIES / name}.py:problem")
    if name in instances():
        files = instances()[name]["files"]
        return n2.load_problem(files["problem"], time=files["time"], stoch=files["stoch"])
    hard = smps_folder() / "hard" / f"{name}.cor.gz"
    return n2.load_problem(hard if hard.exists() else name)


_BATCHES, _TABU = "block-diagonal batches", "tabu search"
_NETWORKS = ("flow bounds", "reachability", "split Farkas rays", "rounded feasibility cuts")

TASKS: dict[str, Callable[..., Row]] = {
    "labels": labels,
    "tight": functools.partial(tight, solver="auto", work=0.3),
    "tight, HiGHS": functools.partial(tight, solver="highs", work=0.3),
    "tight, more work": functools.partial(tight, solver="auto", work=2),
    "evaluation": evaluation,
    "proof": proof,
}
PLAN = (
    ("labels", "cflp_25_25", 50, [_TABU]),
    ("labels", "cflp_50_50", 50, []),
    ("tight", "cflp_25_25", 6, [_TABU]),
    ("tight", "cflp_50_50", 3, [_TABU]),
    ("tight, HiGHS", "cflp_25_25", 3, [_TABU]),
    ("tight, more work", "cflp_50_50", 2, []),
    ("evaluation", "lands_lsw", 10_000, ["bunching"]),
    ("evaluation", "endowment", 500, [_BATCHES]),
    ("evaluation", "dispatch", 1000, [_BATCHES]),
    ("proof", "lands_lsw", 10_000, ["bunching"]),
    ("proof", "baa99", 10_000, ["bunching"]),
    ("proof", "lands_lsw", 250, [_BATCHES]),
    ("proof", "sslp_5_25", 200, [_BATCHES]),
    ("proof", "crops", 100, ["separability"]),
    ("proof", "network-10-30-H-01", 0, _NETWORKS),
    ("proof", "network-30-10-L-01", 0, _NETWORKS),
)
"""The task, the problem, how many scenarios, and the parts to leave out in turn."""


def main(_: Sequence[str]) -> None:
    for task, name, count, parts in PLAN:
        if _TASKS.value and task not in _TASKS.value:
            continue
        work, problem = TASKS[task], load(name)
        if work is proof:
            work(problem, np.random.default_rng(0), 3)  # Libraries load outside the timing.
        for seed in range(_SEEDS.value):
            for without in ("nothing", *parts):
                key = {"task": task, "problem": name, "scenarios": count}
                key |= {"seed": seed, "without": without}
                record("recourse_ablation", key, functools.partial(measure, work, problem, key))


if __name__ == "__main__":
    app.run(main)
