"""Chooses a function's calls. They come in blocks: several decisions on the same few scenarios.

The difference between two decisions in one scenario is far less noisy than either cost (common
random numbers), and only differences decide.
"""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import NEVER, OutOfTime
from neur2sp_jax._base.progress import progress_bar
from neur2sp_jax.exact.direct_search import compared
from neur2sp_jax.exact.evolution import Evolution, Projection
from neur2sp_jax.fitting.job import Drawing, Job
from neur2sp_jax.fitting.labels.dataset import Samples
from neur2sp_jax.problem import ScenarioSet

Block = tuple[Array, Array]
"""Decisions and scenarios. Each of the one is called with each of the other."""

DECISIONS, SCENARIOS = 5, 2
"""The size of a block around a good decision."""

_SURVEY_SHARE, _EVOLUTION_SHARE = 0.12, 0.75  # Of the first round, both from its start.
_GENERATIONS, _SURVEY_DRAWS = 30, 4
_REACH = 3.0  # Spreads from the centre. Calls further out only helped to find it.
_IN_SCALE, _TIMING_STREAM = 10.0, 1010
_STRIDES = (0.5, 1.3)  # A block's steps are between so many spreads, so that both are learned.
_LONGEST, _TREND = 2.2, 0.5  # In deviations of a step, and as a share of the way come so far.
_TO_A_BOUND = 0.75  # How much of the way a step may go. Costs often explode at a bound.
_FLIPS, _CHORD_SHARE = 2.0, 0.25


