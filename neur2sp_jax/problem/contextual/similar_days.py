"""Scenarios from a history: a regression's prediction, plus its errors on similar days."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.naming import listed, stem
from neur2sp_jax.problem.contextual.regression import Columns, Regression, better, forward_selection

MOST_RESIDUALS = 500
"""If no day is more similar than another, at most this many lend their residuals."""

_NEIGHBOURS = (15, 25, 50, 100, 200)
_FEWEST_DAYS = 8  # Fewer cannot show that a feature counts.
_GROUPED = 8  # A family of more features, such as a forecast by hour, counts together or not.
_SCORED_DAYS, _SCORED_VALUES = 400, 6
_CATEGORIES = 3  # A value with so few levels is an event, which takes no residual.
_LEVELS = 10  # A value that repeats so few levels stays on them.
_BEYOND_RANGE, _BEYOND_NEAREST = 0.25, 1.5


@dataclass(frozen=True, eq=False)
class _Scale:
    """Standardises columns, after taking the logarithms of those that are `logged`."""

    centre: Array
    spread: Array
    logged: Array

    @classmethod
    def of(cls, table: Array, logged: Array | None = None) -> "_Scale":
        logged = np.zeros(table.shape[1], bool) if logged is None else logged
        table = np.log(table, out=table.copy(), where=logged)
        spread = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1.0)
        return cls(table.mean(axis=0), spread, logged)

    def __call__(self, table: Array) -> Array:
        return (np.log(table, out=table.copy(), where=self.logged) - self.centre) / self.spread

    def undone(self, standard: Array) -> Array:
        table = self.centre + self.spread * standard
        with np.errstate(over="ignore"):  # The values are clipped next.
            return np.exp(table, out=table, where=self.logged)


@dataclass(frozen=True, eq=False)
class Conditional:
    """The distribution of `outcomes` given the `features` called `names`, with one row a past day.

    Attributes:
        residuals: The errors of `regression`, in the units of `scale`, on held-out days.
        similar: The features in which days are compared, to find the nearest `neighbours`.
        ignored: Features that are held at zero. A state is one, since the policy sets it.
    """

    names: tuple[str, ...]
    features: Array
    outcomes: Array
    probabilities: Array
    scale: _Scale
    regression: Regression | None
    residuals: Array
    similar: Columns
    neighbours: int
    ignored: Columns = ()

    @classmethod
    def of(
        cls, names: Sequence[str], features: Array, outcomes: Array, probabilities: Array
    ) -> "Conditional":
        """Choose the regression, and what makes days similar, by their errors on held-out days.

        Positive values are logged if that foretells them better in their own units. The
        likelihood would favour logarithms for the sake of values near zero, which matter least.
        """
        features, outcomes = features.astype(float), outcomes.astype(float)
        x, scale = _Scale.of(features)(features), _Scale.of(outcomes)
        groups = _groups(names, np.ptp(features, axis=0) > 0)
        table = (tuple(names), features, outcomes, probabilities)
        if not groups or len(x) < _FEWEST_DAYS or not outcomes.size:
            return cls(*table, scale, None, scale(outcomes), (), len(x))
        graded = np.array([len(np.unique(column)) > _CATEGORIES for column in outcomes.T])

        def on(scale: _Scale) -> "Conditional":
            regression, residuals = Regression.of(x, scale(outcomes), graded, groups)
            similar = _similarity(x, residuals, groups, regression)
            return cls(*table, scale, regression, residuals, *similar)

        plain, positive = on(scale), graded & (outcomes > 0).all(axis=0)
        if plain.regression is None or not positive.any():
            return plain
        logged = on(_Scale.of(outcomes, positive))
        return logged if logged.regression and logged._score() < plain._score() else plain

    @property
    def used(self) -> Columns:
        """The features that count."""
        return tuple(sorted({*self.similar, *(self.regression.used if self.regression else ())}))

    def scenarios(
        self, today: Array, without: int | None = None, *, replayed: bool = False
    ) -> tuple[Array, Array, str]:
        """The past days that lend a scenario, these scenarios, and how they were made.

        The past day `without` lends none. If that day is `replayed`, its prediction is the one
        that was made with it held out.
        """
        days, today = np.arange(len(self.outcomes)), self._counted(today)
        if not self.outcomes.size:
            return days[:1], self.outcomes[:1], "today's own values, as all are known"
        days = np.delete(days, without) if without is not None and len(days) > 1 else days
        same = days[(self.features[days] == today).all(axis=1)]
        if np.ptp(self.probabilities) and len(same) > 1:  # The table states a joint distribution.
            return same, self.outcomes[same], f"the {len(same):,} with today's known values"
        if not self.used:
            return days, self.outcomes[days], f"all {len(days):,} past days, as no feature counts"
        x = self._features(today[None])
        days = self._lenders(x, days)
        how = f"{len(days):,} past days"
        if self.similar:
            how = f"the {how} most like today in {self._named(self.similar)}"
        if self.regression is None:
            return days, self.outcomes[days], how
        if replayed and without is not None:
            predicted = self.scale(self.outcomes[[without]]) - self.residuals[without]
        else:
            predicted = self.regression.predict(x)
        values = self._of_their_kind(self.scale.undone(predicted + self.residuals[days]))
        kind = "quadratic" if self.regression.quadratic else "linear"
        kind = f"log-{kind}" if self.scale.logged.any() else kind
        forest = " and a random forest" if self.regression.forest is not None else ""
        fit = f"a {kind} regression{forest} on {self._named(self.regression.used)}"
        return days, values, f"{fit}, with the residuals of {how}"

    def novelty(self, today: Array) -> str | None:
        """How `today` is unlike any past day, if it is."""
        today = self._counted(today)
        low, high = self.features.min(axis=0), self.features.max(axis=0)
        beyond = np.maximum(low - today, today - high) - _BEYOND_RANGE * (high - low)
        if (beyond > 0).any():
            k = int((beyond / self._features.spread).argmax())
            past = f"between {low[k]:g} and" if low[k] < high[k] else "always"
            return f"{self.names[k]} is {today[k]:g}, and was {past} {high[k]:g}"
        if used := list(self.used):
            past_days = self._standard[:, used]
            point = list(map(_on_level, self._features(today[None])[0, used], past_days.T))
            if _distances(np.array([point]), past_days).min() > _BEYOND_NEAREST * self._loneliest:
                return f"no past day had a like combination of {self._named(self.used)}"
        return None

    def _counted(self, today: Array) -> Array:
        return np.where(np.isin(np.arange(len(today)), self.ignored), 0.0, today)

    def _score(self) -> float:
        """The mean CRPS of past days' held-out scenarios, in each value's standard deviations."""
        plain, scores = _Scale.of(self.outcomes), []
        predicted = self.scale(self.outcomes) - self.residuals
        for day in evenly(len(predicted), _SCORED_DAYS):
            others = self._lenders(self._standard[[day]], np.delete(np.arange(len(predicted)), day))
            values = self.scale.undone(predicted[day] + self.residuals[others])
            values = np.clip(values, *self._range)
            scores.append(_crps(plain(values)[None], plain(self.outcomes[[day]])).mean())
        return float(np.mean(scores))

    def _lenders(self, x: Array, days: Array) -> Array:
        """Those of `days` that lend a scenario to a day with the standardised features `x`."""
        if self.similar:
            return days[_nearest(x, self._standard[days], self.similar, self.neighbours)[0]]
        return days[evenly(len(days), MOST_RESIDUALS)]

    @cached_property
    def _range(self) -> tuple[Array, Array]:
        return self.outcomes.min(axis=0), self.outcomes.max(axis=0)

    @cached_property
    def _features(self) -> _Scale:
        return _Scale.of(self.features)

    @cached_property
    def _standard(self) -> Array:
        return self._features(self.features)

    @cached_property
    def _loneliest(self) -> float:
        """The furthest that a past day was from all others."""
        points = self._standard[:, list(self.used)]
        days = evenly(len(points), 1000)
        return float(np.partition(_distances(points[days], points), 1, axis=1)[:, 1].max())

    @cached_property
    def _levels(self) -> dict[int, Array]:
        found = enumerate(map(np.unique, self.outcomes.T))
        return {k: seen for k, seen in found if len(seen) <= min(_LEVELS, len(self.outcomes) / 4)}

    def _of_their_kind(self, values: Array) -> Array:
        """Within each value's past range, integer if it always was, and on its few levels."""
        values = np.clip(values, *self._range)
        for k, levels in self._levels.items():
            values[:, k] = levels[abs(values[:, [k]] - levels).argmin(axis=1)]
        return np.where((self.outcomes % 1 == 0).all(axis=0), values.round(), values) + 0.0

    def _named(self, columns: Columns) -> str:
        sizes = Counter(map(stem, self.names))
        names = (self.names[column] for column in sorted(columns))
        return listed(dict.fromkeys(stem(n) if sizes[stem(n)] > _GROUPED else n for n in names))


