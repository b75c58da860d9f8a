"""One fit for every day: instant decisions on new days, and a backtest.

python -m experiments.daily --parts=shipment,day_ahead,bikes,start,tenfold
"""

import functools
import json
import statistics
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import WORKDIR, Row, command, record
from experiments.studies import bikes, shipment
from neur2sp_jax.readers.builder.builds import building

PARTS = flags.DEFINE_list(
    "parts", "shipment,day_ahead,bikes,start,tenfold", "Which studies to run."
)
WORKERS = flags.DEFINE_integer("workers", None, "Processes. Default: one per core.")

NEW_DAYS, DRAWS = 100, 300
SOLVED_DAYS, SEARCH_SECONDS = 12, 30
NIGHTS, FIT_SECONDS = 5, 40

# Problem files for fresh processes. Each has the first `days` rows of `ROWS` as its history.
SHOP = """
import highspy, numpy as np, neur2sp_jax as n2

def build(day):
    m = highspy.Highs()
    m.silent()
    order, rush = m.addVariable(ub=300, obj=2, name="order"), m.addVariable(obj=9, name="rush")
    m.addConstr(day["stock"] + order + rush >= day["demand"])
    return m

rng = np.random.default_rng(0)
drawn = zip(rng.uniform(0, 30, 310), rng.uniform(10, 30, 310), rng.lognormal(0, 0.2, 310))
ROWS = [dict(stock=s, warmth=w, demand=4 * w * luck) for s, w, luck in drawn]
problem = lambda: n2.from_builder(build, "order", ROWS[:{days}], known=["stock", "warmth"])
"""
DAY_AHEAD = """
import neur2sp_jax as n2
from experiments.studies.day_ahead import build, history

ROWS, KNOWN = history(), ["net_load", "forecast", "was_on"]
problem = lambda: n2.from_builder(build, ["on", "start", "stop"], ROWS[:{days}], known=KNOWN)
"""


def fitted(problem: n2.TwoStageProblem) -> n2.Surrogate:
    """The default fit."""
    return n2.fit(problem, Path(WORKDIR.value) / f"daily-{problem.name}", workers=WORKERS.value)


def run_shipment() -> None:
    """Each policy's mean cost over new days, on draws from the true distribution."""
    days, blind = shipment.history(NEW_DAYS, seed=1), shipment.problem([])
    full, noise = shipment.problem(), shipment.problem(["noise_1", "noise_2"])
    usual = functools.cache(lambda: n2.solve(blind, None, improve=60, workers=1))
    surrogate = functools.cache(lambda: fitted(full))
    rng = np.random.default_rng(2)

    def on_noise(day: Row) -> n2.Solution:
        known = {name: day[name] for name in noise.known.names}
        same = np.array_equal(
            noise.given(known).own_scenarios().values, blind.own_scenarios().values
        )
        return usual() if same else n2.solve(noise, None, known=known, improve=60, workers=1)

    policies = {
        "ignoring the features": lambda day: usual(),
        "noise features only": on_noise,
        "search": lambda day: n2.solve(full, None, known=day, improve=10, workers=1),
        "true distribution": lambda day: n2.extensive(
            blind, shipment.outcomes(day, rng, DRAWS), workers=1
        ),
        "plain solve": lambda day: n2.solve(full, surrogate(), known=day),
    }

    def measure(decide) -> Row:
        tests = np.random.default_rng(3)
        costs = [
            n2.evaluate(
                blind, decide(day), shipment.outcomes(day, tests, DRAWS), fresh=0, workers=1
            )
            for day in days
        ]
        return {"cost": float(np.mean([found.objective for found in costs]))}

    for policy, decide in policies.items():
        record("daily_shipment", {"policy": policy}, functools.partial(measure, decide))


