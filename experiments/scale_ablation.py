"""Searches with one heuristic or cut family left out, and what each method took and gained."""

import functools
import time
from collections.abc import Sequence
from dataclasses import replace

from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, record
from experiments.real_size import STUDIES, cases, chosen
from neur2sp_jax.clock import Deadline
from neur2sp_jax.exact.heuristics import HEURISTICS
from neur2sp_jax.exact.scheduler import Goal
from neur2sp_jax.exact.timed_search import search
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK, open_evaluator

PARTS = (
    *(kind.name for kind in HEURISTICS),
    *("extensive form", "lazy constraints"),
    *("implied bounds", "rounded rows", "inner duals", "node cuts", "strengthened cuts"),
)

_MORE = {
    name: {"flags": [f"--problem={STUDIES / name}.py:problem", "--scenarios=50"]}
    for name in ("lots", "theatres", "assembly", "blending", "outages")
}

_WITHOUT = flags.DEFINE_list("without", ["nothing", *PARTS], "What to leave out, each in turn.")
_SECONDS = flags.DEFINE_float("seconds", 20, "The limit of each search.")
_PROVING = flags.DEFINE_bool("proving", False, "Certify, and not improve.")
_SOLVER = flags.DEFINE_string("solver", "auto", "Any other is added to the problem's name.")
_WORKERS = flags.DEFINE_integer("workers", None, "The default is every core.")


def measure(case: Row, without: str) -> Row:
    """One search, in minimising form. Each method that ran has three columns."""
    given = dict(word.removeprefix("--").split("=", 1) for word in case["flags"])
    problem = n2.load_problem(given["problem"])
    scenarios = n2.load_scenarios(given.get("scenarios", "all"), problem)
    with open_evaluator(problem, _SOLVER.value, EVALUATION_WORK, _WORKERS.value, None) as evaluator:
        started, goal = time.perf_counter(), Goal(Deadline.after(_SECONDS.value), _PROVING.value)
        found = search(replace(evaluator, without=frozenset({without})), scenarios, [], [goal], 0)
    row: Row = {
        "status": found.status,
        "cost": found.best and found.best.cost,
        "bound": found.bound,
        "seconds": time.perf_counter() - started,
    }
    for name, tally in found.tallies.items():
        row |= {f"{name}: {key}": value for key, value in vars(tally).items() if tally.effort}
    return row


def main(_: Sequence[str]) -> None:
    if unknown := set(_WITHOUT.value) - {"nothing", *PARTS}:
        raise SystemExit(f"--without has {sorted(unknown)}. Choose from {', '.join(PARTS)}.")
    for name, case in chosen(cases() | _MORE).items():
        title = name if _SOLVER.value == "auto" else f"{name} ({_SOLVER.value})"
        for without in _WITHOUT.value:
            key = {"problem": title, "limit": _SECONDS.value, "proving": int(_PROVING.value)}
            record(
                "ablation", key | {"without": without}, functools.partial(measure, case, without)
            )


if __name__ == "__main__":
    app.run(main)
