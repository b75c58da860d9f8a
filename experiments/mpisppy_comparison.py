"""mpi-sppy's progressive hedging (PH) against `solve` with `improve`, on the same Pyomo models.

Both get Gurobi on one core, since mpi-sppy needs MPI for more. PH has persistent solvers and a
rho in proportion to each cost, and after every iteration it tries the rounded mean and one
scenario's decision as incumbents. Each clock starts before the first Pyomo model is built.
Writes mpisppy.csv.
"""

import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, read_rows, record
from experiments.tabular import Table

PH_SECONDS = flags.DEFINE_float("ph_seconds", 50, "PH's time on each model.")
IMPROVE_SECONDS = flags.DEFINE_float("improve_seconds", 25, "Our time on each model.")

MODELS = {"depots": (30, 1.0), "crews": (30, 0.3), "parts": (100, 0.01)}
"""Each model's number of scenarios, and its rho as a multiple of a variable's cost.

Each multiple was the best of three or four, about a factor of three apart, in a short run.
"""

SAME_COST = 1e-6  # Relative. Costs this close count as one, for either method.


def hedge(creator: Callable[[str], Any], names: list[str], rho: float, seconds: float) -> Row:
    """Run PH. Gives its best decision `x`, its cost, and when PH first had that cost."""
    from mpisppy.extensions.coeff_rho import CoeffRho
    from mpisppy.opt.ph import PH

    tried: dict[bytes, tuple[float, float, np.ndarray]] = {}

    class Incumbents(CoeffRho):
        def enditer(self) -> None:
            decisions = np.array([_first_stage(model) for model in ph.local_scenarios.values()])
            for x in (decisions.mean(axis=0), decisions[ph._PHIter % len(names)]):
                x = np.where(integer, np.round(x), x) + 0.0
                if x.tobytes() not in tried:
                    tried[x.tobytes()] = (_cost(ph, x), time.perf_counter() - started, x)

        post_iter0_after_sync = enditer

    options = {
        "solver_name": "gurobi_persistent",
        "iter0_solver_options": {"Threads": 1},
        "iterk_solver_options": {"Threads": 1},
        "PHIterLimit": 10**6,
        "time_limit": seconds,
        "convthresh": 1e-6,
        "defaultPHrho": 1,
        "coeff_rho_options": {"multiplier": rho},
        "linearize_binary_proximal_terms": True,
        "verbose": False,
        "display_progress": False,
    }
    started = time.perf_counter()
    ph = PH(options, names, creator, extensions=Incumbents)
    built = time.perf_counter() - started
    nonants = ph.local_scenarios[names[0]]._mpisppy_node_list[0].nonant_vardata_list
    integer = np.array([variable.is_integer() for variable in nonants])
    ph.ph_main(finalize=False)
    cost, _, x = min(tried.values(), key=lambda trial: trial[0])
    return {
        "x": x,
        "ph_reported": cost,
        "ph_seconds": min(when for value, when, _ in tried.values() if _reaches(value, cost)),
        "ph_build_seconds": built,
        "ph_total_seconds": time.perf_counter() - started,
        "ph_iterations": ph._PHIter,
    }


def _first_stage(model: Any) -> list[float]:
    return [variable.value for variable in model._mpisppy_node_list[0].nonant_vardata_list]


def _cost(ph: Any, x: np.ndarray) -> float:
    """The expected cost of `x`, found as mpi-sppy's own incumbent finders find it."""
    ph._save_nonants()
    hedging = not ph.W_disabled
    if hedging:
        ph.disable_W_and_prox()
    ph._fix_nonants({"ROOT": x})
    ph.solve_loop(solver_options={"Threads": 1})
    cost = float(ph.Eobjective())
    ph._restore_nonants()
    if hedging:
        ph.reenable_W_and_prox()
    return cost


def _reaches(cost: float | None, target: float) -> bool:
    return cost is not None and cost <= target + SAME_COST * abs(target)


def compare(model: str) -> Row:
    """Both methods on one model. Both costs are true costs from our evaluation."""
    from experiments import mpisppy_models

    creator, (count, rho) = getattr(mpisppy_models, model), MODELS[model]
    names = [f"scen{index}" for index in range(count)]
    row = hedge(creator, names, rho, PH_SECONDS.value)
    settings: dict[str, Any] = {"solver": "gurobi", "workers": 1}

    started = time.perf_counter()
    problem = n2.from_mpisppy(creator, names)
    read = time.perf_counter() - started
    solution = n2.solve(problem, None, improve=IMPROVE_SECONDS.value, **settings)
    total = time.perf_counter() - started

    target = n2.evaluate(problem, row.pop("x"), fresh=0, **settings).objective
    reached = [step["seconds"] for step in solution.history if _reaches(step["objective"], target)]
    return row | {
        "scenarios": count,
        "ph_cost": target,
        "reach_seconds": read + min(reached) if reached else None,
        "read_seconds": read,
        "cost": solution.objective,
        "status": solution.status,
        "total_seconds": total,
    }


def mpisppy(folder: Path) -> Table:
    """The table of experiments/README.md."""
    header = ["Model", "Scenarios", "PH's best cost", "PH finds it (s)", "We reach it (s)", "Ratio"]
    table = [[*header, "Ratio without building", "Our final cost"]]
    for row in read_rows(folder / "mpisppy.csv"):
        theirs, ours = row["ph_seconds"], row["reach_seconds"]
        times = ["never", "", ""]
        if ours is not None:
            searching = (theirs - row["ph_build_seconds"]) / (ours - row["read_seconds"])
            times = [f"{ours:.1f}", f"{theirs / ours:.1f}", f"{searching:.1f}"]
        final = f"{row['cost']:,.1f}{', proved' if row['status'] == 'optimal' else ''}"
        problem = [row["model"], str(row["scenarios"])]
        table.append([*problem, f"{row['ph_cost']:,.1f}", f"{theirs:.1f}", *times, final])
    return table


def main(_: Sequence[str]) -> None:
    for model in MODELS:
        record("mpisppy", {"model": model}, functools.partial(compare, model))


if __name__ == "__main__":
    app.run(main)
