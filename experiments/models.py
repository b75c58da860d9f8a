"""Models from PyPSA and cvxpy, and quadratic costs, against their own libraries' solvers.

Each of `--parts` appends to `models.csv`, and skips the rows that it already holds.
"""

import functools
import multiprocessing
import time
from collections.abc import Callable, Sequence
from typing import Any

import loky
import numpy as np
import psutil
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, record, resident

_PARTS = flags.DEFINE_list(
    "parts",
    ["agreement", "weather", "pypsa", "endowment", "endowment_fit", "commitment"],
    "What to run.",
)
_YEARS = flags.DEFINE_list("years", ["20", "40"], "For `weather`. `pypsa` takes the first.")
_SNAPSHOTS = flags.DEFINE_integer("snapshots", 2920, "In each of those years.")
_METHODS = flags.DEFINE_list("highs_methods", ["ipm", "hipo", "simplex"], "For `pypsa`.")
_LIMIT = flags.DEFINE_float("highs_seconds", None, "For `pypsa`. Default: ten times our time.")
_MANY = flags.DEFINE_integer("many", 5000, "The scenarios of the large `endowment` row.")

NEAR = 1e-4


def apart(job: Callable[..., Row], *arguments: Any) -> Row:
    """A job's row, with the `peak_gb` of a new process and its children."""
    with multiprocessing.get_context("spawn").Manager() as manager:
        row, peak = manager.dict(), 0
        process = multiprocessing.get_context("spawn").Process(
            target=_fill, args=(row, job, arguments)
        )
        process.start()
        parent = psutil.Process(process.pid)
        while process.is_alive():
            peak = max(peak, resident([parent, *parent.children(recursive=True)]))
            process.join(0.25)
        if process.exitcode:
            raise SystemExit(f"{job.__name__}{arguments} failed.")
        return dict(row) | {"peak_gb": peak / 2**30}


def _fill(row: Any, job: Callable[..., Row], arguments: tuple[Any, ...]) -> None:
    row.update(job(*arguments))
    for child in multiprocessing.active_children():  # Idle workers would hold up the exit.
        child.terminate()


def measured(what: str, job: Callable[..., Row], *arguments: Any) -> Row:
    """The row `what`, from a process of its own."""
    return record("models", {"what": what}, functools.partial(apart, job, *arguments))


def ending(solution: n2.Solution, started: float) -> Row:
    """How a search ended, and when its gap first fell to `NEAR`."""
    seconds = time.perf_counter() - started
    near = [
        seconds - solution.seconds["total"] + at["seconds"]
        for at in solution.history
        if None not in (at["objective"], at["bound"])
        and abs(at["objective"] - at["bound"]) <= NEAR * abs(at["objective"])
    ]
    found = {key: getattr(solution, key) for key in ("status", "objective", "gap")}
    times = {"seconds": seconds, "solver_seconds": solution.seconds["total"]}
    return found | times | {"near_seconds": min(near, default=None)}


def agreeing(risk: bool) -> Row:
    """Four short years, with the largest differences from PyPSA's own results."""
    from experiments.studies import weather

    ours, theirs = weather.network(4, 720), weather.network(4, 720)
    for network in (ours, theirs) if risk else ():
        network.set_risk_preference(alpha=0.7, omega=0.5)
    theirs.optimize(log_to_console=False)
    started = time.perf_counter()
    solution = n2.solve(n2.from_pypsa(ours), None, certify=True)
    row = ending(solution, started)
    n2.to_pypsa(solution, ours)

    def error(table: Callable[[Any], Any]) -> float:
        one, other = table(ours), table(theirs)
        return float(one.sub(other, fill_value=0).abs().max() / other.abs().max())

    return row | {
        "reference": theirs.objective,
        "capex_error": error(lambda n: n.statistics.capex()),
        "opex_error": error(lambda n: n.statistics.opex()),
        "price_error": error(lambda n: n.buses_t.marginal_price.mean()),
    }


