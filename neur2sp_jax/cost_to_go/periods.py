"""A history as consecutive periods, each with a few scenarios and with what really happened."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax.cost_to_go.dates import dates_and_names, telling_columns
from neur2sp_jax.cost_to_go.period_model import PeriodModel
from neur2sp_jax.exact.extensive.form import entries_per_scenario
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.problem.scenarios.derivation import positions

SCENARIOS = 12
"""A period gets so many scenarios, or all its different ones if those are at most twice as many."""

INSTANT_SCENARIOS = 48
"""An instant answer rests on at most so many scenarios, which stand for all."""

FORM_SIZE = 100_000
"""The most entries of an extensive form that is still solved directly."""

_FORM_INTEGERS = 200
_MOST_PERIODS, _FEWEST_PERIODS, _INDEPENDENT_PERIODS = 10_000, 100, 4000
_SCENARIO_ENTRIES = 20_000  # Larger models get fewer scenarios.
_PROBED_DAYS, _DRAWN_SETS = 3, 100


@dataclass(frozen=True, eq=False)
class Days:
    """A model, and on each of several days its scenarios.

    Attributes:
        rows: The scenarios in the user's values, `(days, S, values)`.
        inputs: What the model takes on each day, where the state is zero.
        places: The state's columns in `rows`.
        moved: Each input's derivative in the state.
        convert: From a day's `rows` to its inputs, if those are not affine in the state.
    """

    model: PeriodModel
    rows: Array
    probabilities: Array
    inputs: Array
    places: list[int]
    moved: Array
    convert: Callable[[Array], Array] | None

    def take(self, days: Array) -> "Days":
        """Only these days."""
        rows, weights, inputs = self.rows[days], self.probabilities[days], self.inputs[days]
        return replace(self, rows=rows, probabilities=weights, inputs=inputs)

    def inputs_at(self, day: int, state: Array) -> Array:
        """The model's inputs on a day that begins in this state."""
        if self.convert is None:
            return self.inputs[day] + self.moved @ state
        rows = self.rows[day].copy()
        rows[:, self.places] = state
        return self.convert(rows)

    @cached_property
    def sensitivity(self) -> Sparse:
        """The derivative of each of the model's numbers in the state, `(d, numbers)`."""
        return sp.csr_array((self.model.weights @ sp.csr_array(self.moved)).T)


