"""Chooses a model of the scenarios by its errors on held-out days, and again as they come in."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax.problem.contextual.features import Columns, ColumnScale, Past
from neur2sp_jax.problem.contextual.regression import (
    NO_TERMS,
    SLOWEST_RATE,
    Forest,
    best_form,
    better,
    forward_selection,
)
from neur2sp_jax.problem.contextual.scenario_model import (
    MOST_RESIDUALS,
    ModelChoice,
    ScenarioModel,
    evenly,
    nearest,
)

_FEWEST_DAYS = 8  # Fewer cannot show that a feature counts.
_GROWTH = 1.1  # A choice stands until the history is so many times as long.
_SURPRISE, _SURPRISE_A_DAY = 25, 3  # Or until new squared errors add up to so many usual ones.
_NEIGHBOURS, _FEWEST_FOR_A_TAIL = (15, 25, 50, 100, 200), 100
_SCORED_DAYS, _SCORED_VALUES, _MEMBERS, _COMPARED_DAYS = 400, 6, 100, 2000
_RARE, _CHANCE = 12, 0.01  # A condition on so few days counts if its effect is this unlikely.
_FAR = 2.0  # Or if its days lie so many usual errors beyond all others.
_NARROW, _APART = 0.3, 0.4  # A fixed outcome's share of the usual error, and of the days near it.
_STRETCHES, _REACHING = 10, 4  # A limit is reached in so many of the history's stretches,
_PILE_WIDTH, _OVERSHOOT = 0.03, 3  # to this share of the range. So many days would pass it.


def chosen(past: Past, forward: bool, earlier: ModelChoice | None) -> ScenarioModel:
    """The model of `past`. An `earlier` choice is kept while it holds."""
    if earlier is not None and _holds(model := ScenarioModel(past, earlier), forward):
        return model
    none = np.zeros((2, past.outcomes.shape[1]), bool)
    basis = _basis(past, len(past), forward)
    model = ScenarioModel(
        past, ModelChoice(len(past), basis, forward, none[0], np.zeros((0, 3), int), none)
    )
    if not past.groups or len(past) < _FEWEST_DAYS or not past.outcomes.size:
        return model
    if model.graded.any():
        model = _with_forest(_regressed(model))
    model = _changed(model, **_similarity(model))
    return _changed(model, limits=_limits(model))


def _basis(past: Past, days: int, forward: bool) -> str:
    layout = list(ascii((past.names, past.clock, past.terms, forward)).encode())
    return digest(past.known[:days], past.outcomes[:days], layout)


def _holds(model: ScenarioModel, forward: bool) -> bool:
    past, days = model.past, model.choice.days
    if not days <= len(past) <= _GROWTH * days or model.choice.basis != _basis(past, days, forward):
        return False
    if days == len(past) or not past.outcomes.size:
        return True
    squares, new = (model.errors() / model.spreads) ** 2, model.kept >= days
    surprise = (squares[new] / (squares[~new].mean(axis=0) + 1e-12)).mean(axis=1).sum()
    return bool(days >= _FEWEST_DAYS and surprise <= _SURPRISE + _SURPRISE_A_DAY * new.sum())


def _changed(model: ScenarioModel, **changes: object) -> ScenarioModel:
    return ScenarioModel(model.past, replace(model.choice, **changes))  # type: ignore[arg-type]


def _regressed(blank: ScenarioModel) -> ScenarioModel:
    """With its pins and regressions. Logarithms are taken if they score better in the user's units.

    The likelihood would favour them for the sake of values near zero, which matter least.
    """
    plain = _with_mean(blank)
    if len(pins := _pins(plain)):
        plain = _with_mean(blank := _changed(blank, pins=pins))
    models, positive = [plain], plain.graded & (plain.outcomes > 0).all(axis=0)
    if plain.choice.mean != NO_TERMS and positive.any():
        models.append(_with_mean(_changed(blank, logged=positive)))
    return min(map(_with_spread, models), key=_score)


def _with_mean(model: ScenarioModel) -> ScenarioModel:
    """A rare condition moves the mean loss too little to be selected, so it has its own test."""
    past = model.past
    form = best_form(model.mean, past.groups, _curved(past), bool(past.step))
    model, rare = _changed(model, mean=form), []
    conditions = [c for c in _conditions(model) if c[2].sum() <= _RARE]
    for column, _, own in conditions:
        both = np.hstack([model.errors(), -model.errors()])[:, np.tile(model.graded, 2)]
        count = min(own.sum(), 2 * _occasions(own))
        gaps = both[own].min(axis=0) - both[~own]
        far = (gaps > _FAR * both[~own].std(axis=0)).all(axis=0)
        if (far | _unlikely(gaps <= 0, count, len(conditions))).any():
            rare.append(column)
    if not (rare := sorted(set(rare) - set(form.columns))):
        return model
    return _changed(model, mean=model.mean.tuned(replace(form, columns=(*form.columns, *rare)))[0])


def _with_spread(model: ScenarioModel) -> ScenarioModel:
    past, data = model.past, model.spread
    groups = [group for group in past.groups if past.clock not in group and past.is_narrow(group)]
    form = best_form(data, groups, _curved(past), bool(past.step))
    if model.choice.mean.share and not form.share:  # Where the level drifts, the spread may too.
        drifting, losses = data.tuned(replace(form, rate=SLOWEST_RATE, share=1.0))
        form = form if better(data.tuned(form)[1], losses, clearly=True) else drifting
    return _changed(model, spread=form)


def _with_forest(model: ScenarioModel) -> ScenarioModel:
    columns = [column for column in model.mean.used if model.past.timeless[column]]
    errors = model.errors() * model.graded
    forest = Forest.of(model.past.raw[model.kept], columns, errors, model.scale.spread)
    return model if forest is None else _with_spread(_changed(model, forest=forest))


def _curved(past: Past) -> Array:
    """The features that may enter products: numbers, and words that have only two levels."""
    sizes = np.bincount(past.owners + 1)[past.owners + 1]
    return past.timeless & ((past.owners < 0) | (sizes == 1))


def _conditions(model: ScenarioModel) -> Iterator[tuple[int, bool, Array]]:
    """Each column with two values, whether it is high, and the kept days on which it is so."""
    for column, values in enumerate(model.mean.features.T):
        high = values > 0
        if high.any() and not high.all() and not (np.ptp(values[high]) or np.ptp(values[~high])):
            yield from ((column, True, high), (column, False, ~high))


def _occasions(days: Array) -> int:
    """The runs of days in a mask. Days in a row are often alike, and so are less evidence."""
    return int(np.diff(days, prepend=False)[days].sum())


def _unlikely(like: Array, count: int, tests: int) -> Array:
    """For each column, whether `count` days would hardly all be as those others that are `like`."""
    share = (like.sum(axis=0) + 1) / (len(like) + 1)
    return (share < _APART) & (share**count * tests * like.shape[1] < _CHANCE)


def _pins(model: ScenarioModel) -> Array:
    """The conditions that all but fix an outcome, as a closed day does.

    Past outcomes of such days then foretell it as well as the regression, whose errors on other
    days would be far too wide.
    """
    outcomes, conditions, pins = model.outcomes, list(_conditions(model)), []
    squares = (outcomes - model.scale.undone(model.predicted)) ** 2
    free = np.ones(outcomes.shape, bool)
    for column, high, own in conditions:
        count, spread, usual = own.sum(), outcomes[own].std(axis=0), np.sqrt(squares[~own].mean(0))
        ratio = (spread / (usual + 1e-300)).clip(max=1)
        chance = ratio ** (_occasions(own) - 1) * len(conditions) * len(ratio)
        constant = (spread == 0) & ((count > 1) | (outcomes[own][0] == 0))
        narrow = constant | ((ratio < _NARROW) & (chance < _CHANCE))
        gaps = abs(outcomes[~own] - outcomes[own].mean(axis=0)) - 2 * spread
        apart = _unlikely(gaps <= _NARROW * usual, count, len(conditions))
        fixed = model.graded & narrow & (apart | (gaps > _FAR * usual).all(axis=0))
        fixed &= spread**2 <= 1.25 * squares[own].mean(axis=0)
        fixed &= (free & ~own[:, None]).sum(axis=0) >= max(_FEWEST_DAYS, len(own) / 10)
        free &= ~np.outer(own, fixed)
        pins += [(column, high, outcome) for outcome in np.flatnonzero(fixed)]
    return np.array(pins, int).reshape(-1, 3)


def _ensembles(model: ScenarioModel) -> Iterator[tuple[int, Array]]:
    """Some past days, each with scenarios that did not see it and that know no limits."""
    errors, scored = model.errors() / model.spreads, np.arange(len(model.kept))[model.mean.scored]
    lenders = evenly(len(errors), _MEMBERS)
    for day in scored[evenly(len(scored), _SCORED_DAYS)].tolist():
        own = model.spreads[day] * errors[lenders[lenders != day]]
        yield day, model.scale.undone(model.predicted[day] + own)


def _score(model: ScenarioModel) -> float:
    """The mean CRPS of past days' scenarios, in each value's standard deviations."""
    plain, outcomes = ColumnScale.of(model.outcomes), model.outcomes
    scores = (
        _crps(plain(model.bounded(values))[None], plain(outcomes[[day]])).mean()
        for day, values in _ensembles(model)
    )
    return float(np.mean(list(scores)))


def _limits(model: ScenarioModel) -> Array:
    """Which ends of the past range are real: values pile up there, and scenarios would pass them.

    A value that wanders or rises has its highest days close together too, but only at one time.
    """
    both = np.stack([-model.outcomes, model.outcomes])
    days, ends = both.shape[1], both.max(axis=1)
    peaks = [part.max(axis=1) for part in np.array_split(both, min(days, _STRETCHES), axis=1)]
    reached = (peaks >= ends - _PILE_WIDTH * ends.sum(axis=0)).sum(axis=0)
    piled = (reached >= _REACHING) | ((both == ends[:, None]).sum(axis=1) >= _REACHING)
    if not piled.any():
        return piled
    passed = [(np.stack([-own, own]) > ends[:, None]).mean(axis=1) for _, own in _ensembles(model)]
    return piled & (days * np.mean(passed, axis=0) >= _OVERSHOOT)


def _similarity(model: ScenarioModel) -> dict[str, object]:
    """The features and the number of neighbours whose errors best foretell a day's own."""
    features = model.mean.features[-_COMPARED_DAYS:]
    errors = (model.errors() / model.spreads)[-_COMPARED_DAYS:]
    errors = ColumnScale.of(errors)(errors)
    total = errors.mean(axis=1, keepdims=True)  # Shows how the values move together.
    single = errors[:, evenly(errors.shape[1], _SCORED_VALUES)]
    scored = np.hstack([total / (total.std() or 1), single])
    shares = np.append(1.0, np.full(single.shape[1], 1 / single.shape[1]))
    days = evenly(len(scored), _SCORED_DAYS)
    # Only its neighbours can tell how likely an event is. An amount has a regression for that.
    events = (~model.graded & (np.ptp(model.outcomes, axis=0) > 0)).any()
    counts = [n for n in _NEIGHBOURS if n < len(scored) - 1 and (events or n >= _FEWEST_FOR_A_TAIL)]
    best: dict[Columns, int] = {}

    def others(candidates: Array) -> Array:
        """Each scored day's candidates, without itself or else the last."""
        order = np.argsort(candidates == days[:, None], axis=1, kind="stable")
        return np.take_along_axis(candidates, order[:, :-1], axis=1)

    def losses(columns: Columns) -> Array:
        near = others(nearest(features[days], features, columns, counts[-1] + 1))
        scores = {n: _crps(scored[near[:, :n]], scored[days]) @ shares for n in counts}
        least = min(scores.values(), key=np.mean)
        # A decision turns on a tail, which needs more scenarios than this score rewards.
        best[columns] = max(n for n in counts if not better(least, scores[n]))
        return least

    if not counts:
        return {}
    everyone = others(np.tile(evenly(len(scored), MOST_RESIDUALS), (len(days), 1)))
    baseline = _crps(scored[everyone], scored[days]) @ shares
    groups = [group for group in model.past.groups if model.past.timeless[group[0]]]
    used = tuple(column for column in model.mean.used if model.past.timeless[column])
    groups += [used] if used and used not in groups else []
    columns, least = forward_selection(groups, losses, baseline, bool(used))
    # What widens the errors is likely to change their shape too, and how they move together.
    widening = tuple(k for k in model.choice.spread.columns if model.past.timeless[k])
    if widening and errors.shape[1] > 1 and not better(least, losses(widening), clearly=True):
        columns = widening
    return {"similar": columns, "neighbours": best.get(columns, 0)}


def _crps(ensembles: Array, observed: Array) -> Array:
    """The continuous ranked probability score of `(days, members, values)` for `(days, values)`."""
    members, size = np.sort(ensembles.swapaxes(1, 2)), ensembles.shape[1]
    spread = members @ (2 * np.arange(size) + 1.0 - size) / size**2
    return abs(members - observed[..., None]).mean(axis=2) - spread
