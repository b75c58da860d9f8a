"""Tables as lists of lines, and their Markdown and LaTeX."""

import re
from collections.abc import Iterable

from experiments.common import Row

Table = list[list[str]]


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple, list[Row]]:
    """Rows by the values of `keys`, in order of first appearance."""
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def span(values: Iterable[float], form: str) -> str:
    """The lowest and highest value, or one if they print the same."""
    ordered = sorted(values)
    return " to ".join(
        dict.fromkeys(form.format(value + 0.0) for value in (ordered[0], ordered[-1]))
    )


def percent(value: float | None, reference: float | None) -> float | None:
    """How far `value` lies above `reference`, if both are known."""
    if value is None or reference is None:
        return None
    return round(100 * (value - reference) / abs(reference), 3)


def markdown(table: Table) -> str:
    """A header and its rows."""
    lines = [table[0], ["---"] * len(table[0]), *table[1:]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def latex(table: Table) -> str:
    """A `tabular` environment."""
    lines = [
        " & ".join(re.sub(r"([_%&#$])", r"\\\1", cell) for cell in line) + r" \\" for line in table
    ]
    body = "\n".join([lines[0], r"\hline", *lines[1:]])
    return f"\\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}\n{body}\n\\end{{tabular}}\n"
