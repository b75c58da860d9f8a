"""The instant answer on the studies: true costs on forecast sets, against a minute's search.

Each of `--parts` appends to the CSV of its name, and skips the rows that it already holds.
"""

import functools
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import gurobipy as gp
import loky
import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, command, fitted, record
from experiments.studies.forecasts import forecast
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.storage import read_npz
from neur2sp_jax.embedding import add_surrogate, formulate
from neur2sp_jax.exact.extensive.vss_evpi import mean_value_decision
from neur2sp_jax.exact.scheduler import Goal
from neur2sp_jax.exact.timed_search import search
from neur2sp_jax.readers.benchmarks.instances import smps_folder
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK, open_evaluator
from neur2sp_jax.solvers import LinearModel, SolverOptions, solve_model

STUDIES = Path(__file__).parent / "studies"
NAMES = ("commitment", "network", "nurses", "expansion", "relief", "lots", "theatres", "assembly")
EMBEDDED_SECONDS, LARGE_SECONDS = 10.0, 30.0
TIE = 2e-4  # A cost this near to the instant answer's matches it.

_PARTS = flags.DEFINE_list(
    "parts",
    ["references", "fits", "solves", "leads", "rivals", "embedded", "shop", "large"],
    "What to run.",
)
_NAMES = flags.DEFINE_list("names", list(NAMES), "The studies to run.")
_PATIENCE = flags.DEFINE_float("patience", 5, "Seconds for a search to match the instant answer.")
_SETS = flags.DEFINE_integer("forecast_sets", 10, "Forecast sets for each study.")


def spec(name: str) -> str:
    """What `--problem` takes."""
    return f"{STUDIES / name}.py:problem"


def true_objective(problem: n2.TwoStageProblem, x: object, scenarios: np.ndarray) -> float | None:
    """The objective of `x`, unless there is no decision."""
    return None if x is None else n2.evaluate(problem, x, scenarios, fresh=0).objective


def timed(call: Callable[[], n2.Solution]) -> tuple[n2.Solution, float]:
    """The result, and the seconds of the whole call."""
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def references(problem: n2.TwoStageProblem, name: str, index: int) -> Row:
    """A minute's search without a fit."""
    found = n2.solve(problem, None, forecast(problem, index), improve=60)
    return {"sign": problem.sign, "objective": found.objective, "status": found.status}


def fit(name: str, problem: str | None = None) -> Row:
    """Fit through the command, so that start-up and all workers' memory count."""
    result = command("fit", f"--problem={problem or spec(name)}", f"--workdir={fitted(name)}")
    kept = ("peak_gb", "recourse_solves", "maxout_units", "mean_value_excess", "pays_after")
    seconds = {"seconds": max(result["wall"], result["seconds"]["total"])}
    return seconds | {key: result[key] for key in kept} | result["expected_excess"]


def solves(problem: n2.TwoStageProblem, name: str, index: int) -> Row:
    """`improve=1` and `verify=8` with the fit."""
    scenarios, surrogate, row = forecast(problem, index), n2.load_surrogate(fitted(name)), {}
    for key, more in {"improve": {"improve": 1}, "verify": {"verify": 8}}.items():
        found, seconds = timed(functools.partial(n2.solve, problem, surrogate, scenarios, **more))
        row |= {key: found.objective, f"{key}_seconds": seconds}
    return row


def leads(problem: n2.TwoStageProblem, name: str, index: int) -> Row:
    """The instant answer with and without its neurons, and how soon it is matched without a fit."""
    scenarios, surrogate = forecast(problem, index), n2.load_surrogate(fitted(name))
    if index == 0:
        n2.solve(problem, surrogate, scenarios)  # So that no measured call pays for imports.
    found, seconds = timed(lambda: n2.solve(problem, surrogate, scenarios))
    bare = n2.solve(problem, untrained(surrogate), scenarios)
    own, without = (true_objective(problem, one.x, scenarios) for one in (found, bare))
    level = problem.sign * (own - problem.constant) + TIE * abs(own)
    matched = matched_after(problem, n2.ScenarioSet(scenarios), level)
    row = {"instant": own, "instant_seconds": seconds, "untrained": without}
    rival = {"matched_after": matched or _PATIENCE.value, "matched": matched is not None}
    stated = {"stated_worst": surrogate.info["expected_excess"]["worst"]}
    stated["effort"] = surrogate.info["effort"]
    stated["neurons"] = bool(surrogate.network.layers[-1].hidden.any())
    return row | rival | stated | {"cores": loky.cpu_count()}


