"""Searches with and without one part, on problems where that part is active.

Each trial of `PLAN` has a base search, on one worker, and one more for each of its parts. A part
is taken away from the base, unless it is `OPTIONAL`: the base leaves those out, and they are added.
Unless a proof is wanted the extensive form stays out, as it would take most of a small problem's
time. A seed chooses the search's random numbers and, where scenarios are drawn, the scenario set.
The results also hold the rows of parts that the search no longer has.
"""

import contextlib
import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass
from unittest import mock

import numpy as np
import piqp
import scipy.sparse as sp
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, instances, record
from experiments.real_size import STUDIES, chosen
from experiments.studies import cautious_sites
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.exact.benders import multicut
from neur2sp_jax.exact.benders.interior import ProximalProgram
from neur2sp_jax.exact.heuristics import HEURISTICS
from neur2sp_jax.exact.options import PARTS, SearchOptions
from neur2sp_jax.exact.scheduler import Goal
from neur2sp_jax.exact.timed_search import search
from neur2sp_jax.problem import NEUTRAL
from neur2sp_jax.readers.benchmarks.instances import smps_folder
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK, open_evaluator


@dataclass(frozen=True)
class Trial:
    """A problem on so many drawn `scenarios` or on its own, and the parts to try on it."""

    name: str
    scenarios: int | None
    seconds: float
    parts: Sequence[str]
    proving: bool = False


OPTIONAL = frozenset({"diving"})
_SHARES = ("LNS on the master", "adaptive shares", "growing turns")
_MANY = ("multicut", "dual pool", "interior point")

PLAN = (
    Trial("network:strict", 10, 10, ("covering walk", "diving")),
    Trial("network-30-20-L-01", None, 12, ("covering walk",)),
    Trial("lots", 10, 6, _SHARES),
    Trial("assembly", 20, 5, _SHARES),
    Trial("sslp1_50_40_50", None, 20, ("Pareto cuts",), proving=True),
    Trial("network-30-10-L-01", None, 20, ("Pareto cuts",), proving=True),
    Trial("ssn", 3000, 45, _MANY, proving=True),
    Trial("20term", 600, 18, _MANY, proving=True),
    Trial("cap41", None, 15, ("tail passes",), proving=True),
)

_TOGGLE = flags.DEFINE_list("toggle", [], "The parts to try, in place of those of the plan.")
_SEEDS = flags.DEFINE_list("seeds", ["0", "1", "2"], "The seeds to run.")


def minimise_by_piqp(
    program: ProximalProgram, tolerance: float, deadline: Deadline
) -> tuple[np.ndarray, np.ndarray] | None:
    """The multicut master as one sparse QP, with a variable for each group's estimate."""
    deadline.check()
    cuts, limits, equations = program.cuts, program.limits, program.equations
    size, count = len(program.cost), len(np.unique(program.groups))
    owners = sp.eye_array(count, format="csr")[program.groups]
    rows = sp.block_array([[sp.csr_array(cuts.gradients), -owners], [limits.gradients, None]])
    solver = piqp.SparseSolver()
    solver.settings.eps_duality_gap_abs = tolerance
    solver.setup(
        sp.diags_array(np.repeat([program.curvature, 0], [size, count]), format="csc"),
        np.append(program.cost, np.ones(count)),
        sp.csc_array(np.pad(equations.gradients, ((0, 0), (0, count)))),
        -equations.levels,
        sp.csc_array(rows),
        np.full(rows.shape[0], -np.inf),
        -np.append(cuts.levels, limits.levels),
    )
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    weights = solver.result.z_u[: len(cuts)]
    return solver.result.x[:size], weights / (owners @ (owners.T @ weights))


RIVALS = {"interior point": mock.patch.object(multicut, "minimise", minimise_by_piqp)}
"""A part that the multicut master cannot do without, and what takes its place."""


@functools.cache
def load(name: str) -> n2.TwoStageProblem:
    """A study, a public instance, or facility location."""
    study, _, function = name.partition(":")
    if (STUDIES / f"{study}.py").exists():
        return n2.load_problem(f"{STUDIES / study}.py:{function or 'problem'}")
    if name.startswith("cap"):
        return cautious_sites.problem(name, 1000)
    if name in instances():
        files = instances()[name]["files"]
        return n2.load_problem(files["problem"], time=files["time"], stoch=files["stoch"])
    return n2.load_problem(next(smps_folder().glob(f"*/{name}.cor.gz")))


def measure(trial: Trial, part: str, seed: int) -> Row:
    """One search, in minimising form. `effort` and `finds` are those of each method that ran."""
    problem = load(trial.name)
    scenarios = n2.load_scenarios(
        f"{trial.scenarios}:{seed}" if trial.scenarios else "all", problem
    )
    base = OPTIONAL if trial.proving else OPTIONAL | {"extensive form"}
    risk = n2.CVaR(0.9) if trial.name.startswith("cap") else NEUTRAL
    with (
        open_evaluator(problem, "auto", EVALUATION_WORK, 1, None, risk) as evaluator,
        RIVALS.get(part, contextlib.nullcontext()),
    ):
        wall, cpu = time.perf_counter(), time.process_time()
        goal = Goal(Deadline.after(trial.seconds), trial.proving)
        found = search(evaluator, scenarios, [], [goal], seed, SearchOptions(base ^ {part}))
    row: Row = {
        "status": found.status,
        "cost": found.best and found.best.cost,
        "bound": found.bound if found.bound > -np.inf else None,
        "seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
    }
    for name, account in found.accounts.items():
        if account.effort:
            row |= {f"{name}: effort": round(account.effort, 2), f"{name}: finds": account.finds}
    return row


def main(_: Sequence[str]) -> None:
    known = [*(kind.name for kind in HEURISTICS), *PARTS, *RIVALS]
    if unknown := set(_TOGGLE.value) - set(known):
        raise SystemExit(f"--toggle has {sorted(unknown)}. Choose from {', '.join(known)}.")
    names = chosen({trial.name: {} for trial in PLAN})
    for seed in map(int, _SEEDS.value):
        for trial in (trial for trial in PLAN if trial.name in names):
            key = {"problem": trial.name, "scenarios": trial.scenarios, "limit": trial.seconds}
            key |= {"proving": int(trial.proving), "seed": seed}
            for part in ("base", *(_TOGGLE.value or trial.parts)):
                work = functools.partial(measure, trial, part, seed)
                record("ablation", key | {"part": part, "added": int(part in OPTIONAL)}, work)


if __name__ == "__main__":
    app.run(main)
