"""A result is described once, as parts that each show themselves as terminal text and as HTML.

Text has its control characters spelled out. HTML is escaped, and styled inline for notebooks.
Variables are grouped by their names for display only, so no result depends on that.
"""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from neur2sp_jax._base.messages import spelled
from neur2sp_jax._base.text import printable
from neur2sp_jax.deciding.results import wording
from neur2sp_jax.deciding.results.wording import Record, counted, number

_BRACKETED = re.compile(r"([^\[(]+?)_?[\[(](.+)[\])]")  # x[1,a], x(1,a), and PuLP's x_(1,_'a')
_NUMBERED = re.compile(r"(\D*[^\d_])(_?)(\d+(?:_\d+)*)")  # x12, x_1_2
_WORDED = re.compile(r"([^_]+)_(.+)")  # acres_wheat
_NOISE = 1e-9  # Relative to the largest in its group. A smaller value is a solver's rounding.
_SMALLEST_GRID = 5
_GRID_DENSITY = 0.5  # Sparser indices, such as a network's links, read better as a list.
_WIDTH, _GRID_SIDE = 100, 32  # In a terminal: characters a line, and rows or columns a table.
_OWN_LINES, _RUNNING = 12, 60  # In a terminal: variables on a line each, and in running text.
_MOST_CELLS = 2400  # Of one group in HTML. Nobody reads more, and a browser slows.
_MOST_COLUMNS, _MOST_LISTED = 120, 200
_ROOMY_COLUMNS = 16  # More switches than these in a row need small type on a phone.
_BLUE = "31,111,235"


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


@dataclass(frozen=True)
class Facts:
    """Labelled lines."""

    lines: Sequence[tuple[str, str]]

    def text(self) -> str:
        pairs = [(printable(label), printable(value)) for label, value in self.lines]
        width = max((len(label) for label, _ in pairs), default=0) + 2
        return "\n".join(
            label.ljust(width) + f"\n{' ' * width}".join(_wrapped(value, width))
            for label, value in pairs
        )

    def html(self) -> str:
        table = Listing((), self.lines, "facts").html()
        return table.replace("<td>", '<td style="text-align:left">')


