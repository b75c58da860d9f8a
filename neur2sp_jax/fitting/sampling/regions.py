"""Regions: the parts of a distribution that a user may later ask about."""

from dataclasses import dataclass, replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem

_DRAWS, _LOCAL = 6000, 0.025
_OTHER_DAYS, _OTHER_DRAWS = 200, 4  # A draw may take a build of the user's model.
_HELD_OUT_EVERY = 5
_CAUTIOUS = CVaR(0.9, 0.7)
_KINDS = (  # The share of the distribution, the attitude to risk, and a search's scenarios.
    (1.0, NEUTRAL, 24),
    (_LOCAL, NEUTRAL, 12),
    (_LOCAL, _CAUTIOUS, 12),
    (_LOCAL, NEUTRAL, 12),
    (1.0, _CAUTIOUS, 24),
    (_LOCAL, NEUTRAL, 12),
)


@dataclass(frozen=True, eq=False)
class ScenarioGroup:
    """Equally likely scenario `values`, the few of them that are `searched`, and under what risk.

    A global region is the entire distribution. A local one holds the nearest neighbours of one
    draw, as a forecast would. `problem` has the first stage that holds there.
    """

    problem: TwoStageProblem
    values: Array
    searched: ScenarioSet
    risk: CVaR
    local: bool

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """`count` of its scenarios."""
        return self.values[rng.integers(len(self.values), size=count)]


def draw_regions(
    problem: TwoStageProblem,
    count: int,
    rng: np.random.Generator,
    scale: float = 1.0,
    recent: int = 0,
) -> list[ScenarioGroup]:
    """`count` regions, of each kind in turn, so that any first few are a fair mix.

    Their searched sets are `scale` times the usual size. `recent` is as in `past_days`.
    """
    kinds = [_KINDS[number % len(_KINDS)] for number in range(count)]
    # A scenario costs a search several times more as a MIP, and far less with no integers.
    linear = 1.0 if problem.first.integer.any() else 2.0
    factor = scale * (linear if problem.recourse.continuous else 0.5)
    return _regions(problem, [(*kind[:2], int(kind[2] * factor)) for kind in kinds], rng, recent)


def held_out_regions(
    problem: TwoStageProblem, count: int, size: int, rng: np.random.Generator, recent: int = 0
) -> list[ScenarioGroup]:
    """`count` risk-neutral regions with sets of `size`: one in four is global, the rest local."""
    kinds = [(_LOCAL if number % 4 else 1.0, NEUTRAL, size) for number in range(count)]
    return _regions(problem, kinds, rng, recent, held_out=True)


def past_days(
    problem: TwoStageProblem,
    rng: np.random.Generator,
    count: int,
    held_out: bool = False,
    recent: int = 0,
) -> list[TwoStageProblem]:
    """The problem as it was on `count` past days, which repeat only once all have come.

    A day's scenarios leave out what really happened on it. Every fifth day is `held_out`. Every
    second one is among the last `recent` days, if there are any.
    """
    known = problem.known
    assert known is not None
    days = np.arange(len(known.history))
    if len(days) >= _HELD_OUT_EVERY:
        days = days[(days % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1) == held_out]

    def drawn(among: Array, size: int) -> Array:
        if np.ptp(weights := known.history.probabilities[among]):
            return rng.choice(among, size, p=weights / weights.sum())
        return np.resize(rng.permutation(among), size)

    chosen, late = drawn(days, count), days[days >= len(known.history) - recent]
    if recent == 1 and not held_out:  # The only new day is trained on, even if it is a fifth.
        late = np.array([len(known.history) - 1])
    if known.history.probabilities[late].any():
        chosen[1::2] = drawn(late, count // 2)
    return [problem.on_day(known.history.values[day, known.revealed], int(day)) for day in chosen]


def _regions(
    problem: TwoStageProblem,
    kinds: list[tuple[float, CVaR, int]],
    rng: np.random.Generator,
    recent: int,
    held_out: bool = False,
) -> list[ScenarioGroup]:
    if problem.known is not None:
        days = past_days(problem, rng, len(kinds), held_out, recent)
        regions = [day_region(day, *kind[1:], rng) for day, kind in zip(days, kinds, strict=True)]
        return regions if held_out else _widened(problem, regions, rng, recent)
    draws = problem.sample(rng, _DRAWS).values
    deviation = draws.std(axis=0)
    standard = (draws - draws.mean(axis=0)) / np.where(deviation > 0, deviation, 1)
    own, regions = problem.own_scenarios(), []
    for share, risk, size in kinds:
        values = draws
        if share < 1:
            distance = ((standard - standard[rng.integers(_DRAWS)]) ** 2).sum(axis=1)
            values = draws[np.argsort(distance, kind="stable")[: int(share * _DRAWS)]]
        searched = _searched(own if share == 1 else None, values, size, rng)
        regions.append(ScenarioGroup(problem, values, searched, risk, local=share < 1))
    return regions


def day_region(
    day: TwoStageProblem, risk: CVaR, size: int, rng: np.random.Generator
) -> ScenarioGroup:
    """A past day, with its own first stage and the scenarios that its known values give."""
    values = day.sample(rng, int(_LOCAL * _DRAWS)).values
    searched = _searched(day.own_scenarios(), values, size, rng)
    return ScenarioGroup(day, values, searched, risk, local=True)


def _widened(
    problem: TwoStageProblem, regions: list[ScenarioGroup], rng: np.random.Generator, recent: int
) -> list[ScenarioGroup]:
    """Each with the scenarios of other past days that lie nearest to it: half of all, in the end.

    Few days are searched, and a network that saw no others would learn their values by heart.
    """
    from scipy.spatial.distance import cdist

    others = past_days(problem, rng, _OTHER_DAYS, recent=recent)
    draws = np.vstack([day.sample(rng, _OTHER_DRAWS).values for day in others])
    copies = -(-sum(len(region.values) for region in regions) // len(draws))
    spread = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), np.inf)
    centres = np.array([region.values.mean(axis=0) for region in regions])
    home = cdist(draws / spread, centres / spread).argmin(axis=1)
    return [
        replace(region, values=np.vstack([region.values, *[draws[home == place]] * copies]))
        for place, region in enumerate(regions)
    ]


def _searched(
    own: ScenarioSet | None, values: Array, size: int, rng: np.random.Generator
) -> ScenarioSet:
    """The problem's `own` scenarios if they are few, or else draws without repeated ones."""
    if own and len(own) <= size:
        return own
    drawn = rng.choice(values, min(size, len(values)), replace=False)
    distinct, counts = np.unique(drawn, axis=0, return_counts=True)
    return ScenarioSet(distinct, counts / len(drawn))
