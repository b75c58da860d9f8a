"""How several decisions differ."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from neur2sp_jax.deciding.results.groups import group_variables
from neur2sp_jax.deciding.results.markup import table
from neur2sp_jax.deciding.results.wording import counted, number
from neur2sp_jax.report.blocks import folded, remark

_UNFOLDED = 8
_MOST = 300
_SAME = 1e-6  # Relative. Values this close would print alike.


def changes(names: Sequence[str], decisions: Mapping[str, Any]) -> str:
    """The variables that differ. If they are many, each group's total comes first."""
    grouped = [group_variables(names, list(x)) for x in decisions.values()]
    totals, rows = [], []
    for versions in zip(*grouped, strict=True):
        values = np.array([[member.value for member in group.members] for group in versions]).T
        moved = np.flatnonzero(np.ptp(values, axis=1) > _SAME * abs(values).max(axis=1))
        rows += [(versions[0].members[i].name, *map(number, values[i].tolist())) for i in moved]
        if versions[0].name and len(moved):
            totals.append(
                (f"{versions[0].name}, in all", *map(number, values.sum(axis=0).tolist()))
            )
    if not rows:
        return ""
    columns = ("What changes", *decisions)
    listed = table(columns, rows[:_MOST], "figures")
    if len(rows) <= _UNFOLDED:
        return listed
    if len(rows) > _MOST:
        listed += remark(f"Not shown: {counted(len(rows) - _MOST, 'more variable')}.")
    summed = table(columns, totals, "figures") if totals else ""
    return summed + folded(f"The {len(rows):,} variables that differ", listed)