def run_day_ahead() -> None:
    from experiments.studies import day_ahead  # It reads public data.

    problem, later = day_ahead.problem(), day_ahead.history()[day_ahead.PAST_DAYS :]
    started, workers = time.perf_counter(), WORKERS.value
    surrogate = fitted(problem)
    record(
        "daily_fits", {"problem": problem.name}, lambda: {"seconds": time.perf_counter() - started}
    )

    def one_day(day: Row) -> Row:
        started = time.perf_counter()
        instant = n2.solve(problem, surrogate, known=day)
        seconds = time.perf_counter() - started
        true = n2.evaluate(problem, instant, known=day, fresh=0, workers=workers)
        best = n2.solve(problem, surrogate, known=day, improve=SEARCH_SECONDS, workers=workers)
        found = {"searched": best.objective, "bound": best.lower_bound}
        return {"seconds": seconds, "instant": true.objective} | found

    def replayed() -> Row:
        result = n2.backtest(problem, surrogate, later, carry=day_ahead.carry, workers=workers)
        savings = {f"{k}_{end}": v for k, ends in result.savings.items() for end, v in ends.items()}
        return {"days": result.compared_days, "seconds": result.seconds["total"]} | {
            **result.totals,
            **savings,
        }

    record("daily_backtest", {"problem": problem.name}, replayed)
    for day in later[:: len(later) // SOLVED_DAYS][:SOLVED_DAYS]:
        record("daily_solves", {"date": day["date"]}, functools.partial(one_day, day))


def run_bikes() -> None:
    """2012, from one default fit on 2011."""
    problem = bikes.problem()
    surrogate = fitted(problem)

    def replayed(grow: bool) -> Row:
        later, started = bikes.tables()[1], time.perf_counter()
        result = n2.backtest(bikes.problem(), surrogate, later, grow=grow, workers=WORKERS.value)
        return {
            "seconds": time.perf_counter() - started,
            "served": float((result.plans()["lost"] < 1e-6).mean()),
            "cost": result.totals["decision"] / len(later),
            "warned": int(any("scenarios miss" in note for note in result.notes)),
        }

    for grow in (0, 1):
        record("daily_bikes", {"grow": grow}, functools.partial(replayed, bool(grow)))


def run_start() -> None:
    """`neur2sp solve` in a fresh process, on each of a few nights that bring one new day."""

    def nights(name: str, source: str, days: int) -> Row:
        folder, names = Path(WORKDIR.value) / f"start-{name}", {}
        folder.mkdir(parents=True, exist_ok=True)
        file, today = folder / "model.py", folder / "today.json"
        exec(source.format(days=days), names)
        file.write_text(source.format(days=days))
        where = f"--problem={file}:problem", f"--workdir={folder / 'run'}"
        command("fit", *where, f"--time_limit={FIT_SECONDS}", "--workers=1")

        def night(count: int) -> float:
            file.write_text(source.format(days=count))
            today.write_text(json.dumps(names["ROWS"][count]))
            return command("solve", *where, f"--known={today}")["wall"]

        kept = [night(days + 1 + number) for number in range(NIGHTS)]
        for cache in ("builder.npz", "regression.npz"):
            (folder / "run" / cache).unlink()
        afresh = night(days + NIGHTS)
        return {"median": statistics.median(kept), "slowest": max(kept), "afresh": afresh}

    for name, source, days in (("shop", SHOP, 300), ("day_ahead", DAY_AHEAD, 244)):
        record("daily_start", {"problem": name}, functools.partial(nights, name, source, days))


def run_tenfold() -> None:
    """The two years of `bikes`, and ten copies of them with consecutive dates."""

    def measured(copies: int) -> Row:
        table = pd.concat([*bikes.tables()] * copies, ignore_index=True)
        dates = pd.date_range("2011-01-01", periods=len(table))
        luck = np.random.default_rng(0).lognormal(0, 0.05, len(table))
        table = table.assign(date=dates, weekday=dates.day_name(), rides=table.rides * luck)

        def first() -> n2.TwoStageProblem:
            problem = bikes.problem(table[:-2])
            problem.given(table.iloc[-2])
            return problem

        started, problem, made = time.perf_counter(), first(), time.perf_counter()
        problem.extended(table[-2:-1]).given(table.iloc[-1])
        seconds = {"first": made - started, "update": time.perf_counter() - made}
        tracemalloc.start()
        first()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return {"days": len(table), **seconds, "peak_mb": peak / 2**20}

    bikes.problem().given(bikes.tables()[1].iloc[0])  # The imports are not to be timed.
    for copies in (1, 10):
        record("daily_tenfold", {"copies": copies}, functools.partial(measured, copies))


def main(_: list[str]) -> None:
    warnings.simplefilter("ignore", n2.ExtrapolationWarning)
    for part in PARTS.value:
        with building(workers=WORKERS.value):
            globals()[f"run_{part}"]()


if __name__ == "__main__":
    app.run(main)
