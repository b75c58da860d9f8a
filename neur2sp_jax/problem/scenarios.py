"""Weighted sets of scenarios."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from neur2sp_jax.arrays import Array, as_floats, as_vector
from neur2sp_jax.errors import InputError

PROBABILITY_TOLERANCE = 0.02
"""Probabilities whose sum is this close to one are taken as rounded, and normalised."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, init=False)
class ScenarioSet:
    """`values` of shape `(S, d)`, one scenario a row, with `probabilities` (default: equal)."""

    values: Array
    probabilities: Array

    def __init__(self, values: Any, probabilities: Any = None) -> None:
        table = as_floats(values, "The scenario array")
        if table.ndim != 2 or len(table) == 0:
            raise InputError(
                f"The scenario array has shape {table.shape}; expected (scenarios, random values) "
                "with at least one scenario."
            )
        given = 1 / len(table) if probabilities is None else probabilities
        weights = normalised(as_vector(given, len(table), "probabilities"), "The probabilities")
        object.__setattr__(self, "values", table)
        object.__setattr__(self, "probabilities", weights)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        """The number of random values in a scenario."""
        return int(self.values.shape[1])

    def subset(self, indices: Array) -> "ScenarioSet":
        """The chosen scenarios, with their probabilities scaled to sum to one."""
        weights = self.probabilities[indices]
        return ScenarioSet(self.values[indices], weights / weights.sum())


def normalised(probabilities: Array, what: str) -> Array:
    """Scale rounded probabilities to sum to one and say so; refuse those that are far off."""
    if (probabilities < 0).any():
        raise InputError(f"{what} include {probabilities.min():g}. None may be negative.")
    total = float(probabilities.sum())
    if not abs(total - 1) <= PROBABILITY_TOLERANCE:
        raise InputError(f"{what} sum to {total:.6g}, not 1. Correct them, or divide by their sum.")
    if abs(total - 1) > 1e-7:
        _log.warning("%s sum to %.8g; they were normalised to sum to 1.", what, total)
    return as_floats(probabilities / total, what)


def as_scenarios(scenarios: Any, names: tuple[str, ...]) -> ScenarioSet:
    """Check a `ScenarioSet`, an `(S, d)` array or a data frame against the random values' names.

    A data frame's columns are matched by name, so their order does not matter.
    """
    labels = [str(label) for label in getattr(scenarios, "columns", ())]
    if labels and labels != [str(position) for position in range(len(labels))]:
        scenarios = _from_frame(scenarios, labels, names)
    result = scenarios if isinstance(scenarios, ScenarioSet) else ScenarioSet(scenarios)
    if result.width != len(names):
        raise InputError(
            f"Each scenario has {result.width} values; expected {len(names)}, one for each of "
            f"{', '.join(names[:4])}{', ...' if len(names) > 4 else ''}."
        )
    return result


def _from_frame(frame: Any, labels: list[str], names: tuple[str, ...]) -> ScenarioSet:
    columns = dict(zip(labels, frame.columns, strict=True))
    missing = [name for name in names if name not in columns]
    if missing:
        raise InputError(f"The scenario table has no column {missing[0]!r}. Add or rename one.")
    weighted = "probability" in columns and "probability" not in names
    values = np.column_stack([frame[columns[name]] for name in names])
    return ScenarioSet(values, frame["probability"] if weighted else None)
