"""With many scenarios, find the neighbourhood of the optimum on ever larger samples first.

The early passes of a cutting-plane method only learn the rough shape of the cost, and a sample
has that shape. Only a starting point, duals and feasibility cuts are kept. Those hold for all
scenarios, so no bound rests on a sample.
"""

import contextlib
import logging
from dataclasses import dataclass

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline, OutOfTime
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.exact.benders.cuts import MasterCuts
from neur2sp_jax.exact.benders.engine import ENTRY_WORK, Engine
from neur2sp_jax.exact.bounding.proximal import ProximalRoot
from neur2sp_jax.exact.bounding.root import FIRST_RADIUS
from neur2sp_jax.exact.budget import Meter
from neur2sp_jax.exact.extensive.form import (
    entries_per_scenario,
    extensive_form,
    is_convex,
    is_one_qp,
)
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.solvers import solve_model

_FEWEST_ENTRIES = 500_000  # A pass over fewer is too quick to be worth saving.
_SMALLEST, _GROWTH = 40, 6
_SMALLEST_ENTRIES = 400_000  # An LP's sample may have fewer scenarios if they have so many entries.
_FULL_PASSES = 3  # What each sample may cost, in passes over all scenarios.
_PRECISION = 0.01  # Of a sample's standard error. A closer optimum would only fit its noise.
_LEAST_RADIUS = 1e-3
# A search with integers needs about so many passes. The sample's gets only a share of the time.
_SEARCH_PASSES, _SAMPLE_PASSES, _LEAST_SAVING = 40, 300, 12

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Guess:
    """A decision, the radius in which the optimum is expected, and what the samples forbid."""

    x: Array
    radius: float = FIRST_RADIUS
    feasibility_cuts: MasterCuts | None = None


def sample_sizes(evaluator: Evaluator, count: int) -> list[int]:
    """The sizes to go through before all `count` scenarios. Only an LP has any."""
    problem = evaluator.problem
    if not is_convex(problem) or count * entries_per_scenario(problem) < _FEWEST_ENTRIES:
        return []
    sizes = [count // _GROWTH**power for power in range(12, 0, -1)]
    fewer = min(1.0, _SMALLEST_ENTRIES / (_SMALLEST * entries_per_scenario(problem)))
    return [size for size in sizes if size >= max(2, fewer * _smallest(evaluator))]


def integer_sample_size(evaluator: Evaluator, count: int, seconds: float) -> int:
    """With integers, the size of a sample to search first, or 0 if time allows enough passes."""
    problem, smallest = evaluator.problem, _smallest(evaluator)
    if is_convex(problem):
        return 0
    solves = seconds * evaluator.workers.count / (ENTRY_WORK * entries_per_scenario(problem))
    if solves >= _SEARCH_PASSES * count or count < _LEAST_SAVING * smallest:
        return 0
    return int(np.clip(solves / _SAMPLE_PASSES, smallest, count / _LEAST_SAVING))


def _smallest(evaluator: Evaluator) -> float:
    """CVaR needs enough scenarios in its tail."""
    return _SMALLEST / (1.0 if evaluator.risk.neutral else min(1.0, 4 * (1 - evaluator.risk.level)))


def sample_of(
    scenarios: ScenarioSet, order: Array, size: int, rng: np.random.Generator
) -> ScenarioSet:
    """Systematic sampling in a shuffled `order` follows the probabilities, and repeats little."""
    reached = np.cumsum(scenarios.probabilities[order])
    places = np.searchsorted(reached, (np.arange(size) + rng.random()) / size)
    chosen, repeats = np.unique(order[np.minimum(places, len(order) - 1)], return_counts=True)
    return ScenarioSet(scenarios.values[chosen], repeats / size)


def from_samples(full: Engine, start: Array, deadline: Deadline, seed: int) -> Guess:
    """The best decision on the largest sample that the deadline allows, or else `start`."""
    guess, rng = Guess(start), np.random.default_rng(seed)
    evaluator, scenarios = full.evaluator, full.scenarios
    if not full.options.uses("growing samples"):
        return guess
    order, inherited = rng.permutation(len(scenarios)), (full.options, full.regularised, full.duals)
    for size in sample_sizes(evaluator, len(scenarios)):
        sample = sample_of(scenarios, order, size, rng)
        if is_one_qp(evaluator.problem, len(scenarios), evaluator.risk):  # The full set comes next.
            model = extensive_form(evaluator.problem, sample)
            x = solve_model(model, evaluator.options, deadline).x
            return guess if x is None else Guess(x[: len(start)])
        engine = Engine(evaluator, sample, deadline, Meter(), *inherited)
        with contextlib.closing(engine):
            guess = _improved(engine, guess, _FULL_PASSES * len(scenarios) // len(sample))
        _log.debug("%d scenarios: %d passes, cost %.8g", size, engine.passes, engine.cost)
        if deadline.passed:
            break
    return guess


def _improved(engine: Engine, guess: Guess, passes: int) -> Guess:
    root = None
    # A sample can be unbounded where the full set is not. A real fault shows again on the full set.
    with engine.evaluator.failures.tolerated("sample"), contextlib.suppress(OutOfTime, InputError):
        engine.evaluate(guess.x)
        if guess.feasibility_cuts:
            engine.forbid(guess.feasibility_cuts)
        root = ProximalRoot(engine, guess.x, guess.radius)
        while engine.passes < passes and root.step():
            spread = engine.best.outcomes.values.std() if engine.best else -np.inf
            if engine.cost - engine.bound <= _PRECISION * spread / np.sqrt(len(engine.scenarios)):
                break
    if root is None or engine.best is None or engine.bound == -np.inf:
        return guess
    moved = root.length(engine.best.x - guess.x)
    radius = float(np.clip(moved / 4, _LEAST_RADIUS, FIRST_RADIUS))
    return Guess(engine.best.x, radius, engine.master.feasibility_cuts(engine.best.x))
