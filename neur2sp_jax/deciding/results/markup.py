"""Tables and decisions as HTML. Text is escaped here, and styles are inline for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape

from neur2sp_jax._base.messages import spelled
from neur2sp_jax.deciding.results.groups import Member, Pivot, VariableGroup, group_variables
from neur2sp_jax.deciding.results.wording import Record, counted, number, summary

_MOST_CELLS = 2400  # Of one group. Nobody reads more, and a browser slows.
_MOST_COLUMNS = 120
_ROOMY_COLUMNS = 16  # More switches than these in a row need small type on a phone.
_MOST_LISTED = 200
_CELL_DIGITS = 4
_BLUE = "31,111,235"


def tag(name: str, text: object, kind: str = "") -> str:
    """An element that holds only text."""
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def table(
    columns: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "", chosen: int | None = None
) -> str:
    """A table of text, with the row numbered `chosen` marked."""
    lines = [f"<tr>{''.join(tag('th', title) for title in columns)}</tr>"] if columns else []
    for position, row in enumerate(rows):
        opening = '<tr class="chosen">' if position == chosen else "<tr>"
        lines.append(f"{opening}{''.join(tag('td', cell) for cell in row)}</tr>")
    return f'<div class="scroll"><table class="{kind}">{"".join(lines)}</table></div>'


def decision(names: Sequence[str], x: Sequence[float]) -> str:
    """Each group of variables as a heat map, a row of switches or a list with bars."""
    groups = group_variables(names, x)
    parts = []
    for group in groups:
        title = group.name or ("other variables" if len(groups) > 1 else "variables")
        heading = f"<p>{tag('strong', title)} {tag('span', group.headline, 'soft')}</p>"
        parts.append(f'<div class="group">{heading}{_group(group)}</div>')
    return f'<div class="groups">{"".join(parts)}</div>'


def notebook(data: Record) -> str:
    """A whole solution."""
    facts = table((), summary(data)).replace("<td>", '<td style="text-align:left">')
    return f"<div>{facts}{decision(data['names'], data['x']) if data['x'] else ''}</div>"


def _group(group: VariableGroup) -> str:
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
        text = number(member.value, _CELL_DIGITS)
        return f'<td style="{shade}" title="{_tip(member)}">{text}</td>'

    lines = [f"<tr><th></th>{''.join(tag('th', title) for title in columns)}</tr>"]
    for label, row in rows:
        lines.append(f"<tr>{tag('th', label)}{''.join(map(cell, row[: len(columns)]))}</tr>")
    caption = f"The last index runs across, from {grid.columns[0]} to {grid.columns[-1]}."
    kind = "heat switches" if group.switches and len(columns) > _ROOMY_COLUMNS else "heat"
    if grid.zero_rows:
        caption += f" Left out: {counted(grid.zero_rows, 'row')} of zeros."
    return (
        f'<div class="scroll"><table class="{kind}">{"".join(lines)}</table></div>'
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
    return f'<div class="scroll"><table class="bars">{"".join(lines)}</table></div>'


def _tip(member: Member) -> str:
    return escape(f"{member.name} = {number(member.value)}")


def _more(count: int, noun: str) -> str:
    text = spelled(
        f"Not shown: {counted(count, noun)}. `Solution.decision()` gives every variable."
    )
    return tag("p", text, "soft small") if count else ""
