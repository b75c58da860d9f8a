"""Searches with one heuristic or cut family left out, and what each method took and gained.

Without `--without`, each problem of `PLAN` is searched whole and without each part meant for it.
"""

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, record
from experiments.real_size import STUDIES, cases, chosen
from neur2sp_jax._base.clock import Deadline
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


@dataclass(frozen=True)
class Trial:
    """A problem, and the parts that are left out of its search in turn."""

    name: str
    parts: Sequence[str]
    proving: bool = False
    solver: str = "auto"


_SAMPLE, _WHOLE, _MASTER = (
    f"LNS on {of}" for of in ("a sample", "the extensive form", "the master")
)
_CUTS = ("implied bounds", "inner duals", "node cuts", "strengthened cuts", "lazy constraints")
_COVERING = ("diving", "local tree", "covering walk", _WHOLE)

PLAN = (
    Trial("commitment", ("flips", _SAMPLE)),
    Trial("network", ("flips", _SAMPLE)),
    Trial("network strict", _COVERING),
    Trial("network-30-20-L-01", _COVERING),
    Trial("network-50-20-L-01", (_SAMPLE, "local tree")),
    Trial("nurses", (_MASTER,)),
    Trial("smkp_1", (_MASTER, _SAMPLE, "local tree")),
    Trial("lots", ("local tree", _WHOLE)),
    Trial("theatres", ("local tree", _WHOLE)),
    Trial("assembly", (_WHOLE,)),
    Trial("outages", (_SAMPLE, "local tree")),
    Trial("sslp1_40_50_200", (_SAMPLE, "local tree")),
    Trial("theatres", (_SAMPLE,), solver="highs"),
    Trial("commitment", (_SAMPLE,), solver="highs"),
    Trial("network-30-10-L-01", _CUTS, proving=True),
    Trial("sslp1_50_40_50", _CUTS, proving=True),
    Trial("relief", _CUTS, proving=True),
    Trial("nurses", ("rounded rows", "extensive form"), proving=True),
)

_WITHOUT = flags.DEFINE_list("without", [], "What to leave out in turn, in place of the plan.")
_SECONDS = flags.DEFINE_float("seconds", 20, "The limit of each search.")
_PROVING = flags.DEFINE_bool("proving", False, "With --without: certify, and not improve.")
_SOLVER = flags.DEFINE_string("solver", "auto", "With --without: the solver.")
_WORKERS = flags.DEFINE_integer("workers", None, "The default is every core.")


def measure(case: Row, trial: Trial, without: str) -> Row:
    """One search, in minimising form. Each method that ran has three columns."""
    given = dict(word.removeprefix("--").split("=", 1) for word in case["flags"])
    problem = n2.load_problem(given["problem"])
    scenarios = n2.load_scenarios(given.get("scenarios", "all"), problem)
    with open_evaluator(problem, trial.solver, EVALUATION_WORK, _WORKERS.value, None) as evaluator:
        started, goal = time.perf_counter(), Goal(Deadline.after(_SECONDS.value), trial.proving)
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
    named = chosen(cases() | _MORE)
    asked = [Trial(name, _WITHOUT.value, _PROVING.value, _SOLVER.value) for name in named]
    for trial in asked if _WITHOUT.value else [each for each in PLAN if each.name in named]:
        title = trial.name if trial.solver == "auto" else f"{trial.name} ({trial.solver})"
        key = {"problem": title, "limit": _SECONDS.value, "proving": int(trial.proving)}
        for without in dict.fromkeys(("nothing", *trial.parts)):
            work = functools.partial(measure, named[trial.name], trial, without)
            record("ablation", key | {"without": without}, work)


if __name__ == "__main__":
    app.run(main)