@dataclass(frozen=True, eq=False)
class Periods:
    """A path of periods. `planned` has their scenarios, and `realised` their one outcome.

    Attributes:
        dates: The columns that hold dates.
        context: The columns, with those dates' calendar, that tell anything about the next period.
        repeated: Whether the history was too short, so that the path goes through it many times.
        recorded: The history's states, which are all one if it records none.
    """

    planned: Days
    realised: Days
    dates: list[int]
    context: list[int]
    repeated: bool
    recorded: Array

    def __len__(self) -> int:
        return len(self.realised.rows)

    @classmethod
    def of(cls, problem: TwoStageProblem, rng: np.random.Generator) -> "Periods":
        """Without features the periods are independent, and the path is drawn from the history."""
        known = problem.known
        assert known is not None and problem.derivation is not None
        history = known.history
        places = positions(list(problem.state), history.names or ())
        values = history.values.copy()
        values[:, places] = values[0, places]
        featured = bool(np.ptp(values[:, known.revealed], axis=0).any())
        weighted = bool(np.ptp(history.probabilities))
        repeated = featured and not weighted and len(values) < _FEWEST_PERIODS
        if weighted or not featured:
            order = rng.choice(len(values), _INDEPENDENT_PERIODS, p=history.probabilities)
        elif repeated:
            order = np.arange(_FEWEST_PERIODS * 4) % len(values)
        else:
            order = np.arange(len(values))[-_MOST_PERIODS:]
        count = int(np.clip(_SCENARIO_ENTRIES // entries_per_scenario(problem), 2, SCENARIOS))
        sets, own = {}, bool(known.conditional.used or weighted)
        for day in np.unique(order) if own else order[:1]:
            without = None if weighted or not own else day
            today = values[day, known.revealed]
            lenders, outcomes, _ = known.conditional.scenarios(today, without, replayed=True)
            firsts, chances = representatives(outcomes, history.probabilities[lenders], len(values))
            sets[day] = outcomes[firsts], chances
        if (most := max(len(chances) for _, chances in sets.values())) <= 2 * count:
            count = most
        rows, weights = values[order, None].repeat(count, axis=1), np.zeros((len(order), count))
        for place, day in enumerate(order[: len(order) if own else _DRAWN_SETS]):
            outcomes, chances = sets[day if own else order[0]]
            chosen, chances = representatives(outcomes, chances, count, rng)
            copies = np.arange(count) % len(chosen)
            weights[place] = (chances / np.bincount(copies))[copies]
            rows[place][:, ~known.revealed] = outcomes[chosen[copies]]
        if not own:
            again = np.arange(len(order)) % _DRAWN_SETS
            rows[..., ~known.revealed] = rows[again][..., ~known.revealed]
            weights = weights[again]
        planned = _days(problem, rows, weights, places)
        realised = _days(problem, values[order, None], np.ones((len(order), 1)), places)
        dates = dates_and_names(problem.derivation)[0]
        context = telling_columns(values, dates) if featured and not weighted else []
        return cls(planned, realised, dates, context, repeated, history.values[:, places])


def is_small(problem: TwoStageProblem) -> bool:
    """Whether a period's extensive form is solved about as fast as a surrogate's model."""
    first, known = problem.first, problem.known
    count = 1 if known is not None and known.revealed.all() else INSTANT_SCENARIOS
    entries = first.matrix.nnz + first.size + first.rows + count * entries_per_scenario(problem)
    integers = first.integer.sum() + count * problem.second.integer.sum()
    return bool(entries <= FORM_SIZE and integers <= _FORM_INTEGERS)


def representatives(
    rows: Array, probabilities: Array, most: int, rng: np.random.Generator | None = None
) -> tuple[Array, Array]:
    """The places and probabilities of the different `rows`, or of `most` that stand for them.

    Those come from strata along the first principal component, which are narrowest in the tails.
    Each is drawn at random, or without `rng` is its stratum's median.
    """
    varying = rows[:, np.ptp(rows, axis=0) > 0]
    if not varying.size:
        return np.zeros(1, int), np.ones(1)
    keys = np.ascontiguousarray(varying).view(f"V{varying.itemsize * varying.shape[1]}")
    keys = varying if varying.shape[1] == 1 else keys
    _, firsts, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    chances = np.bincount(which, probabilities) / probabilities.sum()
    if len(firsts) <= most:
        return firsts, chances
    centred = (varying[firsts] - chances @ varying[firsts]) / varying.std(axis=0)
    order = np.linalg.svd(centred, full_matrices=False)[0][:, 0].argsort()
    edges = np.sin(np.linspace(0, np.pi / 2, most + 1)) ** 2
    points = edges[:-1] + np.diff(edges) * (rng.uniform(size=most) if rng else 0.5)
    drawn = np.searchsorted(chances[order].cumsum(), points).clip(max=len(order) - 1)
    chosen, which = np.unique(drawn, return_inverse=True)
    return firsts[order[chosen]], np.bincount(which, np.diff(edges))


def _days(problem: TwoStageProblem, rows: Array, weights: Array, places: list[int]) -> Days:
    known, derivation = problem.known, problem.derivation
    assert known is not None and derivation is not None
    count, names = rows.shape[1], (*known.inputs, *problem.scenario_names)

    def convert(days: Array) -> Array:
        values = derivation.converted(days.reshape(-1, days.shape[-1]), names)
        early, late = np.split(values, [len(known.inputs)], axis=1)
        inputs = np.hstack([early[::count], late.reshape(len(values) // count, -1)])
        return inputs.reshape(*days.shape[:-2], -1)

    labels = np.array([*known.inputs, *problem.scenario_names * count])
    moved = (labels[:, None] == np.array(list(problem.state))).astype(float)
    model, probed = PeriodModel.of(problem, count), rows[:_PROBED_DAYS].copy()
    for shift in (0.75, 11.25) if set(names) - set(derivation.names) else ():
        probed[..., places] = rows[0, 0, places] + shift
        if not np.allclose(convert(probed) - shift * moved.sum(1), convert(rows[:_PROBED_DAYS])):
            return Days(model, rows, weights, rows[:, 0, :0], places, moved, convert)
    inputs = convert(rows) - moved @ rows[0, 0, places]
    return Days(model, rows, weights, inputs, places, moved, None)
