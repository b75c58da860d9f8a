"""One self-contained HTML page about a work directory. Every value in it is escaped."""

import base64
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

from neur2sp_jax.errors import InputError
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.leaderboard import FILE_NAME, read_leaderboard
from neur2sp_jax.report import plots, text
from neur2sp_jax.storage import atomic_file, write_text

Figure = Callable[[str, str, str, Callable[[Any], None]], str]

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MAX_VARIABLES = 2000


def write_report(workdir: Workdir) -> tuple[Path, list[Path]]:
    """Write `report.html` and `plots/*.png`, and return their paths."""
    fit, solution = workdir.read("fit"), workdir.read("solution")
    if fit is None and solution is None:
        raise InputError(f"{workdir.root} holds no fit and no solution. Run `neur2sp run` first.")
    images: dict[Path, bytes] = {}

    def figure(name: str, title: str, caption: str, draw: Callable[[Any], None]) -> str:
        png = images[workdir.root / "plots" / f"{name}.png"] = plots.render(draw)
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        return (
            f'<figure class="card"><h3>{escape(title)}</h3><img alt="{escape(title)}" '
            f'src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'
        )

    try:
        page = _page(workdir, fit, solution, figure)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"A record in {workdir.root} is damaged ({error!r}). Run it again."
        ) from None
    for path, png in images.items():
        with atomic_file(path) as stream:
            stream.write(png)
    write_text(workdir.root / "report.html", page)
    return workdir.root / "report.html", list(images)


def _page(workdir: Workdir, fit: Any, solution: Any, figure: Figure) -> str:
    name = escape(str((solution or fit)["problem"]))
    word = "value" if (solution or fit).get("sense") == "maximize" else "cost"
    body = '<p class="note">No decision yet: run <code>neur2sp solve</code>, then report again.</p>'
    if solution:
        body = _solution(solution, word, figure)
    if fit:
        body += _fit(workdir, fit, word, figure)
    style = resources.files("neur2sp_jax.report").joinpath("page.css").read_text()
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{name}: neur2sp report</title><style>{style}</style></head><body><main>"
        f'<p class="soft">neur2sp report</p><h1>{name}</h1>{body}</main></body></html>\n'
    )


def _solution(data: Mapping[str, Any], word: str, figure: Figure) -> str:
    proved = "proved for these scenarios" if data["status"] == "optimal" else "not proved optimal"
    gap = "use --certify for one" if data["gap"] is None else f"gap {data['gap']:.3%}"
    true = "use --verify for it" if data["objective"] is None else "from solving every scenario"
    tiles = (
        _tile(f"True {word}", data["objective"], true, "true"),
        _tile(
            f"Predicted {word}", data["predicted_objective"], "the surrogate's estimate", "guess"
        ),
        _tile("Proved bound", data["lower_bound"], gap),
        _tile("Status", data["status"], proved),
    )
    notes = "".join(f'<p class="note">{escape(str(note))}</p>' for note in data["notes"])
    values = list(zip(data["names"], data["x"] or (), strict=False))
    nonzero = [(name, text.number(value)) for name, value in values if value][:_MAX_VARIABLES]
    shown = f"{len(nonzero):,} nonzero of {len(values):,} variables"
    cards = [
        _card(f"First stage: {shown}", _table(("variable", "value"), nonzero)),
        _card("Details", _table((), text.summary(data))),
    ]
    charts = {
        "scenario_objectives": (
            plots.distribution,
            f"{word.capitalize()} across scenarios",
            f"The decision's true total {word} in each scenario.",
        ),
        "candidates": (
            plots.candidates,
            f"True against predicted {word}",
            "The surrogate's best decisions. Those without a true value lost the race early.",
        ),
        "history": (plots.bounds, "The bound over time", "The optimum lies between the two lines."),
    }
    for key, (draw, title, caption) in charts.items():
        if data[key]:
            drawing = functools.partial(draw, solution=data, word=word)
            cards.append(figure(draw.__name__, title, caption, drawing))
    return f'<div class="tiles">{"".join(tiles)}</div>{notes}{_section("The decision", cards)}'


def _fit(workdir: Workdir, data: Mapping[str, Any], word: str, figure: Figure) -> str:
    cards, folder = [], workdir.root / data["sweep"]
    if data["labels"]["true"]:
        caption = "Validation samples with exact labels. A perfect network lies on the line."
        draw = functools.partial(plots.labels, pairs=data["labels"], word=word)
        cards.append(figure("labels", "Predicted against true labels", caption, draw))
    if (folder / FILE_NAME).is_file():
        entries, chosen = read_leaderboard(folder), data["member"]
        caption = "Grey lines are the other configurations' validation errors."
        draw = functools.partial(plots.curves, entries=entries, chosen=chosen)
        cards.append(figure("curves", "Learning curves", caption, draw))
        rows = [text.member_cells(entry) for entry in entries]
        title = "Leaderboard, by validation error, with the exported member in blue"
        cards.append(_card(title, _table(text.LEADERBOARD_COLUMNS, rows, chosen), "wide"))
    cards.append(_card("The fit", _table((), text.fit_summary(data)), "wide"))
    return _section("The surrogate", cards)


def _tile(title: str, value: Any, remark: str, kind: str = "") -> str:
    return (
        f'<div class="card"><p class="soft">{escape(title)}</p><p class="figure {kind}">'
        f'{escape(text.number(value))}</p><p class="soft small">{escape(remark)}</p></div>'
    )


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]], chosen: str | None = None) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        marked = ' class="chosen"' if cells[0] == chosen else ""
        return (
            f"<tr{marked}>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"
        )

    head = line(columns, "th") if columns else ""
    return f'<div class="scroll"><table>{head}{"".join(line(r, "td") for r in rows)}</table></div>'


def _card(title: str, content: str, kind: str = "") -> str:
    return f'<div class="card {kind}"><h3>{escape(title)}</h3>{content}</div>'


def _section(title: str, cards: Iterable[str]) -> str:
    return f'<h2>{title}</h2><div class="grid">{"".join(cards)}</div>'
