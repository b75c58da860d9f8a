"""Made-up states on which a builder is studied, since its history need not record any."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax.problem import ScenarioSet
from neur2sp_jax.problem.contextual.state import history_with_state, state_columns
from neur2sp_jax.problem.scenarios.derivation import positions
from neur2sp_jax.readers.builder.builds import Builder, on_trial

_FEWEST_ROWS = 64  # A shorter history is repeated, with other states.
_OPEN_WIDTH = 100.0  # How far states are tried where a variable has no bound.


def with_trial_states(
    builder: Builder, distribution: Any, state: Mapping[str, str]
) -> tuple[ScenarioSet, Array]:
    """The history with the state's columns, and its rows with states from all of their range."""
    names = tuple(dict.fromkeys([*builder.names, *state]))
    places = positions(list(state), names)
    history = history_with_state(distribution, names, dict.fromkeys(state, 0.0))
    builder = replace(builder, names=names, integer=(history.values % 1 == 0).all(axis=0))
    row, model = history.values[0].copy(), None
    with on_trial():
        model = builder.rebuilt(row).full
    if model is None:  # Perhaps it divides by the state.
        row[places] += 1
        model = builder.rebuilt(row).full
    columns = state_columns(state, model.names)
    lower, upper, seen = model.lower[columns], model.upper[columns], history.values[:, places]
    lower = np.where(np.isinf(lower), np.minimum(upper, seen.min(axis=0)) - _OPEN_WIDTH, lower)
    upper = np.where(np.isinf(upper), np.maximum(lower, seen.max(axis=0)) + _OPEN_WIDTH, upper)
    upper = np.where(lower < upper, upper, lower + 1)  # A bound may itself follow the state.
    start = dict(zip(state, np.clip(row[places], lower, upper).tolist(), strict=True))
    history = history_with_state(distribution, names, start)
    rows = np.tile(history.values, (-(-_FEWEST_ROWS // len(history)), 1))
    tried = np.random.default_rng(0).uniform(lower, upper, (len(rows), len(state)))
    rows[:, places] = np.where(model.integer[columns], tried.round(), tried)
    return history, rows
