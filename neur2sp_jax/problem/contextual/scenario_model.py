"""A day's scenarios: a prediction, plus past errors at the spread that is predicted for the day."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem.contextual.features import Columns, ColumnScale, Past
from neur2sp_jax.problem.contextual.regression import NO_TERMS, Forest, Form, RidgeModel

MOST_RESIDUALS = 500
"""If no day is more similar than another, at most this many lend their errors."""

MOST_AHEAD = 14
"""Errors are measured for forecasts up to so many rows after the last one of the history."""

_RECENT_RESIDUALS = 300  # In a world that changes, only the latest days lend theirs.
_CATEGORIES = 3  # A value with so few levels is an event, which takes no residual.
_LEVELS = 10  # A value that repeats so few levels stays on them.
_LEAST_ROOT = 0.3  # So no day's spread is under a tenth of the usual.
_REACH = 100  # No scenario lies more than so many times the past range outside it.


@dataclass(frozen=True, eq=False)
class ModelChoice:
    """All that is chosen on held-out days. With it, a model of any longer history is cheap.

    Attributes:
        days, basis: The number of days that it was chosen on, and their digest.
        forward: Whether those are in the order of time.
        logged: Which outcomes are predicted by their logarithms.
        pins: Rows of a column, whether it is high, and an outcome that this condition fixes.
        mean, spread: The regressions of the outcomes, and of the roots of their errors' sizes.
        similar: The columns in which days are compared, to find the nearest `neighbours`.
        limits: Whether each outcome's least, and its greatest, past value is a real limit.
    """

    days: int
    basis: str
    forward: bool
    logged: Array
    pins: Array
    limits: Array
    mean: Form = NO_TERMS
    spread: Form = NO_TERMS
    forest: Forest | None = None
    similar: Columns = ()
    neighbours: int = 0


@dataclass(frozen=True, eq=False)
class ScenarioModel:
    """The `choice`, fitted to the `past`. Its days are numbered in the order of time."""

    past: Past
    choice: ModelChoice

    @cached_property
    def graded(self) -> Array:
        """Which outcomes are amounts, and not events."""
        return np.array([len(levels) > _CATEGORIES for levels in self._seen])

    @cached_property
    def kept(self) -> Array:
        """The days to learn from. On the others, conditions fixed all the amounts."""
        return np.flatnonzero(~self._pinned[:, self.graded].all(axis=1) | ~self.graded.any())

    @cached_property
    def outcomes(self) -> Array:
        """Those of the `kept` days. One that a condition fixed is as on the last ordinary day."""
        return np.take_along_axis(self.past.outcomes[self.kept], self._sources, axis=0)

    @cached_property
    def scale(self) -> ColumnScale:
        return ColumnScale.of(self.outcomes, self.choice.logged & (self.outcomes > 0).all(axis=0))

    @cached_property
    def mean(self) -> RidgeModel:
        forecasts = self.past.timeless & (self.past.owners < 0)
        parts = self.past.x[self.kept], self.scale(self.outcomes) * self.graded
        return RidgeModel(*parts, self.choice.forward, forecasts, self.choice.mean)

    @cached_property
    def spread(self) -> RidgeModel:
        """The root of an error's size is about normal, and scales with the spread."""
        roots = np.sqrt(abs(self.errors()))
        usual = roots.mean(axis=0)
        relative = (roots / np.where(usual, usual, 1) - 1) * self.graded * (usual > 1e-6)
        none = np.zeros_like(self.mean.forecasts)
        return RidgeModel(self.mean.features, relative, self.mean.forward, none, self.choice.spread)

    @cached_property
    def spreads(self) -> Array:
        """That which was predicted for each kept day."""
        if self.choice.spread == NO_TERMS:
            return np.ones_like(self.outcomes)
        return _squared(self.spread.outcomes - self.spread.errors)

    @cached_property
    def predicted(self) -> Array:
        """Each kept day's standardised outcomes, as they were predicted without it."""
        return self.scale(self.outcomes) - self.errors()

    @cached_property
    def used(self) -> Columns:
        """The columns that count. A recent level counts as the clock."""
        choice, clock = self.choice, self.past.clock
        timed = [clock] if clock is not None and (choice.mean.share or choice.spread.share) else []
        columns = {*self.mean.used, *choice.spread.columns, *choice.similar, *timed}
        return tuple(sorted({*columns, *choice.pins[:, 0].tolist()}))

    def errors(self, ahead: int = 1) -> Array:
        """The kept days' held-out errors, in standard units. An event is all error."""
        if ahead not in self._errors:
            errors = self.mean.errors_ahead(ahead)
            if (forest := self.choice.forest) is not None:
                later = forest.predict(self.past.raw[self.kept[len(forest.held_out) :]])
                errors = errors - np.vstack([forest.held_out, later]) / self.scale.spread
            errors = np.where(self.graded, errors, self.scale(self.outcomes))
            self._errors[ahead] = np.take_along_axis(errors, self._sources, axis=0)
        return self._errors[ahead]

    def scenarios(self, today: Array, without: int, replayed: bool) -> tuple[Array, Array, str]:
        """As for `Conditional.scenarios`. `without` is -1 if no day is left out."""
        past, choice = self.past, self.choice
        x = past.scale(raw := past.columns(today[None]))
        pins = choice.pins[(x[0, choice.pins[:, 0]] > 0) == choice.pins[:, 1]]
        alike = {k: np.flatnonzero((past.x[:, c] > 0) == high) for c, high, k in pins.tolist()}
        alike = {k: days[days != without] for k, days in alike.items() if (days != without).any()}
        if len(alike) == len(self.graded):
            days = max(alike.values(), key=len)[-MOST_RESIDUALS:]
            values = np.empty((len(days), len(alike)))
            how = f"the {len(days):,} past days like today in {past.named(tuple(pins[:, 0]))}"
        else:
            lenders = self._lenders(x, np.flatnonzero(self.kept != without))
            own = np.flatnonzero(self.kept == without) if replayed else lenders[:0]
            days, values = self.kept[lenders], self._values(today, raw, lenders, own)
            how = self._description(len(days))
        for k, own in alike.items():
            values[:, k] = past.outcomes[np.resize(own[-len(days) :], len(days)), k]
        return days, values, how

    def bounded(self, values: Array) -> Array:
        """Within each value's limits, integer if it always was, and on its few levels."""
        values = np.clip(values, *self._limits)
        for k, levels in self._levels.items():
            values[:, k] = levels[abs(values[:, [k]] - levels).argmin(axis=1)]
        return np.where(self._integer, values.round(), values) + 0.0

    def _values(self, today: Array, raw: Array, lenders: Array, replayed: Array) -> Array:
        past, choice, x = self.past, self.choice, self.past.scale(raw)
        if choice.mean == choice.spread == NO_TERMS:
            return self.outcomes[lenders]
        ahead = min(past.steps_ahead(today), MOST_AHEAD)
        now = np.inf if past.clock is None else today[past.clock]
        before = int(self.kept.searchsorted(past.times.searchsorted(now)))
        centre, spread = self.mean.predict(x, before, ahead), np.ones(1)
        if choice.forest is not None:
            centre = centre + choice.forest.predict(raw) / self.scale.spread
        if choice.spread != NO_TERMS:
            spread = _squared(self.spread.predict(x, before, ahead))
        if len(replayed):
            centre, spread, ahead = self.predicted[replayed], self.spreads[replayed], 1
        errors = self.errors(ahead)[lenders] / self.spreads[lenders]
        return self.bounded(self.scale.undone(centre + spread * errors))

    def _lenders(self, x: Array, days: Array) -> Array:
        """Those of the kept `days` that lend an error to a day with the columns `x`."""
        choice = self.choice
        if choice.similar:
            found = nearest(x, self.mean.features[days], choice.similar, choice.neighbours)
            return days[found[0]]
        if self.past.clock in self.used:
            return days[-_RECENT_RESIDUALS:]
        return days[evenly(len(days), MOST_RESIDUALS)]

    def _description(self, count: int) -> str:
        choice, named, how = self.choice, self.past.named, f"{count:,} past days"
        if choice.similar:
            how = f"the {how} most like today in {named(choice.similar)}"
        if choice.spread != NO_TERMS:
            bases = [named(choice.spread.columns), "recent errors" * bool(choice.spread.share)]
            how = f"{how}, scaled by {' and '.join(filter(None, bases))}"
        if choice.mean == NO_TERMS:
            return how
        kind = "log-" * bool(self.scale.logged.any())
        kind += "quadratic" if choice.mean.products else "spline" if choice.mean.bends else "linear"
        forest = " and a random forest" if choice.forest is not None else ""
        bases = [named(self.mean.used), "the recent level" * bool(choice.mean.share)]
        fit = f"a {kind} regression{forest} on {' and '.join(filter(None, bases))}"
        return f"{fit}, with the residuals of {how}"

    @cached_property
    def _errors(self) -> dict[int, Array]:
        return {}

    @cached_property
    def _pinned(self) -> Array:
        pinned = np.zeros(self.past.outcomes.shape, bool)
        for column, high, outcome in self.choice.pins.tolist():
            pinned[:, outcome] |= (self.past.x[:, column] > 0) == high
        return pinned

    @cached_property
    def _sources(self) -> Array:
        """For each kept day and outcome, the last day on which it was free, or else the first."""
        free = ~self._pinned[self.kept]
        own = np.where(free, np.arange(len(free))[:, None], free.argmax(axis=0))
        return np.maximum.accumulate(own)

    @cached_property
    def _seen(self) -> list[Array]:
        return list(map(np.unique, self.past.outcomes.T))

    @cached_property
    def _integer(self) -> Array:
        return (self.past.outcomes % 1 == 0).all(axis=0)

    @cached_property
    def _levels(self) -> dict[int, Array]:
        """Those of each value that has few. A count has no last one."""
        most, found = min(_LEVELS, len(self.past) / 4), enumerate(self._seen)
        counts = self.graded & self._integer & [np.ptp(s) + 1 == len(s) for s in self._seen]
        return {k: s for k, s in found if not (self.graded[k] and (len(s) > most or counts[k]))}

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """A value keeps its sign, and a share stays within one."""
        low, high = self.past.outcomes.min(axis=0), self.past.outcomes.max(axis=0)
        least = np.where(low >= 0, 0.0, low - _REACH * (high - low))
        most = np.where(high <= 0, 0.0, high + _REACH * (high - low))
        most = np.where((low >= 0) & (high <= 1), 1.0, most)
        at_low, at_high = self.choice.limits
        return np.where(at_low, low, least), np.where(at_high, high, most)


def _squared(relative_roots: Array) -> Array:
    return np.maximum(1 + relative_roots, _LEAST_ROOT) ** 2


def evenly(count: int, most: int) -> Array:
    """At most `most` of `count` positions, one from each of as many equal stretches.

    They are drawn within the stretches, since a fixed step could meet only some days of the week.
    """
    edges = np.linspace(0, count, min(count, most) + 1).astype(int)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def distances(points: Array, others: Array) -> Array:
    """Between each of the `points` and each of the `others`. Equal ones come out equal."""
    squares = (points**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * points @ others.T
    return np.sqrt(squares.round(9).clip(0))


def nearest(points: Array, past: Array, columns: Columns, count: int) -> Array:
    """For each point the `count` nearest past days, nearest first. Of equals, the latest."""
    apart = distances(points[:, list(columns)], past[::-1, list(columns)])
    return len(past) - 1 - np.argsort(apart, axis=1, kind="stable")[:, :count]