def explored(job: Job, drawing: Drawing, project: Projection) -> Samples:
    """The first round: a search that needs no network, and then blocks around where it ended.

    The search makes its own calls, which labelling finds in the log.
    """
    problem, rng, budget, blocks = job.problem, drawing.rng, drawing.count, list[Block]()
    first, evaluator = project.first, replace(job.evaluator, deadline=drawing.deadline)
    if first.binary[first.own].all():  # A search would only learn to switch everything off.
        shape = (-(-budget // SCENARIOS), first.size)
        points = project(1.0 * (rng.random(shape) < rng.random((shape[0], 1))), first.own, rng)
        parts = np.array_split(points, -(-len(points) // DECISIONS))
        blocks = [(part, problem.sample(rng, SCENARIOS).values) for part in parts]
        return as_samples(blocks, budget, points[:1], drawing)

    def costs(points: Array, count: float) -> Array:
        scenarios = problem.sample(rng, max(1, round(count)))
        found = compared(evaluator, points, ScenarioSet(scenarios.values))
        blocks.append((points, scenarios.values))
        advance(len(points) * len(scenarios))
        return found

    budget = _affordable(job, drawing, project)
    size, searched = Evolution.size_for(first), int(_EVOLUTION_SHARE * budget)
    draws = int(np.clip(_SURVEY_SHARE * budget // size, 1, _SURVEY_DRAWS))
    points, spreads = project.survey(max(2, int(_SURVEY_SHARE * budget / draws)), rng)
    evolution = Evolution(project, points[0], np.diag(spreads[0]), rng)
    with contextlib.suppress(OutOfTime), progress_bar("Exploring", searched) as advance:
        best = costs(points, draws).argmin()
        evolution = Evolution(project, points[best], np.diag(spreads[best]), rng)
        usual = (searched - _calls(blocks)) / (_GENERATIONS * size)
        while (used := _calls(blocks)) + size * max(1, round(1.5 * usual)) <= searched:
            evolution.tell(costs(evolution.ask(), usual * (0.5 + used / searched)))
    centre, made = evolution.nearest(), _calls(blocks)
    spread = _steadied(evolution.spread, project.spread_at(centre), first.own)
    # A survey that covers bounds of the optimum's own scale may show other minima, and stays.
    in_scale = (project.high - project.low <= _IN_SCALE * abs(centre))[first.own].any()
    covered = in_scale and len(points) >= 3.0 ** min(first.own.sum(), 50)
    units = np.where(first.own & (spread > 0) & (not covered), _REACH * spread, np.inf)
    blocks = [(x[(((x - centre) / units) ** 2).sum(1) < first.own.sum()], s) for x, s in blocks]
    dropped, count = made - _calls(blocks), -(-(budget - made) // (DECISIONS * SCENARIOS))
    for values in np.split(problem.sample(rng, count * SCENARIOS).values, count):
        blocks.append((around(centre, spread, 0 * spread, project, rng), values))
    samples = as_samples(blocks, budget - dropped, centre[None], drawing)
    return replace(samples, landmark_solves=dropped)


def _affordable(job: Job, drawing: Drawing, project: Projection) -> int:
    """The first round's calls, or fewer if a time limit would stop the search before its end."""
    if drawing.deadline == NEVER:
        return drawing.count
    rng, count = job.rng(_TIMING_STREAM), job.evaluator.workers.count
    x = project.survey(2, rng)[0][:1]
    for _ in range(2):  # The first calls also start the workers.
        started = time.monotonic()
        job.evaluator.workers.solve(
            replace(job.evaluator, deadline=drawing.deadline).batch(
                x, job.problem.sample(rng, count).values
            )
        )
    calls = drawing.deadline.left * count / (time.monotonic() - started) / _EVOLUTION_SHARE
    if calls < drawing.count:
        job.note_time_ran_out(drawing.folder)
    return max(8, int(min(calls, drawing.count - 2 * count)))


def around(
    x: Array, spread: Array, trend: Array, project: Projection, rng: np.random.Generator
) -> Array:
    """A block's decisions. In some blocks the second is `x`, midway between its neighbours.

    Steps also follow the `trend` by which the optimum has moved. Independent steps in many
    variables would hardly show the curvature along it.
    """
    first, stride = project.first, np.exp(rng.uniform(*np.log(_STRIDES)))
    draws = rng.normal(size=(DECISIONS, len(x) + 1)).clip(-_LONGEST, _LONGEST)
    steps = np.maximum(stride * spread, 2 * project.least) * draws[:, 1:]
    steps += _TREND * trend * draws[:, :1]
    flipped = rng.random(steps.shape) < min(0.5, _FLIPS / max(1, first.binary.sum()))
    steps = np.where(first.integer, steps.round(), steps)
    if rng.random() < _CHORD_SHARE:
        steps[1], steps[2], flipped[1] = 0.0, -steps[0], False
    steps = np.where(first.binary, flipped * (1 - 2 * x), steps)
    down, up = (
        np.where(first.integer | (room <= spread), room, _TO_A_BOUND * room)
        for room in (x - first.lower, first.upper - x)
    )
    points = x + np.clip(steps, -down, up) * first.own
    # A row that a flip breaks is mended by other variables, or the flip would just be undone.
    units = np.maximum(spread, project.least) / np.where(flipped & first.binary, first.size, 1)
    return project(points, units, rng)


def as_samples(blocks: Sequence[Block], most: int, landmarks: Array, drawing: Drawing) -> Samples:
    """At most so many pairs. Those that share a scenario are held out together."""
    groups = [(points, scenario) for points, values in blocks for scenario in values]
    sizes = [len(points) for points, _ in groups]
    decisions = np.vstack([points for points, _ in groups])[:most]
    scenarios = np.repeat([scenario for _, scenario in groups], sizes, axis=0)[:most]
    held_out = np.repeat(drawing.held_out(len(groups)), sizes)[:most]
    return Samples(decisions, scenarios, np.ones(len(decisions), int), held_out, landmarks)


def _steadied(spread: Array, least: Array, own: Array) -> Array:
    """A search's spreads are noisy, so none stays far below the others, as measured in `least`."""
    ratios = spread / np.where(least > 0, least, np.inf)
    return least * np.maximum(np.maximum(ratios, 1), np.sqrt(ratios * ratios[own].mean()))


def _calls(blocks: Sequence[Block]) -> int:
    return sum(len(points) * len(values) for points, values in blocks)
