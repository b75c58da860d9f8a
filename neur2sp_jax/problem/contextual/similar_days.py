"""Scenarios from a history for any day's known values, and whether that day is like a past one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem.contextual.choosing import chosen
from neur2sp_jax.problem.contextual.features import Columns, Past
from neur2sp_jax.problem.contextual.scenario_model import (
    MOST_AHEAD,
    ModelChoice,
    ScenarioModel,
    distances,
    evenly,
)
from neur2sp_jax.tables.schema import PLAIN, Schema

_BEYOND_RANGE, _BEYOND_NEAREST = 0.25, 1.5


@dataclass(frozen=True, eq=False)
class Conditional:
    """The distribution of `outcomes` given the `features` called `names`, with one row a past day.

    Its model is chosen when it is first needed, so that a stored choice can still spare that.

    Attributes:
        ignored: Features that are held at zero. A state is one, since the policy sets it.
        dated: Whether the rows have rising dates, known or not.
        earlier: What was chosen for a shorter history.
    """

    names: tuple[str, ...]
    features: Array
    outcomes: Array
    probabilities: Array
    schema: Schema = PLAIN
    ignored: Columns = ()
    dated: bool = False
    earlier: ModelChoice | None = None

    def __getstate__(self) -> dict[str, Any]:
        """With its choice, so that no worker makes it again."""
        return {key: getattr(self, key) for key in self.__match_args__} | {
            "earlier": self.settled()
        }

    def settled(self, stored: ModelChoice | None = None) -> ModelChoice:
        """Its choice. If it has made none yet, one that was `stored` may become it."""
        if "model" not in vars(self):
            past = Past.of(self.names, self.features, self.outcomes, self.schema)
            forward = self.dated or past.clock is not None
            vars(self)["model"] = chosen(past, forward, self.earlier or stored)
        return self.model.choice

    @cached_property
    def model(self) -> ScenarioModel:
        self.settled()
        return vars(self)["model"]

    @property
    def latest(self) -> ModelChoice | None:
        """What a longer history can start from."""
        return self.model.choice if "model" in vars(self) else self.earlier

    @property
    def used(self) -> Columns:
        """The model's columns that count."""
        return self.model.used if self.outcomes.size else ()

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
        if np.ptp(self.probabilities):  # The table may state a joint distribution.
            same = days[(self.features[days] == today).all(axis=1)]
            if len(same) > 1:
                return same, self.outcomes[same], f"the {len(same):,} with today's known values"
        if not self.used:
            return days, self.outcomes[days], f"all {len(days):,} past days, as no feature counts"
        order = self.model.past.order
        left_out = -1 if without is None else int((order == without).argmax())
        days, values, how = self.model.scenarios(today, left_out, replayed)
        return order[days], values, how

    def novelty(self, today: Array) -> str | None:
        """How `today` is unlike any past day, if it is. Time is expected to move on."""
        today, past = self._counted(today), self.model.past
        low, high = self.features.min(axis=0), self.features.max(axis=0)
        beyond = np.maximum(low - today, today - high) - _BEYOND_RANGE * (high - low)
        beyond *= past.numeric & past.timeless[: len(today)]
        if (beyond > 0).any():
            k = int((beyond / past.scale.spread[: len(today)]).argmax())
            usual = f"between {low[k]:g} and" if low[k] < high[k] else "always"
            return f"{self.names[k]} is {today[k]:g}, and was {usual} {high[k]:g}"
        timed = past.clock is not None and past.clock in self.used
        if timed and past.steps_ahead(today) > MOST_AHEAD:
            k = past.clock or 0
            last = self.schema.said(self.names[k], high[k])
            return f"the history has no day shortly before it, and ends at {self.names[k]} {last}"
        if used := self._compared:
            point = past.scale(past.columns(today[None]))[0, used]
            point = np.array([list(map(_on_level, point, past.x[:, used].T))])
            apart = distances(point, past.x[:, used]).min()
            if apart and apart > _BEYOND_NEAREST * self._loneliest:
                return f"no past day had a like combination of {past.named(tuple(used))}"
        return None

    def _counted(self, today: Array) -> Array:
        return np.where(np.isin(np.arange(len(today)), self.ignored), 0.0, today)

    @property
    def _compared(self) -> list[int]:
        return [column for column in self.used if self.model.past.timeless[column]]

    @cached_property
    def _loneliest(self) -> float:
        """The furthest that a past day was from all others."""
        points = self.model.past.x[:, self._compared]
        days = evenly(len(points), 1000)
        return float(np.partition(distances(points[days], points), 1, axis=1)[:, 1].max())


def _on_level(value: float, past: Array) -> float:
    """The nearest `past` value, if no further than those lie apart, as rounded degrees do."""
    gaps = np.diff(np.unique(past.round(9)), prepend=-np.inf, append=np.inf)
    nearest = float(past[abs(past - value).argmin()])
    return nearest if abs(nearest - value) <= np.minimum(gaps[:-1], gaps[1:]).max() else value
