"""Small timings: building, labelling, loading, and solving as the scenario set grows.

Uses the seed-0 surrogates that `experiments.fast` leaves in --workdir. Writes speed.csv and
scaling.csv.
"""

import functools
import statistics
import tempfile
import timeit
import tracemalloc
from collections.abc import Callable, Sequence

import gurobipy as gp
import numpy as np
from absl import app

import neur2sp_jax as n2
from experiments.common import Row, command, fast_workdir, instances, record
from neur2sp_jax.embedding import add_surrogate
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network
from neur2sp_jax.solvers.licence import gurobi_environment

SCALED = ("sslp_10_50", "cflp_50_50")


def median_seconds(action: Callable[[], object], repeats: int = 5) -> float:
    """The median of several runs."""
    return statistics.median(timeit.repeat(action, number=1, repeat=repeats))


def build_seconds() -> float:
    """Encode 100 scenarios and add a 512-neuron, 50-input ICNN to a gurobipy model."""
    draw = np.random.default_rng(0).random
    encoder = Encoder((Dense(draw((50, 64)), draw(64)),), (Dense(draw((64, 8)), draw(8)),))
    layers = tuple(
        HeadLayer(draw((before, width)), draw((50, width)), draw((8, width)), draw(width))
        for before, width in ((0, 512), (512, 1))
    )
    names, scenarios = tuple(map(str, range(50))), draw((100, 50))
    surrogate = n2.Surrogate(Network("icnn", "set", encoder, layers), names, names, "")

    def build() -> None:
        with gp.Model(env=gurobi_environment()) as model:
            add_surrogate(model, surrogate, model.addMVar(50, vtype="B"), scenarios)

    return median_seconds(build, 51)


def label_seconds() -> float:
    """One label of the paper's protocol, over 300 decisions, with one worker."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ("--recipe=paper", "--samples=300", "--workers=1", "--solver=gurobi")
        result = command("generate", "--problem=cflp_10_10", *flags, f"--workdir={folder}")
    return result["seconds"]["label"] / result["recourse_solves"]


def measure_scaling(name: str, count: int) -> Row:
    """`seconds.solve`, and the arrays' peak memory."""
    problem, surrogate = n2.load_problem(name), n2.load_surrogate(fast_workdir(name))
    rng, repeats = np.random.default_rng(count), 1 if count > 10_000 else 5
    sets = [problem.sample(rng, count) for _ in range(repeats)]
    times = [n2.solve(problem, surrogate, scenarios).seconds["solve"] for scenarios in sets]
    tracemalloc.start()
    n2.solve(problem, surrogate, sets[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": statistics.median(times), "slowest": max(times), "peak_mb": peak / 2**20}


def main(_: Sequence[str]) -> None:
    files = instances()["sslp_10_50_2000"]["files"]
    solve = ("solve", f"--workdir={fast_workdir('sslp_10_50')}", f"--scenarios={files['stoch']}")
    timings = {
        "add a 512-neuron, 50-input ICNN to a gurobipy model": build_seconds,
        "one cflp_10_10 label, Gurobi, one core": label_seconds,
        "load sslp_10_50_2000 from SMPS": lambda: median_seconds(lambda: n2.load_problem(**files)),
        "the whole solve process on sslp_10_50_2000": lambda: median_seconds(
            lambda: command(*solve)
        ),
    }
    for what, seconds in timings.items():
        record("speed", {"what": what}, lambda seconds=seconds: {"seconds": seconds()})
    for name in SCALED:
        for count in (100, 2000, 100_000):
            record(
                "scaling",
                {"problem": name, "scenarios": count},
                functools.partial(measure_scaling, name, count),
            )


if __name__ == "__main__":
    app.run(main)
