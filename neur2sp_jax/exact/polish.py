"""Improves a decision's non-binary part on the true recourse."""

import numpy as np

from neur2sp_jax.errors import RecourseError
from neur2sp_jax.exact.extensive import entries_per_scenario, extensive_form, with_fixed
from neur2sp_jax.exact.lshaped import certify
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluation, Evaluator

MAX_POLISHED_ENTRIES = 3_000_000
_ROUNDS = 10
_CUT_SOLVES, _CUT_PASSES = 15_000, (3, 60)
_PASSES_PER_RATIO = 5


def polish_by_cuts(evaluator: Evaluator, scenarios: ScenarioSet, start: Evaluation) -> Evaluation:
    """For LP recourse: a few trust-region steps of the L-shaped method.

    A sample with few scenarios for each variable gets few steps. Its exact optimum fits the
    sample's noise, and on other scenarios does worse than the surrogate's decision.
    """
    problem, passes = evaluator.problem, _CUT_SOLVES / len(scenarios)
    if problem.distribution.outcomes != len(scenarios):
        passes = min(passes, _PASSES_PER_RATIO * len(scenarios) / problem.first.size)
    passes = int(np.clip(passes, *_CUT_PASSES))
    certificate = certify(evaluator, scenarios, start, iterations=passes)
    if certificate.status == "interrupted":
        raise KeyboardInterrupt
    return certificate.best or start


def polish_by_fixing(evaluator: Evaluator, scenarios: ScenarioSet, start: Evaluation) -> Evaluation:
    """For integer recourse: fix its integers as found, re-optimise the rest, and repeat."""
    problem = evaluator.problem
    if len(scenarios) * entries_per_scenario(problem) > MAX_POLISHED_ENTRIES:
        return start
    model, options = extensive_form(problem, scenarios), evaluator.options
    held = model.integer & (np.arange(len(model.cost)) >= problem.first.size)
    best = start
    if best.outcomes.solutions is None:
        best = evaluator.evaluate(start.x, scenarios, solutions=True)
    for _ in range(_ROUNDS):
        solution = np.append(best.x, np.asarray(best.outcomes.solutions))
        x = with_fixed(model, solution, held, problem.first.size, options)
        if x is None or np.allclose(x, best.x, rtol=1e-9, atol=1e-9):
            break
        try:
            moved = evaluator.evaluate(problem.first.snapped(x), scenarios, solutions=True)
        except RecourseError:  # The LP's tolerance can leave x a hair outside what has a recourse.
            break
        if moved.cost >= best.cost - 1e-9 * abs(best.cost):
            break
        best = moved
    return best if best.cost <= start.cost else start
