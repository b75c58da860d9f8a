"""`diagnose`: whether a convex surrogate suits a problem, or any surrogate at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, require_seconds
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.progress import activity
from neur2sp_jax._base.tolerances import CANCELLATION
from neur2sp_jax.exact.evolution import Projection
from neur2sp_jax.exact.extensive.form import check_size, extensive_form, require_solvable
from neur2sp_jax.exact.extensive.solve import ExtensiveSolve
from neur2sp_jax.fitting.job import Job, open_job
from neur2sp_jax.fitting.labels.dataset import Dataset
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.rounds import first_labels
from neur2sp_jax.fitting.strategies.sampled import outlier_level
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep import leaderboard
from neur2sp_jax.minimise.model import resampled
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.inspection import convexity_case
from neur2sp_jax.readers.loading import resolve_scenarios
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.failures import require_labels
from neur2sp_jax.recourse.workers import WorkerSpec
from neur2sp_jax.solvers import SolverOptions, Status

EXTENSIVE_SECONDS = 10.0
_CHORDS, _CHORD_SCENARIOS, _EXTENSIVE_SCENARIOS = 40, 10, 100
_CONFIGS = {
    i: Config(learning_rate=rate, l2=1e-5, embed1=32, embed2=16)
    for i, rate in enumerate((5e-3, 2e-2))
}
_STEPS = 6000
_CLEARLY_BETTER = 0.6  # The ReLU network's error over the ICNN's.
_SMALL_ERROR, _POOR_ERROR = 0.05, 0.5  # Errors over that of predicting the median.
_FOR_CALLS = {
    True: "There are no matrices to search on, so fit the ICNN.",
    False: "There are no matrices to search on, so fit a network. Where its calls show a cost that "
    "is not convex, `fit` trains the ReLU network too, and keeps the one with the lower true cost.",
}


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """The evidence, and what follows from it.

    Attributes:
        convex: Whether the recourse cost is convex on the feasible decisions, as far as tested.
        recommendation: `icnn`, `relu` or `none`. `best_model` is the better head regardless.
        relative_errors: The validation MAE of `icnn`, `negated_icnn` and `relu`, divided by that
            of a constant.
        chords, violated_chords: How many midpoints were tested, and how many lay above their chord.
        worst_violation: The largest such height, as a share of the range of the costs seen.
        extensive: The sampled extensive form's `scenarios`, `seconds`, `solved` and `solver`.
    """

    problem: str
    convex: bool
    verdict: str
    recommendation: str
    best_model: str
    advice: str
    convexity_case: int
    relative_errors: dict[str, float]
    chords: int
    violated_chords: int
    worst_violation: float
    extensive: dict[str, Any]
    seconds: dict[str, float]


def diagnose(
    problem: TwoStageProblem,
    scenarios: Any = None,
    *,
    samples: int = 1500,
    time_limit: float = EXTENSIVE_SECONDS,
    solver: str = "auto",
    workers: WorkerSpec = None,
    seed: int = 0,
) -> Diagnosis:
    """Fit three small networks to `samples` labels, test chords, and time an extensive form.

    `time_limit` is the extensive form's. It gets up to 100 of `scenarios`.
    """
    require_seconds(time_limit)
    recipe = make_recipe(
        "fast", samples=samples, seed=seed, rounds=0, steps=_STEPS, validation_share=0.2
    )
    chosen = resolve_scenarios(problem, scenarios)[0]
    with open_job(problem, recipe, None, solver, workers) as job:
        dataset = first_labels(job).dataset.usable
        with job.watch("train"), activity("Training"):
            errors = _fit_errors(job, dataset)
        with job.watch("chords"), activity("Testing chords"):
            decisions = dataset.samples.decisions
            if not problem.recourse.has_matrices:  # Its labels all lie around one optimum.
                project = Projection(problem.first, problem.first_cost, solver)
                spread = project.survey(4 * _CHORDS, job.rng(3))[0]
                decisions = np.vstack([decisions[:: len(decisions) // _CHORDS + 1], spread])
            excess = _chord_excess(job.evaluator, decisions, job.rng(1))
        with job.watch("extensive"), activity("Timing the extensive form"):
            baseline = _time_extensive(problem, chosen, solver, time_limit, job.rng(2))
    seconds = job.watch.read()
    baseline["seconds"] = seconds["extensive"]
    violated = int((excess > 0).sum())
    convex = problem.recourse.has_duals or not violated
    unfit = errors["icnn"] > _SMALL_ERROR and errors["relu"] < _CLEARLY_BETTER * errors["icnn"]
    best = "relu" if unfit and not problem.recourse.has_duals else "icnn"
    recommendation, advice = _advise(best, errors, baseline, len(chosen))
    if not problem.recourse.has_matrices:
        recommendation, advice = best, _FOR_CALLS[convex]
    return Diagnosis(
        problem=problem.name,
        convex=convex,
        verdict="convex" if convex else "not convex",
        recommendation=recommendation,
        best_model=best,
        advice=f"{_explain(problem, len(excess), violated, errors)} {advice}",
        convexity_case=convexity_case(problem),
        relative_errors=errors,
        chords=len(excess),
        violated_chords=violated,
        worst_violation=float(excess.max(initial=0)),
        extensive=baseline,
        seconds=seconds,
    )


def _fit_errors(job: Job, dataset: Dataset) -> dict[str, float]:
    """The paper's practical test. Far outliers are left out, as a floor cannot be negated."""
    from neur2sp_jax.learning.sweep.run import run_sweep

    samples, labels = dataset.samples, dataset.labels
    totals = labels + job.problem.first_stage_cost(samples.decisions)
    kept = totals <= outlier_level(totals)
    labels, held_out, count = labels[kept], samples.validation[kept], int(kept.sum())
    spread = max(abs(labels - np.median(labels)).mean(), CANCELLATION * abs(labels).max())
    inputs, errors = (samples.decisions[kept], samples.scenarios[kept], np.arange(count + 1)), {}
    for name, sign in (("icnn", 1), ("negated_icnn", -1), ("relu", 1)):
        examples = Examples(*inputs, sign * labels, np.zeros(count, bool), held_out)
        recipe = make_recipe(job.recipe, model=name.removeprefix("negated_"), searches=0)
        entries = run_sweep(examples, _CONFIGS, recipe.training(job.problem, count)).entries
        errors[name] = leaderboard.choose(entries).validation_mae / (float(spread) or 1.0)
    return errors