@dataclass(frozen=True)
class Listing:
    """A table of text. `kind` is its CSS class, and the row numbered `chosen` is marked in HTML.

    In the kind `figures`, all columns but the first are set to the right.
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    kind: str = "figures"
    chosen: int | None = None

    def text(self, gap: str = "  ") -> str:
        cells = [list(map(printable, row)) for row in (self.columns, *self.rows)]
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        pad = str.rjust if "figures" in self.kind else str.ljust
        lines = (gap.join([label.ljust(first), *map(pad, rest, widths)]) for label, *rest in cells)
        return "\n".join(map(str.rstrip, lines))

    def html(self) -> str:
        lines = [f"<tr>{_tags('th', self.columns)}</tr>"] if self.columns else []
        for position, row in enumerate(self.rows):
            opening = '<tr class="chosen">' if position == self.chosen else "<tr>"
            lines.append(f"{opening}{_tags('td', row)}</tr>")
        return _table(lines, self.kind)


@dataclass(frozen=True)
class Variables:
    """A decision, grouped by variable name: a headline for each group, then a table or a list."""

    names: Sequence[str]
    x: Sequence[float]

    def text(self) -> str:
        return "\n".join(["decision", *map(_group_text, group_variables(self.names, self.x))])

    def html(self) -> str:
        groups, parts = group_variables(self.names, self.x), []
        for group in groups:
            title = group.name or ("other variables" if len(groups) > 1 else "variables")
            heading = f"<p>{tag('strong', title)} {tag('span', group.headline, 'soft')}</p>"
            parts.append(f'<div class="group">{heading}{_group_html(group)}</div>')
        return f'<div class="groups">{"".join(parts)}</div>'


def describe(data: Record) -> list[Facts | Variables]:
    """A solution: its facts, and its decision if it has one."""
    lines = [
        *wording.key_lines(data, ("problem", "status", "scenarios")),
        *wording.cost_lines(data),
        *wording.certainty_lines(data),
        *wording.key_lines(data, ("solver", "seconds")),
        *(("note", note) for note in data["notes"]),
    ]
    return [Facts(lines), *([Variables(data["names"], data["x"])] if data["x"] else [])]


def tag(name: str, text: object, kind: str = "") -> str:
    """An HTML element that holds only text."""
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def _wrapped(text: str, indent: int) -> list[str]:
    width = max(60, _WIDTH - indent)
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)


def _group_text(group: VariableGroup) -> str:
    """Zeros are left out of a list, and are dots in a table."""
    used, grid = group.nonzero, group.grid()
    hidden, what = len(used) - _RUNNING, "more variable"
    if grid and len(grid.columns) <= _GRID_SIDE and len(used) > _OWN_LINES:
        body, hidden, what = _grid_text(grid), len(grid.rows) - _GRID_SIDE, "more row"
    elif group.switches or len(used) > _OWN_LINES:
        shown = used[:_RUNNING]
        items = (m.name if group.switches else f"{m.name}={number(m.value)}" for m in shown)
        body = "\n".join(_wrapped(printable("  ".join(items)), 4))
    else:
        body = Facts([(member.name, number(member.value)) for member in used]).text()
    if hidden > 0:
        body += spelled(f"\n... and {counted(hidden, what)}; `output` writes them all")
    heading = printable(f"  {group.name or 'variables'}: {group.headline}")
    return f"{heading}\n{textwrap.indent(body, '    ')}".rstrip()


def _grid_text(grid: Pivot) -> str:
    rows = [
        [label, *("" if m is None else number(m.value) if m.value else "." for m in row)]
        for label, row in list(grid.rows.items())[:_GRID_SIDE]
    ]
    table = Listing(("", *grid.columns), rows)
    return table.text() if len(table.text().partition("\n")[0]) < _WIDTH else table.text(" ")


def _group_html(group: VariableGroup) -> str:
    """A heat map, a row of switches or a list with bars."""
    if not group.nonzero:
        return ""
    if grid := group.grid():
        return _heat_map(grid, group)
    shown = group.nonzero[:_MOST_LISTED]
    more = _more(len(group.nonzero) - len(shown), "nonzero variable")
    return (_switches(shown) if group.switches else _bars(shown)) + more


def _heat_map(grid: Pivot, group: VariableGroup) -> str:
    largest = max(abs(member.value) for member in group.members)
    columns = grid.columns[:_MOST_COLUMNS]
    rows = list(grid.rows.items())[: _MOST_CELLS // len(columns)]

    def cell(member: Member | None) -> str:
        if member is None or not member.value:
            return "<td></td>" if member is None else '<td class="zero">0</td>'
        shade = f"background:rgba({_BLUE},{0.1 + 0.5 * abs(member.value) / largest:.2f})"
        return f'<td style="{shade}" title="{_tip(member)}">{number(member.value, 4)}</td>'

    lines = [f"<tr><th></th>{_tags('th', columns)}</tr>"]
    for label, row in rows:
        lines.append(f"<tr>{tag('th', label)}{''.join(map(cell, row[: len(columns)]))}</tr>")
    caption = f"The last index runs across, from {grid.columns[0]} to {grid.columns[-1]}."
    kind = "heat switches" if group.switches and len(columns) > _ROOMY_COLUMNS else "heat"
    if grid.zero_rows:
        caption += f" Left out: {counted(grid.zero_rows, 'row')} of zeros."
    return (
        _table(lines, kind)
        + tag("p", caption, "soft small")
        + _more(len(grid.rows) - len(rows), "row")
        + _more(len(grid.columns) - len(columns), "column")
    )


def _switches(members: Sequence[Member]) -> str:
    style = f"background:rgba({_BLUE},0.25);padding:1px 8px;border-radius:4px"
    chips = (
        f'<span style="{style}" title="{_tip(m)}">{escape(",".join(m.index))}</span>'
        for m in members
    )
    return f'<p class="chips">{" ".join(chips)}</p>'


def _bars(members: Sequence[Member]) -> str:
    largest = max(abs(member.value) for member in members)
    lines = []
    for member in members:
        width = f"{abs(member.value) / largest:.0%}"
        bar = f"background:linear-gradient(to right,rgba({_BLUE},0.25) {width},transparent {width})"
        lines.append(
            f'<tr>{tag("td", member.name)}<td style="{bar}">{number(member.value)}</td></tr>'
        )
    return _table(lines, "bars")


def _table(rows: Iterable[str], kind: str) -> str:
    return f'<div class="scroll"><table class="{kind}">{"".join(rows)}</table></div>'


def _tags(name: str, texts: Iterable[str]) -> str:
    return "".join(tag(name, text) for text in texts)


def _tip(member: Member) -> str:
    return escape(f"{member.name} = {number(member.value)}")


def _more(count: int, noun: str) -> str:
    text = f"Not shown: {counted(count, noun)}. `Solution.decision()` gives every variable."
    return tag("p", spelled(text), "soft small") if count else ""