def untrained(surrogate: n2.Surrogate) -> n2.Surrogate:
    """The surrogate with the output of its trained neurons set to zero."""
    *hidden, last = surrogate.network.layers
    last = replace(last, hidden=0 * last.hidden, decision=0 * last.decision)
    return replace(surrogate, network=replace(surrogate.network, layers=(*hidden, last)))


def matched_after(
    problem: n2.TwoStageProblem, scenarios: n2.ScenarioSet, level: float
) -> float | None:
    """The seconds in which the mean-value plan or a search first costs at most `level`."""
    limit = _PATIENCE.value
    mean = scenarios.values.mean(axis=0, keepdims=True)
    average, seconds = timed(lambda: n2.extensive(problem, mean, time_limit=limit))
    with open_evaluator(problem, "auto", EVALUATION_WORK, None, None) as evaluator:
        matches = [seconds] * (evaluator.evaluate(average.x, scenarios).cost <= level)
        goal = Goal(Deadline.after(min([limit, *matches])), target=level)
        history = search(evaluator, scenarios, [], [goal], seed=0).history
    return min(matches + [step.seconds for step in history if step.cost <= level], default=None)


def rivals(problem: n2.TwoStageProblem, name: str, index: int) -> Row:
    """What needs neither a network nor a search: the mean-value plan, and a stored decision."""
    scenarios, options = forecast(problem, index), SolverOptions(gap=1e-4, work_limit=1.0)
    average = mean_value_decision(problem, n2.ScenarioSet(scenarios), options)
    return {
        "mean_value": true_objective(problem, average, scenarios),
        "stored": true_objective(problem, most_alike(fitted(name), scenarios), scenarios),
    }


def most_alike(folder: Path, scenarios: np.ndarray) -> np.ndarray:
    """The best decision of the fit's risk-neutral search whose mean scenario is nearest."""
    searches = [read_npz(path, "anchors", 2) for path in sorted(folder.rglob("anchors-*.npz"))]
    usable = [
        arrays for header, arrays in searches if header["neutral"] and len(arrays["decisions"])
    ]
    deviation = n2.load_surrogate(folder).scenario_range.deviation
    centres = np.array([arrays["mean"] for arrays in usable]) - scenarios.mean(axis=0)
    distances = ((centres / np.where(deviation > 0, deviation, 1)) ** 2).sum(axis=1)
    return usable[distances.argmin()]["decisions"][0]


def embedded(problem: n2.TwoStageProblem, name: str, index: int) -> Row:
    """`add_surrogate` with its defaults on one thread, or else `formulate` on HiGHS."""
    scenarios, surrogate = forecast(problem, index), n2.load_surrogate(fitted(name))
    started = time.perf_counter()
    try:
        x, solver = _on_gurobi(problem, surrogate, scenarios), "gurobi"
    except gp.GurobiError:  # The model is too large for the licence.
        x, solver = _on_highs(problem, surrogate, scenarios), "highs"
    seconds = time.perf_counter() - started
    return {"embedded": true_objective(problem, x, scenarios), "solver": solver, "seconds": seconds}