def capacities(years: int, snapshots: int) -> Row:
    """From the network to its capacities."""
    from experiments.studies import weather

    network = weather.network(years, snapshots)
    started = time.perf_counter()
    return ending(n2.solve(n2.from_pypsa(network), None, certify=True), started)


def optimised(years: int, snapshots: int, method: str, limit: float) -> Row:
    """The same by `network.optimize`, on every core. HiGHS stops at the `limit`."""
    from experiments.studies import weather

    network = weather.network(years, snapshots)
    options = {"solver": method, "time_limit": limit, "threads": loky.cpu_count()}
    started = time.perf_counter()
    _, status = network.optimize(
        solver_options=options | {"run_crossover": "off"}, log_to_console=False
    )
    objective = network.objective if status == "optimal" else None
    return {"status": status, "objective": objective, "seconds": time.perf_counter() - started}


def _calls(count: int) -> list[dict[str, float]]:
    from experiments.studies import endowment

    rng = np.random.default_rng(1)
    return [endowment.draw(rng) for _ in range(count)]


def endowed(count: int) -> Row:
    """From the builder to a proof."""
    from experiments.studies import endowment

    scenarios, started = _calls(count), time.perf_counter()
    return ending(n2.solve(endowment.problem(), None, scenarios, certify=True), started)


def by_clarabel(count: int) -> Row:
    """The whole, written with arrays so that cvxpy compiles it quickly."""
    from experiments.studies import endowment

    scenarios, started = _calls(count), time.perf_counter()
    whole = endowment.stacked(scenarios)
    row = {"objective": float(whole.solve("CLARABEL")), "status": whole.status}
    return row | {
        "seconds": time.perf_counter() - started,
        "solver_seconds": whole.solver_stats.solve_time,
    }


def endowed_at_once() -> Row:
    """A default fit, and the true value of its plain decision on 200 scenarios."""
    from experiments.studies import endowment

    problem, scenarios, started = endowment.problem(), _calls(200), time.perf_counter()
    surrogate = n2.fit(problem)
    seconds, solution = time.perf_counter() - started, n2.solve(problem, surrogate, scenarios)
    return {
        "objective": n2.evaluate(problem, solution, scenarios, fresh=0).objective,
        "reference": float(endowment.stacked(scenarios).solve("CLARABEL")),
        "seconds": solution.seconds["total"],
        "fit_seconds": seconds,
    }


def committed() -> Row:
    """Integer decisions over a quadratic recourse, with no Gurobi solve."""
    from experiments.studies import commitment

    problem, started = commitment.quadratic(), time.perf_counter()
    return ending(n2.solve(problem, None, 50, improve=60, solver="highs"), started)


def main(_: Sequence[str]) -> None:
    parts, years, snapshots = _PARTS.value, list(map(int, _YEARS.value)), _SNAPSHOTS.value
    if "agreement" in parts:
        measured("weather, 4 short years", agreeing, False)
        measured("weather, 4 short years, with CVaR", agreeing, True)
    for count in years if "weather" in parts else ():
        measured(f"weather, {count} years", capacities, count, snapshots)
    for method in _METHODS.value if "pypsa" in parts else ():
        name, size = f"weather, {years[0]} years", (years[0], snapshots)
        limit = _LIMIT.value or 10 * measured(name, capacities, *size)["seconds"]
        measured(f"{name}, by PyPSA with HiGHS's {method}", optimised, *size, method, limit)
    for count in (200, _MANY.value) if "endowment" in parts else ():
        measured(f"endowment, {count:,} scenarios", endowed, count)
        measured(f"endowment, {count:,} scenarios, by Clarabel", by_clarabel, count)
    if "endowment_fit" in parts:
        measured("endowment, 200 scenarios, plain solve after a fit", endowed_at_once)
    if "commitment" in parts:
        measured("quadratic commitment, 50 scenarios, HiGHS for 60 s", committed)


if __name__ == "__main__":
    app.run(main)
