"""Arranges a decision's variables by name, for display only. No result depends on it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from neur2sp_jax.deciding.results.wording import number

_BRACKETED = re.compile(r"([^\[(]+?)_?[\[(](.+)[\])]")  # x[1,a], x(1,a), and PuLP's x_(1,_'a')
_NUMBERED = re.compile(r"(\D*[^\d_])(_?)(\d+(?:_\d+)*)")  # x12, x_1_2
_WORDED = re.compile(r"([^_]+)_(.+)")  # acres_wheat
_NOISE = 1e-9  # Relative to the largest in its group. A smaller value is a solver's rounding.
_SMALLEST_GRID = 5
_GRID_DENSITY = 0.5  # Sparser indices, such as a network's links, read better as a list.


@dataclass(frozen=True)
class Member:
    """One variable of a group."""

    name: str
    index: tuple[str, ...]
    value: float


@dataclass(frozen=True)
class Pivot:
    """The last index across, and the others down. Rows of zeros are only counted."""

    columns: tuple[str, ...]
    rows: dict[str, tuple[Member | None, ...]]
    zero_rows: int


@dataclass(frozen=True)
class VariableGroup:
    """The members of one indexed variable. Those without an index share the name `""`."""

    name: str
    members: tuple[Member, ...]

    @property
    def nonzero(self) -> list[Member]:
        """The members worth listing."""
        return [member for member in self.members if member.value]

    @property
    def switches(self) -> bool:
        """Whether this is an indexed variable that only takes 0 and 1."""
        return bool(self.name) and all(member.value in (0, 1) for member in self.members)

    @property
    def headline(self) -> str:
        """The group in a few words."""
        used, size = len(self.nonzero), len(self.members)
        if not used:
            return f"all {size:,} are zero" if size > 1 else "zero"
        if self.switches:
            return f"{used:,} of {size:,} set to 1"
        total = f", {number(sum(m.value for m in self.members))} in all" if self.name else ""
        return f"{used:,} of {size:,} nonzero{total}"

    def grid(self) -> Pivot | None:
        """The group as a table, if it has several indices and fills most of one."""
        if len(self.members) < _SMALLEST_GRID or len(self.members[0].index) < 2:
            return None
        columns = tuple(dict.fromkeys(member.index[-1] for member in self.members))
        rows: dict[str, dict[str, Member]] = defaultdict(dict)
        for member in self.members:
            rows[",".join(member.index[:-1])][member.index[-1]] = member
        if len(self.members) <= _GRID_DENSITY * len(rows) * len(columns) or not self.nonzero:
            return None
        used = {
            label: tuple(map(row.get, columns))
            for label, row in rows.items()
            if any(member.value for member in row.values())
        }
        return Pivot(columns, used, len(rows) - len(used))


def group_variables(names: Sequence[str], values: Sequence[float]) -> list[VariableGroup]:
    """Every variable in exactly one group, in the problem's order, with unindexed ones last."""
    found: dict[tuple[str, str, int], list[Member]] = defaultdict(list)
    for name, value in zip(names, values, strict=True):
        stem, style, index = _split(name)
        found[stem, style, len(index)].append(Member(name, index, float(value)))
    groups, loose = [], []
    for (stem, _, _), members in found.items():
        if stem and len({member.index for member in members}) == len(members) > 1:
            floor = _NOISE * max(abs(member.value) for member in members)
            cleaned = (Member(m.name, m.index, m.value * (abs(m.value) > floor)) for m in members)
            groups.append(VariableGroup(stem, tuple(cleaned)))
        else:
            loose += [Member(member.name, (member.name,), member.value) for member in members]
    return groups + ([VariableGroup("", tuple(loose))] if loose else [])


def _split(name: str) -> tuple[str, str, tuple[str, ...]]:
    """A name's stem, how its index is attached, and the index."""
    if match := _BRACKETED.fullmatch(name):
        return match[1], "[", tuple(part.strip("_ '\"") for part in match[2].split(","))
    if match := _NUMBERED.fullmatch(name):
        return match[1], match[2], tuple(match[3].split("_"))
    if match := _WORDED.fullmatch(name):
        return match[1], "_", tuple(match[2].split("_"))
    return "", "", (name,)
