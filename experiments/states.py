"""The cost-to-go: policies from default fits, against optima and against SDDP.

python -m experiments.states --parts=lost_sales,seeds,reservoir,hydro,sddp,day_ahead,smoothing,speed
"""

import functools
import itertools
import statistics
import threading
import time
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import WORKDIR, Row, record, resident
from experiments.studies import lost_sales, smoothing
from neur2sp_jax.recourse.statistics import dependent_total

PARTS = flags.DEFINE_list("parts", ["lost_sales", "seeds", "reservoir", "hydro"], "What to run.")
WORKERS = flags.DEFINE_integer("workers", None, "Processes. Default: one per core.")
SDDP_SECONDS = flags.DEFINE_float("sddp_seconds", 160, "How long SDDP trains, on one core.")
DAYS = flags.DEFINE_integer("days", 14, "How many days of `day_ahead` to replay.")


def fitted(name: str, problem: n2.TwoStageProblem, seed: int = 0) -> n2.Surrogate:
    """The default fit."""
    folder = Path(WORKDIR.value) / f"states-{name.replace(' ', '-')}-{seed}"
    return n2.fit(problem, folder, seed=seed, workers=WORKERS.value)


def replay(
    name: str, problem: n2.TwoStageProblem, seed: int, **runs: tuple[Callable, float]
) -> None:
    """Record each run's cost, as its function finds it from plain `solve`, beside its reference."""

    def measured(cost: Callable, reference: float) -> Row:
        surrogate = fitted(name, problem, seed)
        found = cost(lambda known: n2.solve(problem, surrogate, known=known))
        return {"cost": found, "reference": reference}

    for run, arguments in runs.items():
        key = {"problem": name, "seed": seed, "run": run}
        record("states", key, functools.partial(measured, *arguments))


def timed(problem: n2.TwoStageProblem, build: Callable, day: Row) -> Row:
    """A fresh fit with its memory, and the median `solve` and build on states near `day`'s."""
    done, peaks, me = threading.Event(), [0], psutil.Process()

    def watch() -> None:
        while not done.wait(0.5):
            peaks.append(resident([me, *me.children(recursive=True)]))

    def milliseconds(call: Callable) -> float:
        name = next(iter(problem.state))
        days = [day | {name: day[name] + k / 50} for k in range(100)]
        return 1000 * statistics.median(
            timeit.timeit(functools.partial(call, d), number=1) for d in days
        )

    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    surrogate = n2.fit(problem, workers=WORKERS.value)
    found = {"seconds": time.perf_counter() - started, "peak_gb": max(peaks) / 2**30}
    done.set()
    found |= {"solve_ms": milliseconds(lambda known: n2.solve(problem, surrogate, known=known))}
    return found | {"build_ms": milliseconds(build), "solves": surrogate.info["period_solves"]}


def run_speed() -> None:
    """The largest case of each study."""
    from experiments.studies import hydro, reservoir

    stocked = dict.fromkeys([*lost_sales.carried(4), "demand"], 5.0)
    wet = {"storage": 900.0, "inflow": 30.0, "last_inflow": 30.0, "last_rain": 1.0, "month": 3}
    month = hydro.months(1, False)[0] | dict(zip(hydro.STATE, hydro.START, strict=True))
    for name, *case in (
        (
            "lost_sales 4 39",
            lost_sales.problem(4, 39),
            functools.partial(lost_sales.build, 4, 39),
            stocked,
        ),
        ("reservoir 2500", reservoir.problem(2500), functools.partial(reservoir.build, 2500), wet),
        ("hydro independent", hydro.problem(False), hydro.build, month),
    ):
        record("states_speed", {"problem": name}, functools.partial(timed, *case))


def run_lost_sales(lead: int, penalty: int, seed: int = 0) -> None:
    def cost(decide: Callable) -> float:
        return lost_sales.mean_cost(lambda known: decide(known).x[0], lead, penalty)

    problem, optimum = lost_sales.problem(lead, penalty), lost_sales.OPTIMA[penalty][lead - 1]
    replay(f"lost_sales {lead} {penalty}", problem, seed, later=(cost, optimum))


