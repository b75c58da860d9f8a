"""Ridge regressions that can follow a recent level, with their terms chosen on held-out days.

scikit-learn chooses each penalty and grows the forest. Fitting the chosen form again takes only
running sums, so a daily update is cheap and imports nothing.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem.contextual.features import Columns

SLOWEST_RATE = 0.025
"""The least weight of the latest day in a recent level: a half-life of four weeks."""

_PENALTIES = np.logspace(-3, 4, 8)
_FOLDS, _EARLY_FOLDS = 20, 4  # The first few have too few days before them to be forecast from.
_MOST_STEPS, _MOST_RIVALS = 10, 16  # Of a forward selection.
_MOST_QUADRATIC = 8  # Features, whose products number 36.
_QUADRATIC_REACH = 4.0  # Standard deviations. A parabola is not followed further.
_KNOTS = np.linspace(-1.2, 1.2, 5)  # In standard deviations.
_TREES, _LEAF, _MOST_FOREST_COLUMNS, _MOST_FOREST_CELLS = 60, 15, 40, 200_000
_OWN_CORRELATION = 0.5  # A feature that follows a value this closely may be its forecast.
_MEMORIES = tuple(itertools.product((0.9, 0.5, 0.2, 0.1, SLOWEST_RATE), (0.6, 0.85, 1.0)))


@dataclass(frozen=True)
class Form:
    """The terms of a regression.

    Attributes:
        columns, products: The features that enter linearly, and those whose products do too.
        bends: Those in which the slope may change, at a few evenly spaced knots.
        own: Whether each outcome first gets the one feature that forecasts it, if it has one.
        rate, share: The recent level is a moving average of what the other terms miss, in which
            the latest day has the weight `rate`. This `share` of it is added to a prediction.
    """

    columns: Columns = ()
    products: Columns = ()
    bends: Columns = ()
    own: bool = False
    rate: float = 1.0
    share: float = 0.0
    penalty: float = 0.0


NO_TERMS = Form()


@dataclass(frozen=True, eq=False)
class RidgeModel:
    """Of `outcomes` on `features`, which are standardised and have one row a day.

    Attributes:
        forward: Whether the days are in the order of time, and so are forecast from earlier ones.
        forecasts: Which features may be an outcome's own forecast.
    """

    features: Array
    outcomes: Array
    forward: bool
    forecasts: Array
    form: Form = NO_TERMS

    @property
    def used(self) -> Columns:
        """The features that count, besides the recent level."""
        own, slopes = self._own
        return tuple(sorted({*self.form.columns, *own[slopes != 0].tolist()}))

    @property
    def scored(self) -> slice:
        """The days on which regressions are compared."""
        return slice(self.forward * _EARLY_FOLDS * len(self.outcomes) // _FOLDS, None)

    @property
    def errors(self) -> Array:
        """Each day's error, from a fit that did not see it. If `forward`, nor any later day."""
        return self._fit[1]

    def predict(self, features: Array, days: int, ahead: int = 1) -> Array:
        """The outcomes for one row of `features`, so many rows `ahead` of the first `days`."""
        level = self._kept(ahead) * self._levels[days] if self.form.share else 0.0
        return self._explained(features) + level

    def errors_ahead(self, ahead: int) -> Array:
        """The `errors` if the level had last been seen so many rows before."""
        if ahead == 1 or not self.form.share:
            return self.errors
        stale = self._levels[np.maximum(np.arange(len(self.errors)) + 1 - ahead, 0)]
        return self.errors + self.form.share * self._levels[:-1] - self._kept(ahead) * stale

    def tuned(self, form: Form) -> tuple[Form, Array]:
        """`form` with its best penalty, and its squared error on each scored day."""
        from sklearn.linear_model import RidgeCV  # Its import takes longer than a plain solve.

        design, targets = replace(self, form=form)._differenced
        days, errors = len(design), None
        if form.columns:
            ridge = RidgeCV(_PENALTIES, fit_intercept=form.share < 1, store_cv_results=True)
            form = replace(form, penalty=float(ridge.fit(design[:, 1:], targets).alpha_))
            errors = ridge.cv_results_.reshape(days, -1, len(_PENALTIES))
            errors = errors[..., abs(_PENALTIES - form.penalty).argmin()]
        if self.forward:
            errors = _held_out(design, targets, form.penalty, True)[1][self.scored] ** 2
        elif errors is None:
            errors = ((targets - targets.mean(axis=0)) * days / (days - 1)) ** 2
        return form, errors.mean(axis=1)

    def _kept(self, ahead: int) -> float:
        return self.form.share * (1 - self.form.rate * (1 - self.form.share)) ** (ahead - 1)

    def _design(self, features: Array) -> Array:
        bounded = features[:, list(self.form.products)].clip(-_QUADRATIC_REACH, _QUADRATIC_REACH)
        left, right = np.triu_indices(len(self.form.products))
        hinges = (features[:, list(self.form.bends), None] - _KNOTS).clip(0)
        curved = bounded[:, left] * bounded[:, right], hinges.reshape(len(features), -1)
        return np.hstack(
            [np.ones((len(features), 1)), features[:, list(self.form.columns)], *curved]
        )

    def _explained(self, features: Array) -> Array:
        own, slopes = self._own
        return slopes * features[:, own] + self._design(features) @ self._fit[0]

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        """For each outcome the feature that forecasts it, and its slope, which may be zero."""
        days, width = self.outcomes.shape
        if not self.form.own:
            return np.zeros(width, int), np.zeros(width)
        correlations = (self.features * self.forecasts).T @ self.outcomes / days
        own = abs(correlations).argmax(axis=0)
        slopes = correlations[own, np.arange(width)]
        return own, slopes * (abs(slopes) >= max(_OWN_CORRELATION, 5 / np.sqrt(days)))

    @property
    def _differenced(self) -> tuple[Array, ...]:
        """The design and the targets, each less the share of its own recent level."""
        (own, slopes), form = self._own, self.form
        parts = self._design(self.features), self.outcomes - slopes * self.features[:, own]
        if not form.share:
            return parts
        return tuple(part - form.share * _moving_average(part, form.rate)[:-1] for part in parts)

    @cached_property
    def _fit(self) -> tuple[Array, Array]:
        design, targets = self._differenced
        if not (self.form.columns or self.form.share):  # The targets are centred already.
            return np.zeros((1, targets.shape[1])), targets
        return _held_out(design, targets, self.form.penalty, self.forward)

    @cached_property
    def _levels(self) -> Array:
        return _moving_average(self.outcomes - self._explained(self.features), self.form.rate)


