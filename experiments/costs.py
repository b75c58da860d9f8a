"""Where `fit` and `solve` spend their time, and what ten times the usual size costs.

Uses the seed-0 surrogates that `experiments.fast` leaves in --workdir. Writes profile.csv and
tenfold.csv.
"""

import cProfile
import functools
import pstats
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, command, fast_workdir, record

_PROBLEMS = flags.DEFINE_list("problems", ["sslp_10_50", "cflp_25_25"], "Problems to run.")
_PARTS = flags.DEFINE_list("parts", ["profile", "scenarios", "samples"], "What to measure.")

USUAL_SCENARIOS = 100
PROFILED_SAMPLES = {"cflp_25_25": 2000}  # The default takes six minutes on one core.


def profiled(action: Callable[[], object]) -> Row:
    """Seconds under cProfile: in all, inside Gurobi, and in training."""
    with cProfile.Profile() as profile:
        action()
    stats = pstats.Stats(profile)
    times = {(Path(file).name, name): row[2:4] for (file, _, name), row in stats.stats.items()}
    solver = times["gurobi.py", "solve"][0]  # gurobipy's own calls count as their caller's time.
    training = times.get(("training.py", "train"), (0, 0))[1]
    return {"seconds": stats.total_tt, "solver_seconds": solver, "train_seconds": training}


def profile_fit(name: str) -> Row:
    """A fit, all in this process."""
    problem, samples = n2.load_problem(name), PROFILED_SAMPLES.get(name)
    return profiled(lambda: n2.fit(problem, samples=samples, solver="gurobi", workers=1))


def profile_solve(name: str) -> Row:
    """A verified solve, all in this process."""
    problem, surrogate = n2.load_problem(name), fast_workdir(name)
    return profiled(lambda: n2.solve(problem, surrogate, USUAL_SCENARIOS, verify=8, workers=1))


def measure_fit(name: str, samples: int) -> Row:
    """The whole process."""
    with tempfile.TemporaryDirectory() as folder:
        result = command("fit", f"--problem={name}", f"--samples={samples}", f"--workdir={folder}")
    return {"seconds": result["wall"], "peak_gb": result["peak_gb"], "solver": result["solver"]}


def measure_solve(name: str, scenarios: int) -> Row:
    """The whole process, verified."""
    place = f"--workdir={fast_workdir(name)}"
    result = command("solve", place, f"--scenarios={scenarios}", "--verify=8")
    return {"seconds": result["wall"], "peak_gb": result["peak_gb"], "solver": result["solver"]}


def main(_: Sequence[str]) -> None:
    for name in _PROBLEMS.value:
        if "profile" in _PARTS.value:
            for verb, profile in (("fit", profile_fit), ("solve", profile_solve)):
                key = {"problem": name, "command": verb}
                record("profile", key, functools.partial(profile, name))
        if "scenarios" in _PARTS.value:
            for count in (USUAL_SCENARIOS, 10 * USUAL_SCENARIOS):
                key = {"problem": name, "command": "solve", "size": count}
                record("tenfold", key, functools.partial(measure_solve, name, count))
        if "samples" in _PARTS.value:
            key = {"problem": name, "command": "fit", "size": 10 * n2.RECIPES["fast"].samples}
            record("tenfold", key, functools.partial(measure_fit, name, key["size"]))


if __name__ == "__main__":
    app.run(main)
