"""One fit for every day: instant decisions on new days, and a backtest.

python -m experiments.daily --parts=shipment,day_ahead
"""

import functools
import time
import warnings
from pathlib import Path

import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import WORKDIR, Row, record
from experiments.studies import shipment
from neur2sp_jax.readers.builder.builds import building

PARTS = flags.DEFINE_list("parts", ["shipment", "day_ahead"], "Which studies to run.")
WORKERS = flags.DEFINE_integer("workers", None, "Processes. Default: one per core.")

NEW_DAYS, DRAWS = 100, 300
SOLVED_DAYS, SEARCH_SECONDS = 12, 30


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


def main(_: list[str]) -> None:
    warnings.simplefilter("ignore", n2.ExtrapolationWarning)
    for part in PARTS.value:
        with building(workers=WORKERS.value):
            {"shipment": run_shipment, "day_ahead": run_day_ahead}[part]()


if __name__ == "__main__":
    app.run(main)