def _moving_average(table: Array, rate: float) -> Array:
    """Exponentially weighted, after each number of rows from none to all. None is as one."""
    from scipy.linalg import solve_banded

    bands = np.tile([[1.0], [rate - 1.0]], len(table))
    sums = solve_banded((1, 0), bands, np.column_stack([np.ones(len(table)), table]))
    return (sums[:, 1:] / sums[:, :1])[np.r_[0, : len(table)]]


def _held_out(design: Array, targets: Array, penalty: float, forward: bool) -> tuple[Array, Array]:
    """The weights from all days, and each fold's errors from the earlier folds or all others."""
    days, width = design.shape
    if width > days + 1:  # Only the span of the rows matters, and it is smaller.
        basis = np.linalg.qr(design[:, 1:].T)[0]
        narrow = np.hstack([design[:, :1], design[:, 1:] @ basis])
        weights, errors = _held_out(narrow, targets, penalty, forward)
        return np.vstack([weights[:1], basis @ weights[1:]]), errors
    order = np.arange(days) if forward else np.random.default_rng(0).permutation(days)
    both, errors = np.hstack([design, targets]), np.empty_like(targets)
    ridge = np.diag([1e-9, *[penalty] * (width - 1)])
    total, earlier = design.T @ both, np.zeros((width, both.shape[1]))

    def weights_from(sums: Array) -> Array:
        return np.linalg.solve(sums[:, :width] + ridge, sums[:, width:])

    for number, fold in enumerate(np.split(order, np.arange(1, _FOLDS) * days // _FOLDS)):
        own = design[fold].T @ both[fold]
        sums = earlier if forward and number >= _EARLY_FOLDS else total - own
        errors[fold] = targets[fold] - design[fold] @ weights_from(sums)
        earlier += own
    return weights_from(total), errors


def better(losses: Array, than: Array, *, clearly: bool = False) -> bool:
    """Whether held-out losses, one a day, are lower by more than their standard error.

    Of several features that are noise, one often is. So the first to count must be `clearly`
    better: by two standard errors, and by 2%.
    """
    gains = than - losses
    error = max(gains.std() / np.sqrt(len(gains)), 1e-12)
    return bool(gains.mean() > (max(2 * error, 0.02 * than.mean()) if clearly else error))


def forward_selection(
    groups: Sequence[Columns],
    losses: Callable[[Columns], Array | None],
    baseline: Array,
    informed: bool = False,
) -> tuple[Columns, Array]:
    """Add groups of features while that is `better`. `losses` gives `None` for a set it rejects.

    The first needs more evidence, unless the features are already known to be `informed`.
    """
    chosen: Columns = ()
    for _ in range(_MOST_STEPS):
        tried = [(group, losses((*chosen, *group))) for group in groups]
        ranked = sorted(((g, t) for g, t in tried if t is not None), key=lambda p: p[1].mean())
        first = not (chosen or informed)
        step = next((pair for pair in ranked if better(pair[1], baseline, clearly=first)), None)
        if step is None:
            break
        chosen, baseline = (*chosen, *step[0]), step[1]
        groups = [group for group, _ in ranked if group != step[0]][:_MOST_RIVALS]
    return chosen, baseline


def best_form(data: RidgeModel, groups: Sequence[Columns], curved: Array, level: bool) -> Form:
    """The simplest form that no other beats.

    Args:
        curved: Which features may enter products, or bend.
        level: Whether a recent level may be followed.
    """

    def with_memory(form: Form) -> tuple[Form, Array]:
        tried = (data.tuned(replace(form, rate=rate, share=share)) for rate, share in _MEMORIES)
        return min(tried, key=lambda pair: pair[1].mean())

    def with_terms(start: Form, curve: str = "") -> tuple[Form, Array]:
        def tuned(columns: Columns) -> tuple[Form, Array]:
            terms: Any = {curve: tuple(k for k in columns if curved[k])} if curve else {}
            return data.tuned(replace(start, columns=columns, **terms))

        def losses(columns: Columns) -> Array | None:
            wide = curve and curved[list(columns)].sum() > _MOST_QUADRATIC
            return None if wide else tuned(columns)[1]

        columns, least = forward_selection(groups, losses, tuned(())[1], bool(start.share))
        every = tuple(itertools.chain(*groups))  # Many weak features may add up.
        together = losses(every) if len(columns) < len(every) else None
        adds_up = together is not None and better(together, least, clearly=True)
        return tuned(every if adds_up else columns)

    best, least = data.tuned(NO_TERMS)
    starts = [NO_TERMS, *[Form(own=True)] * bool(replace(data, form=Form(own=True)).used)]
    for start, recent in itertools.product(starts, (False, True)[: 1 + level]):
        if recent:  # The level's best pace shows only once the features are known.
            start = with_memory(with_terms(replace(start, rate=0.1, share=1.0))[0])[0]
        for curve in ("", "products", "bends"):
            form, losses = with_terms(start, curve)
            if better(losses, least, clearly=best == NO_TERMS):
                best, least = form, losses
    return best


@dataclass(frozen=True, eq=False)
class Forest:
    """A random forest as arrays over the nodes of all its trees, so that it can be stored.

    Attributes:
        children: For each node the next, if `features` is at most its threshold and if not.
        held_out: Its out-of-bag predictions for the days that it was grown on.
    """

    roots: Array
    features: Array
    thresholds: Array
    children: Array
    values: Array
    held_out: Array

    @classmethod
    def of(cls, table: Array, columns: list[int], errors: Array, units: Array) -> "Forest | None":
        """For the bends that `errors` still have in these columns, if it is `better` than none.

        Its predictions are in the `units` of each error.
        """
        from sklearn.ensemble import RandomForestRegressor

        fits = 0 < len(columns) <= _MOST_FOREST_COLUMNS and errors.size <= _MOST_FOREST_CELLS
        if len(table) < 10 * _LEAF or not fits:
            return None
        forest = RandomForestRegressor(_TREES, min_samples_leaf=_LEAF, random_state=0)
        forest.set_params(oob_score=True).fit(table[:, columns], errors.squeeze())
        held_out = forest.oob_prediction_.reshape(errors.shape)
        if not better(((errors - held_out) ** 2).mean(axis=1), (errors**2).mean(axis=1)):
            return None
        trees = [estimator.tree_ for estimator in forest.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        children = np.vstack([np.c_[tree.children_left, tree.children_right] for tree in trees])
        offsets = np.repeat(roots, [tree.node_count for tree in trees])[:, None]
        return cls(
            roots,
            np.take(columns, np.concatenate([tree.feature for tree in trees]), mode="clip"),
            np.concatenate([tree.threshold for tree in trees]),
            np.where(children < 0, np.arange(len(children))[:, None], children + offsets),
            np.concatenate([tree.value[..., 0] for tree in trees]) * units,
            held_out * units,
        )

    def predict(self, table: Array) -> Array:
        """The mean of its trees for each row. A leaf is its own child."""
        nodes, rows = np.tile(self.roots, (len(table), 1)), np.arange(len(table))[:, None]
        while True:
            above = table[rows, self.features[nodes]].astype(np.float32) > self.thresholds[nodes]
            if np.array_equal(following := self.children[nodes, above.astype(int)], nodes):
                return self.values[nodes].mean(axis=1)
            nodes = following
