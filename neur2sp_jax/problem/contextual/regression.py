"""A regression of what happened on what was known, with its features chosen by cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from neur2sp_jax._base.arrays import Array

Columns: TypeAlias = tuple[int, ...]

_PENALTIES = np.logspace(-3, 4, 8)
_FOLDS = 10
_MOST_STEPS, _MOST_RIVALS = 10, 16  # Of a forward selection.
_MOST_QUADRATIC = 8  # Features, whose products number 36.
_TREES, _LEAF, _MOST_FOREST_CELLS = 60, 15, 200_000
_OWN_CORRELATION = 0.5  # A feature that follows a value this closely may be its forecast.


@dataclass(frozen=True, eq=False)
class Regression:
    """Outcomes as `slopes * features[own] + design(features) @ weights + offsets`.

    Attributes:
        own, slopes: For each outcome the one feature that forecasts it, or a slope of zero.
        columns: The features in the design, which also has their products if `quadratic`.
        forest: A random forest on the features that count, which adds what the rest misses.
    """

    own: Array
    slopes: Array
    columns: Columns
    quadratic: bool
    weights: Array
    offsets: Array
    forest: Any = None

    @staticmethod
    def of(
        features: Array, outcomes: Array, graded: Array, groups: Sequence[Columns]
    ) -> tuple["Regression | None", Array]:
        """That of the `graded` outcomes, if any feature counts, and all out-of-fold residuals.

        Both arrays are standardised, with one row a day. Each of `groups` counts together or not.
        """
        regression, errors = _ridge(features, outcomes * graded, groups)
        if regression.used:
            regression, errors = _with_forest(regression, features, errors * graded)
        return regression if regression.used else None, np.where(graded, errors, outcomes)

    @property
    def used(self) -> Columns:
        """The features that count."""
        return tuple(sorted({*self.columns, *self.own[self.slopes != 0].tolist()}))

    def predict(self, features: Array) -> Array:
        """The outcomes, `(n, m)`, for standardised features `(n, k)`."""
        shared = _design(features, self.columns, self.quadratic) @ self.weights
        if self.forest is not None:
            shared += self.forest.predict(features[:, list(self.used)]).reshape(shared.shape)
        return self.slopes * features[:, self.own] + shared + self.offsets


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


def _ridge(features: Array, outcomes: Array, groups: Sequence[Columns]) -> tuple[Regression, Array]:
    """The simplest regression that no other beats, and its errors. Outcomes of zero stay so."""
    from sklearn.linear_model import Ridge  # Its import takes longer than a plain solve.
    from sklearn.model_selection import KFold, cross_val_predict

    correlations = features.T @ outcomes / len(features)
    own = abs(correlations).argmax(axis=0)
    slopes = correlations[own, np.arange(len(own))]
    slopes[abs(slopes) < max(_OWN_CORRELATION, 5 / np.sqrt(len(features)))] = 0.0
    flat = np.zeros(len(own))
    best = Regression(own, flat, (), False, np.zeros((0, len(own))), flat)
    least = _losses(features[:, :0], outcomes)[0]
    for start in (flat, slopes) if slopes.any() else (flat,):
        rest = outcomes - start * features[:, own]
        for quadratic in (False, True):
            columns, losses = _selected(features, rest, groups, quadratic)
            if better(losses, least):
                best = replace(best, slopes=start, columns=columns, quadratic=quadratic)
                least = losses
    rest = outcomes - best.slopes * features[:, own]
    if not best.columns:
        return best, rest
    design = _design(features, best.columns, best.quadratic)
    ridge = Ridge(_losses(design, rest)[1])
    held_out = cross_val_predict(ridge, design, rest, cv=KFold(min(_FOLDS, len(rest))))
    ridge.fit(design, rest)
    weights = ridge.coef_.reshape(len(own), -1).T
    fitted = replace(best, weights=weights, offsets=ridge.intercept_)
    return fitted, rest - held_out.reshape(rest.shape)


def _with_forest(
    regression: Regression, features: Array, residuals: Array
) -> tuple[Regression, Array]:
    """Add a forest for thresholds and other bends, if its out-of-bag errors are `better`."""
    from sklearn.ensemble import RandomForestRegressor

    days, columns = len(features), list(regression.used)
    if days < 10 * _LEAF or len(columns) > _MOST_QUADRATIC or residuals.size > _MOST_FOREST_CELLS:
        return regression, residuals
    forest = RandomForestRegressor(_TREES, min_samples_leaf=_LEAF, oob_score=True, random_state=0)
    forest.fit(features[:, columns], residuals.squeeze())
    left = residuals - forest.oob_prediction_.reshape(residuals.shape)
    if not better((left**2).mean(axis=1), (residuals**2).mean(axis=1)):
        return regression, residuals
    return replace(regression, forest=forest), left


def _selected(
    features: Array, outcomes: Array, groups: Sequence[Columns], quadratic: bool
) -> tuple[Columns, Array]:
    def losses(columns: Columns) -> Array | None:
        if quadratic and len(columns) > _MOST_QUADRATIC:
            return None
        return _losses(_design(features, columns, quadratic), outcomes)[0]

    columns, least = forward_selection(groups, losses, _losses(features[:, :0], outcomes)[0])
    every = tuple(column for group in groups for column in group)
    together = losses(every) if len(columns) < len(every) else None  # Many weak ones may add up.
    if together is not None and better(together, least, clearly=True):
        return every, together
    return columns, least


def _losses(design: Array, outcomes: Array) -> tuple[Array, float]:
    """Each day's squared error when it is left out, under the best penalty, and that penalty."""
    from sklearn.linear_model import RidgeCV

    days = len(outcomes)
    if not design.shape[1]:
        return ((outcomes - outcomes.mean(axis=0)) ** 2).mean(axis=1) * (days / (days - 1)) ** 2, 0
    ridge = RidgeCV(_PENALTIES, store_cv_results=True).fit(design, outcomes)
    errors = ridge.cv_results_.reshape(days, -1, len(_PENALTIES)).mean(axis=1)
    return errors[:, errors.mean(axis=0).argmin()], float(ridge.alpha_)


def _design(features: Array, columns: Columns, quadratic: bool) -> Array:
    chosen = features[:, list(columns)]
    if not quadratic:
        return chosen
    left, right = np.triu_indices(len(columns))
    return np.hstack([chosen, chosen[:, left] * chosen[:, right]])