def _on_gurobi(
    problem: n2.TwoStageProblem, surrogate: n2.Surrogate, scenarios: np.ndarray
) -> object:
    first, settings = problem.first, {"OutputFlag": 0, "Threads": 1, "TimeLimit": EMBEDDED_SECONDS}
    with gp.Env(params=settings) as environment, gp.Model(env=environment) as model:
        kinds = np.where(first.integer, "I", "C")
        x = model.addMVar(first.size, lb=first.lower, ub=first.upper, vtype=kinds)
        if first.rows:
            model.addMConstr(first.matrix, x, ">", first.row_lower)
            model.addMConstr(first.matrix, x, "<", first.row_upper)
        added = add_surrogate(model, surrogate, x, scenarios)
        model.setObjective(first.cost @ x + added.output, problem.sign)
        model.optimize()
        return first.snapped(x.X) if model.SolCount else None


def _on_highs(
    problem: n2.TwoStageProblem, surrogate: n2.Surrogate, scenarios: np.ndarray
) -> object:
    first, network = problem.first, surrogate.network
    contexts = network.contexts(n2.ScenarioSet(scenarios))
    added = formulate(network, *contexts, first.lower, first.upper, domain=surrogate.domain)
    cost = (np.arange(len(added.lower)) == added.output).astype(float)
    model = (
        LinearModel.of_stage(first, problem.first_cost)
        .with_columns(cost, added.lower, added.upper, added.integer)
        .with_rows(added.matrix, added.row_lower, added.row_upper)
    )
    x = solve_model(model, SolverOptions("highs", 1e-4), Deadline.after(EMBEDDED_SECONDS)).x
    return None if x is None else first.snapped(x[: first.size])


def large(name: str) -> None:
    """A public instance: its fit, and then all of its scenarios and three forecasts."""
    path = smps_folder() / "large" / f"{name}.cor.gz"
    record("instant_large_fits", {"problem": name}, functools.partial(fit, name, str(path)))
    problem, surrogate = n2.load_problem(str(path)), n2.load_surrogate(fitted(name))

    def decided(index: int) -> Row:
        scenarios = forecast(problem, index - 1) if index else problem.own_scenarios()
        found, seconds = timed(lambda: n2.solve(problem, surrogate, scenarios))
        best = n2.solve(problem, surrogate, scenarios, improve=LARGE_SECONDS)
        row = {"instant": true_objective(problem, found.x, scenarios), "seconds": seconds}
        return row | {"searched": best.objective, "bound": best.lower_bound}

    for index in range(4):
        record("instant_large", {"problem": name, "set": index}, functools.partial(decided, index))


def shop(seed: int) -> Row:
    """The shop of `examples/shop.py` on 300 days of history, fitted within four seconds."""
    rng = np.random.default_rng(seed)
    history = np.column_stack([rng.gamma(9, 6, 300).round(), rng.uniform(5, 7, 300)])
    entries = [
        n2.RandomEntry("demand", "rhs", row=0),
        n2.RandomEntry("rush_price", "cost", column=0),
    ]
    rush = n2.Stage([6], [[1]], row_lower=0)
    problem = n2.TwoStageProblem(n2.Stage([2], upper=100), rush, [[1]], entries, history)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", n2.FitWarning)
        x = n2.solve(problem, n2.fit(problem, time_limit=4, seed=seed)).x
    return {
        "objective": true_objective(problem, x, history),
        "optimum": n2.extensive(problem).objective,
        "warned": any(warning.category is n2.FitWarning for warning in caught),
    }


def main(_: Sequence[str]) -> None:
    by_set = {part.__name__: part for part in (references, solves, leads, rivals, embedded)}
    for part in _PARTS.value:
        if part == "large":
            large("wecc_50")
            continue
        if part == "shop":
            for seed in range(5):
                record("instant_shop", {"seed": seed}, functools.partial(shop, seed))
            continue
        for name in _NAMES.value:
            if part == "fits":
                record("instant_fits", {"problem": name}, functools.partial(fit, name))
                continue
            problem = n2.load_problem(spec(name))
            for index in range(_SETS.value):
                work = functools.partial(by_set[part], problem, name, index)
                record(f"instant_{part}", {"problem": name, "set": index}, work)


if __name__ == "__main__":
    app.run(main)
