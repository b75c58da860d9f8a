"""Learns from pairs without a recourse, and steers later samples away from them."""

from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax._base.progress import activity
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.sampling.sampler import nearest
from neur2sp_jax.problem import ScenarioSet, TwoStageProblem
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts, merge
from neur2sp_jax.recourse.cuts.farkas import learn_cuts
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.outcomes import Batch
from neur2sp_jax.solvers import LinearModel, Session, Status

MAX_CUTS = 500
"""A surrogate keeps no more, because `add_surrogate` puts them all in the user's model."""

PILOT = 48
_PILOT_ROUNDS, _FEW = 4, 0.2  # Pilots double until this small a share of one is infeasible.
_ANY_SOLUTION = 0.99  # A gap at which a MIP stops almost as soon as it is known to be feasible.
_STEP, _MAX_PROOFS = 16, 1000  # Infeasible pairs learned from at a time, and in one round.


def without_recourse(
    evaluator: Evaluator, samples: Samples, chosen: slice, deadline: Deadline
) -> tuple[Array, Array]:
    """The decision and first scenario of each chosen sample in which those two are infeasible."""
    pairs = samples.decisions[chosen], samples.scenarios[samples.offsets[:-1][chosen]]
    options = replace(evaluator.options, gap=_ANY_SOLUTION)
    batch = Batch(evaluator.problem.recourse, options, *pairs, deadline=deadline)
    infeasible = evaluator.workers.solve(batch).status == Status.INFEASIBLE
    return pairs[0][infeasible], pairs[1][infeasible]


def piloted(
    evaluator: Evaluator, samples: Samples, rng: np.random.Generator, deadline: Deadline
) -> Samples:
    """Try the samples in growing stretches, and steer each by the cuts from those before it."""
    cuts, stretch = _no_cuts(evaluator.problem), slice(0, PILOT)
    for turn in range(_PILOT_ROUNDS):
        pairs = without_recourse(evaluator, samples, stretch, deadline)
        cuts = _extended(evaluator, cuts, *pairs, deadline)
        length = stretch.stop - stretch.start
        last = len(pairs[0]) <= _FEW * length or turn == _PILOT_ROUNDS - 1
        stretch = slice(stretch.stop, len(samples) if last else stretch.stop + 2 * length)
        samples = steered(evaluator, samples, cuts, rng, deadline, stretch)
        if stretch.stop >= len(samples):
            break
    return samples


def steered(
    evaluator: Evaluator,
    samples: Samples,
    cuts: FeasibilityCuts,
    rng: np.random.Generator,
    deadline: Deadline,
    chosen: slice = slice(None),
) -> Samples:
    """Move each chosen decision that the cuts exclude in its scenarios to a near one they admit."""
    first, decisions, offsets = evaluator.problem.first, samples.decisions.copy(), samples.offsets
    spread = np.ptp(decisions, axis=0)
    weights = 1 / np.where(spread > 0, spread, spread.max() or 1.0)
    session = Session(replace(evaluator.options, gap=0.1))
    region = LinearModel.of_stage(first, np.zeros(first.size))
    for index in range(len(samples))[chosen]:
        if deadline.passed:
            break
        scenarios = ScenarioSet(samples.scenarios[offsets[index] : offsets[index + 1]])
        if not cuts.admits(decisions[[index]], scenarios)[0]:
            matrix, upper = cuts.rows(scenarios)
            norm = weights * rng.uniform(0.5, 1.5, first.size)
            allowed = region.with_rows(matrix, upper=upper)
            point = nearest(session, allowed, decisions[index], norm, deadline)
            decisions[index] = decisions[index] if point is None else first.snapped(point)
    return replace(samples, decisions=decisions)


def admitted(cuts: FeasibilityCuts, decisions: Array, scenarios: Array) -> Array:
    """Which pairs, row `i` of `decisions` with row `i` of `scenarios`, no cut excludes."""
    pairs = zip(decisions, scenarios, strict=True)
    return np.array([cuts.admits(x[None], ScenarioSet(s[None]))[0] for x, s in pairs], bool)


def learned(
    evaluator: Evaluator, known: FeasibilityCuts | None, dataset: Dataset, deadline: Deadline
) -> FeasibilityCuts | None:
    """The `known` cuts and those from the dataset. `None` while no pair has been infeasible.

    A decision that breaks the first stage is never chosen, so it shows no lack of recourse.
    """
    samples, problem = dataset.samples, evaluator.problem
    decisions = samples.decisions[samples.owners[dataset.infeasible]]
    scenarios, possible = samples.scenarios[dataset.infeasible], problem.first.feasible(decisions)
    if not (possible.any() and problem.recourse.has_matrices):  # A function gives no proofs.
        return known
    decisions, scenarios = decisions[possible], scenarios[possible]
    with activity("Learning feasibility cuts", deadline):
        cuts = _extended(evaluator, known or _no_cuts(problem), decisions, scenarios, deadline)
        return cuts.thinned(decisions, scenarios, MAX_CUTS)


def _no_cuts(problem: TwoStageProblem) -> FeasibilityCuts:
    return FeasibilityCuts.empty(problem.first.size, len(problem.scenario_names))


def _extended(
    evaluator: Evaluator,
    cuts: FeasibilityCuts,
    decisions: Array,
    scenarios: Array,
    deadline: Deadline,
) -> FeasibilityCuts:
    """`cuts`, with one more for each infeasible pair that they do not exclude yet."""
    recourse, proofs = evaluator.problem.recourse, 0
    for start in range(0, len(decisions), _STEP):
        if deadline.passed or proofs >= _MAX_PROOFS:
            break
        pairs = decisions[start : start + _STEP], scenarios[start : start + _STEP]
        if (new := admitted(cuts, *pairs)).any():
            found = learn_cuts(recourse, pairs[0][new], pairs[1][new], evaluator.options, deadline)
            cuts, proofs = merge([cuts, found]), proofs + int(new.sum())
    return cuts