def _chord_excess(evaluator: Evaluator, decisions: Array, rng: np.random.Generator) -> Array:
    """For chords with a feasible midpoint, how far its proved cost exceeds the ends' mean."""
    problem, first = evaluator.problem, evaluator.problem.first
    start, end = decisions[rng.integers(len(decisions), size=(2, 20 * _CHORDS))]
    end = np.where(first.integer, start + 2 * np.trunc((end - start) / 2), end)
    feasible = first.feasible(start, 1e-9) & first.feasible(end, 1e-9)
    usable = np.flatnonzero(feasible & (start != end).any(axis=1))[:_CHORDS]
    if not len(usable):
        return np.zeros(0)
    points = np.vstack([start[usable], end[usable], (start[usable] + end[usable]) / 2])
    batch = evaluator.batch(points, problem.sample(rng, _CHORD_SCENARIOS).values)
    outcomes = evaluator.workers.solve(batch)
    require_labels(problem, batch, outcomes, evaluator.folder, evaluator.failures)
    values, bounds = (
        part.reshape(3, len(usable), -1).mean(axis=2) for part in (outcomes.values, outcomes.bounds)
    )
    finite = np.isfinite(values).all(axis=0)  # Chords with a recourse at all three points.
    values, bounds = values[:, finite], bounds[:, finite]
    if not values.any():
        return np.zeros(finite.sum())
    excess = bounds[2] - (values[0] + values[1]) / 2
    tolerance = CANCELLATION * abs(values).max()
    return np.where(excess > tolerance, excess / max(np.ptp(values), tolerance), 0.0)


def _time_extensive(
    problem: TwoStageProblem, scenarios: Any, solver: str, seconds: float, rng: np.random.Generator
) -> dict[str, Any]:
    if len(scenarios) > _EXTENSIVE_SCENARIOS:
        scenarios = resampled(scenarios, _EXTENSIVE_SCENARIOS, rng)
    try:
        problem.require_matrices("The extensive form")
        check_size(problem, len(scenarios))
    except InputError:
        return {"scenarios": len(scenarios), "solved": False, "solver": None}
    model, options = extensive_form(problem, scenarios), SolverOptions(solver, 1e-4)
    with ExtensiveSolve(model, options, Deadline.after(seconds)) as running:
        running.wait()
        result = running.poll()
    require_solvable(problem, result, options)
    solved = result.status == Status.OPTIMAL
    return {"scenarios": len(scenarios), "solved": solved, "solver": result.solver}


def _explain(problem: TwoStageProblem, chords: int, violated: int, errors: dict[str, float]) -> str:
    if problem.recourse.has_duals:
        kind = "an LP" if problem.recourse.polyhedral else "a convex QP"
        kind = kind if problem.recourse.has_matrices else "a convex model"
        return f"The recourse is {kind}, so its cost is convex."
    if violated:
        concave = errors["negated_icnn"] < _CLEARLY_BETTER * errors["icnn"]
        verdict = f"The recourse cost is not convex: it lies above {violated} of {chords} chords."
        return f"{verdict} It looks closer to concave." if concave else verdict
    if not chords:
        return (
            "No feasible decision was found between two others, as with binaries, so a convex "
            "function can match them all; the fits show how easily."
        )
    return f"The recourse cost is convex along all {chords} chords tested, which is no proof."


def _advise(
    best: str, errors: dict[str, float], baseline: dict[str, Any], wanted: int
) -> tuple[str, str]:
    head = "the ICNN" if best == "icnn" else "the ReLU network (`model='relu'`)"
    size, seconds = baseline["scenarios"], baseline["seconds"]
    if baseline["solved"] and seconds * wanted / size < EXTENSIVE_SECONDS:
        return "none", (
            f"Use no surrogate: the extensive form solved {size} scenarios in {seconds:.2g} s. "
            f"If you will solve many scenario sets, or far larger ones, use {head}."
        )
    if errors[best] > _POOR_ERROR:
        return "none", (
            "Use no surrogate: neither network learned this recourse cost from so few labels. "
            "Try `solve(improve=SECONDS)`, which needs none, or more `samples` here."
        )
    reason = "it fits about as well as a ReLU network" if best == "icnn" else "it fits far better"
    if errors[best] > errors["relu"] / _CLEARLY_BETTER:
        reason = "its error is acceptable"
    return best, (
        f"Use {head}: {reason}, and the extensive form is slow. For a single scenario set, "
        "`solve(improve=SECONDS)` needs no fit and usually ends sooner."
    )
