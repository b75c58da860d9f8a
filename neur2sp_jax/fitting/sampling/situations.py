"""The days that a problem with known values will be asked about, drawn from its history."""

import numpy as np

from neur2sp_jax.problem.two_stage import TwoStageProblem

_HELD_OUT_EVERY = 5


def past_days(
    problem: TwoStageProblem, rng: np.random.Generator, count: int, *, held_out: bool = False
) -> list[TwoStageProblem]:
    """The problem as it was on `count` past days, which repeat only once all have come.

    A day's scenarios leave out what really happened on it. Every fifth day is `held_out`.
    """
    known = problem.known
    assert known is not None
    days = np.arange(len(known.history))
    if len(days) >= _HELD_OUT_EVERY:
        days = days[(days % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1) == held_out]
    weights = known.history.probabilities[days]
    if np.ptp(weights):
        chosen = rng.choice(days, count, p=weights / weights.sum())
    else:
        chosen = np.resize(rng.permutation(days), count)
    return [problem.on_day(known.conditional.features[day], int(day)) for day in chosen]