def evenly(count: int, most: int) -> Array:
    """At most `most` of `count` positions, one from each of as many equal stretches.

    They are drawn within the stretches, since a fixed step could meet only some days of the week.
    """
    edges = np.linspace(0, count, min(count, most) + 1).astype(int)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def _on_level(value: float, past: Array) -> float:
    """The nearest `past` value, if no further than those lie apart, as rounded degrees do."""
    gaps = np.diff(np.unique(past.round(9)), prepend=-np.inf, append=np.inf)
    nearest = float(past[abs(past - value).argmin()])
    return nearest if abs(nearest - value) <= np.minimum(gaps[:-1], gaps[1:]).max() else value


def _groups(names: Sequence[str], varying: Array) -> list[Columns]:
    families = defaultdict(list)
    for column in np.flatnonzero(varying).tolist():
        families[stem(names[column])].append(column)
    groups: list[Columns] = []
    for members in families.values():
        groups += [tuple(members)] if len(members) > _GROUPED else [(one,) for one in members]
    return groups


def _distances(points: Array, others: Array) -> Array:
    from scipy.spatial.distance import cdist  # Other problems should not wait for this import.

    return cdist(points, others)


def _nearest(points: Array, past: Array, columns: Columns, count: int) -> Array:
    """For each point the `count` nearest past days, nearest first. Of equals, the latest."""
    distances = _distances(points[:, list(columns)], past[::-1, list(columns)])
    return len(past) - 1 - np.argsort(distances, axis=1, kind="stable")[:, :count]