def run_smoothing() -> None:
    def cost(decide: Callable) -> float:
        return smoothing.mean_cost(lambda known: decide(known).decision()["rate"])

    replay(
        "smoothing", smoothing.problem(), 0, later=(cost, smoothing.mean_cost(smoothing.optimal))
    )


def run_reservoir() -> None:
    from experiments.studies import reservoir  # It reads public data.

    def cost(capacity: int, decide: Callable) -> float:
        return reservoir.replayed(lambda known: decide(known).x, capacity)

    for capacity, (_, reference) in reservoir.REFERENCES.items():
        later = functools.partial(cost, capacity), reference
        replay(f"reservoir {capacity}", reservoir.problem(capacity), 0, later=later)


def run_hydro() -> None:
    from experiments.studies import hydro

    def cost(seed: int, persistent: bool, decide: Callable) -> float:
        def kept(known: Row) -> np.ndarray:
            values = decide(known).decision()
            return np.array([values[name] for name in hydro.STATE.values()])

        return hydro.replayed(kept, seed, persistent)

    for persistent in (False, True):
        runs = {
            f"seed_{seed}": (functools.partial(cost, seed, persistent), reference)
            for (seed, own), reference in hydro.REFERENCES.items()
            if own == persistent
        }
        name = f"hydro {'persistent' if persistent else 'independent'}"
        replay(name, hydro.problem(persistent), 0, **runs)


def run_sddp() -> None:
    from experiments.sddp import Sddp
    from experiments.studies import hydro

    @functools.cache
    def trained() -> Sddp:
        sddp = Sddp(hydro.months(0, False))
        sddp.train(SDDP_SECONDS.value)
        return sddp

    def measured(seed: int, persistent: bool) -> Row:
        found = {"cost": hydro.replayed(trained().decide, seed, persistent)}
        return found | {"seconds": SDDP_SECONDS.value, "cuts": trained().cuts}

    for seed, persistent in hydro.REFERENCES:
        name = f"hydro {'persistent' if persistent else 'independent'}"
        key = {"problem": name, "run": f"seed_{seed}"}
        record("states_sddp", key, functools.partial(measured, seed, persistent))


def run_day_ahead() -> None:
    """Against the backtest's own myopic policy, and against that of a fit without the state."""
    from experiments.studies import day_ahead

    later, workers = day_ahead.history()[day_ahead.PAST_DAYS :][: DAYS.value], WORKERS.value

    def measured() -> Row:
        problem, plain = day_ahead.problem(day_ahead.STATE), day_ahead.problem()
        folder = Path(WORKDIR.value) / "daily-day_ahead"
        ours = n2.backtest(
            problem, fitted("day_ahead", problem), later, workers=workers, workdir=folder / "state"
        )
        theirs = n2.backtest(
            plain,
            n2.fit(plain, folder, workers=workers),
            later,
            carry=day_ahead.carry,
            workers=workers,
        )
        differences = theirs.to_frame()["decision"] - ours.to_frame()["decision"]
        savings = {"myopic": ours.savings["myopic"], "fitted": dependent_total(differences.values)}
        ends = {f"{k}_{end}": v for k, saving in savings.items() for end, v in saving.items()}
        return {
            "days": ours.compared_days,
            **ours.totals,
            "fitted": theirs.totals["decision"],
            **ends,
        }

    record("states_backtest", {"problem": "day_ahead"}, measured)


def main(_: list[str]) -> None:
    warnings.simplefilter("ignore", n2.ExtrapolationWarning)
    cases = itertools.product((4, 3, 2, 1), lost_sales.OPTIMA)
    parts: dict[str, Callable[[], object]] = {
        "lost_sales": lambda: [run_lost_sales(*case) for case in cases],
        "seeds": lambda: [run_lost_sales(4, 39, seed) for seed in range(5)],
        **{"reservoir": run_reservoir, "hydro": run_hydro, "sddp": run_sddp},
        **{"day_ahead": run_day_ahead, "smoothing": run_smoothing, "speed": run_speed},
    }
    for part in PARTS.value:
        parts[part]()


if __name__ == "__main__":
    app.run(main)
