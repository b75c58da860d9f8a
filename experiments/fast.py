"""The recipe `fast` with its defaults: fit cost, and quality with and without verifying.

Writes fast_fits.csv and fast_solves.csv, and skips the rows that they already hold.
"""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, command, fast_workdir, file_flags, instances, record
from experiments.protocol import Preset, TestSet, candidates, test_sets
from neur2sp_jax.readers.benchmarks.configurations import PAPER_PROBLEMS

LINEAR = ("20term", "storm", "ssn")
_TESTED = Preset(exceptions={"cflp": {"sizes": 1}, "sslp": {"sets": 0}})
_PROBLEMS = flags.DEFINE_list("problems", [*PAPER_PROBLEMS, *LINEAR], "Problems to run.")
_SEEDS = flags.DEFINE_list("seeds", ["0", "1", "2"], "Seeds to fit with.")
_SOLVE = flags.DEFINE_boolean("solve", True, "Whether to solve the test sets after each fit.")
_SOLVER = flags.DEFINE_enum("solver", "auto", ["auto", "gurobi", "highs"], "The solver.")


def measure_fit(name: str, seed: int, workdir: Path) -> Row:
    """Fit through the command, so that start-up and all workers' memory count."""
    problem = file_flags(instances()[name]) if name in LINEAR else [f"--problem={name}"]
    result = command(
        "fit", *problem, f"--workdir={workdir}", f"--seed={seed}", f"--solver={_SOLVER.value}"
    )
    return {
        "seconds": max(result["wall"], result["seconds"]["total"]),
        **{f"{stage}_seconds": result["seconds"][stage] for stage in ("sample", "label", "train")},
        **{key: result[key] for key in ("peak_gb", "recourse_solves", "validation_mae", "domain")},
    }


def measure_solve(problem: n2.TwoStageProblem, workdir: Path, test: TestSet) -> Row:
    """Solve one test set, verified."""
    verify = candidates(problem.name)
    solution = n2.solve(problem, workdir, test.scenarios, verify=verify, solver=_SOLVER.value)
    first = solution.candidates[0]
    return {
        "reference": test.optimum,
        "predicted": first["predicted_objective"],
        "unverified": first["objective"],
        "verified": solution.objective,
        "unproven": solution.unproven,
        "solve_seconds": solution.seconds["solve"],
        "verify_seconds": solution.seconds["verify"],
    }


def measure_linear(problem: n2.TwoStageProblem, workdir: Path, size: int) -> Row:
    """Decide on `size` scenarios, and by the extensive form on 50; judge both on 1,000 others."""
    given = problem.test_set(size)
    solution = n2.solve(problem, workdir, given, verify=8, solver=_SOLVER.value)
    baseline = n2.extensive(problem, given.subset(np.arange(50)), solver=_SOLVER.value)
    decisions = {
        "reference": baseline.x,
        "unverified": solution.candidates[0]["x"],
        "verified": solution.x,
    }
    judged = {
        key: n2.evaluate(problem, x, "1000:1", fresh=0).objective for key, x in decisions.items()
    }
    times = {f"{stage}_seconds": solution.seconds[stage] for stage in ("solve", "verify")}
    return judged | times | {"reference_seconds": baseline.seconds["extensive"]}


def main(_: Sequence[str]) -> None:
    for seed in map(int, _SEEDS.value):
        for name in _PROBLEMS.value:
            key = {"problem": name, "solver": _SOLVER.value, "seed": seed}
            workdir = fast_workdir(name, _SOLVER.value, seed)
            record("fast_fits", key, functools.partial(measure_fit, name, seed, workdir))
            if not _SOLVE.value:
                continue
            if name in LINEAR:
                problem = n2.load_problem(**instances()[name]["files"])
                runs = {
                    f"{n}:0": functools.partial(measure_linear, problem, workdir, n)
                    for n in (1000, 50)
                }
            else:
                solve = functools.partial(measure_solve, n2.load_problem(name), workdir)
                tests = test_sets(name, _TESTED.of(name))
                runs = {test.label: functools.partial(solve, test) for test in tests}
            for label, measure in runs.items():
                record("fast_solves", key | {"scenarios": label}, measure)


if __name__ == "__main__":
    app.run(main)
