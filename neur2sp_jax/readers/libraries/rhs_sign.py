"""Notices a random `rhs` on a row that gurobipy stored with the opposite sign.

gurobipy keeps no record of how a constraint was written: `45 - x <= 0` becomes `-x <= -45`. The
evidence that remains is the stored side, and what the random values would do to the row.
"""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem import Stage, TwoStageProblem

_DRAWS = 64
_USUAL = (0.1, 0.5, 0.9)  # The quantiles that stand for low, typical and high values.
_log = logging.getLogger(__name__)


def check_rhs_sign(
    problem: TwoStageProblem, full: Stage, rows: Sequence[int], widths: Mapping[int, float]
) -> None:
    """Check the `rows` of the stored model `full`. Those from `addRange` have `widths`."""
    if not rows:
        return
    draws = problem.recourse.realise(problem.sample(np.random.default_rng(0), _DRAWS).values)
    sides = np.where(np.isfinite(draws.row_upper), draws.row_upper, draws.row_lower)
    places = {name: place for place, name in enumerate(problem.second.row_names)}
    only_sides = _rows_with_fixed_terms(problem, full)
    for row in dict.fromkeys(rows):
        name = full.row_names[row]
        values = sides[:, places[name]]
        stored = full.row_upper[row] if full.row_upper[row] < np.inf else full.row_lower[row]
        low, typical, high = np.quantile(values, _USUAL)
        if row in widths and typical < stored - widths[row] / 2:
            raise InputError(
                f"The constraint {name} is a range, so a random 'rhs' would move its upper side, "
                f"{stored:g}, to about {typical:g}. Use the kind 'row_lower' or 'row_upper'."
            )
        typical = typical or values.mean()
        opposite = stored * typical < 0 and not low <= stored <= high
        idle = stored == 0 and only_sides[row] and _only_binds_negated(full, row, values)
        if not opposite and not idle:
            continue
        message = (
            f"gurobipy stores the constraint {name} with the right-hand side {stored + 0.0:g}, and "
            f"its random 'rhs' would put about {typical:g} there, so the sign looks flipped. A "
            "constant written on the left moves to the right with the opposite sign. If so, negate "
            "the entry's scale; if the sign is meant, write the constraint with a typical value "
            "on the right. from_builder needs neither."
        )
        # A positive side unlike the values in size too, such as 1, is probably a placeholder.
        if stored > 0 and not values.min() <= -stored <= values.max():
            _log.warning("%s", message)
        else:
            raise InputError(message)


def _rows_with_fixed_terms(problem: TwoStageProblem, full: Stage) -> Array:
    """Which rows have no random coefficient, and no variable with a random bound."""
    bounded = {entry.column for entry in problem.random if entry.kind in ("lower", "upper")}
    scaled = {entry.row for entry in problem.random if entry.kind in ("technology", "recourse")}
    touched = abs(full.matrix) @ np.array([name in bounded for name in full.names], float)
    return (touched == 0) & np.array([name not in scaled for name in full.row_names])


def _only_binds_negated(full: Stage, row: int, sides: Array) -> bool:
    """Whether the variables' bounds let the row reach none of `sides`, but some negated one."""
    terms = full.matrix[[row]]
    ends = terms.data * np.array([full.lower[terms.indices], full.upper[terms.indices]])
    least, most = ends.min(axis=0).sum(), ends.max(axis=0).sum()
    reached, negated = (((least < values) & (values < most)).any() for values in (sides, -sides))
    return bool(negated and not reached)