def _similarity(
    features: Array, residuals: Array, groups: Sequence[Columns], regression: Regression | None
) -> tuple[Columns, int]:
    """The features and the number of neighbours whose residuals best foretell a day's own."""
    total = residuals.mean(axis=1, keepdims=True)  # Shows how the values move together.
    single = residuals[:, evenly(residuals.shape[1], _SCORED_VALUES)]
    scored = np.hstack([total / (total.std() or 1), single])
    shares = np.append(1.0, np.full(single.shape[1], 1 / single.shape[1]))
    days = evenly(len(scored), _SCORED_DAYS)
    counts = [n for n in _NEIGHBOURS if n < len(scored) - 1]
    best: dict[Columns, int] = {}

    def others(candidates: Array) -> Array:
        """Each scored day's candidates, without itself or else the last."""
        order = np.argsort(candidates == days[:, None], axis=1, kind="stable")
        return np.take_along_axis(candidates, order[:, :-1], axis=1)

    def losses(columns: Columns) -> Array:
        near = others(_nearest(features[days], features, columns, counts[-1] + 1))
        scores = {n: _crps(scored[near[:, :n]], scored[days]) @ shares for n in counts}
        least = min(scores.values(), key=np.mean)
        # A decision turns on a tail, which needs more scenarios than this score rewards.
        best[columns] = max(n for n in counts if not better(least, scores[n]))
        return least

    if not counts:
        return (), len(scored)
    everyone = others(np.tile(evenly(len(scored), MOST_RESIDUALS), (len(days), 1)))
    baseline = _crps(scored[everyone], scored[days]) @ shares
    together = [regression.used] if regression and regression.used not in groups else []
    columns, _ = forward_selection([*groups, *together], losses, baseline, regression is not None)
    return columns, best.get(columns, len(scored))


def _crps(ensembles: Array, observed: Array) -> Array:
    """The continuous ranked probability score of `(days, members, values)` for `(days, values)`."""
    members, size = np.sort(ensembles.swapaxes(1, 2)), ensembles.shape[1]
    spread = members @ (2 * np.arange(size) + 1.0 - size) / size**2
    return abs(members - observed[..., None]).mean(axis=2) - spread
