"""One self-contained HTML page about a work directory. Every value in it is escaped."""

import contextlib
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import atomic_file, write_text
from neur2sp_jax.deciding.results import markup
from neur2sp_jax.deciding.results.markup import tag
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.report import answers, blocks, sections, workings
from neur2sp_jax.report.analysis import Analysis, Effort, analyse
from neur2sp_jax.report.blocks import Gallery, card, folded, side_by_side
from neur2sp_jax.report.contents import Contents, read_contents

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PLOTS = ("distribution", "frontier", "candidates", "bounds", "labels", "curves")


def write_report(
    workdir: Workdir, problem: TwoStageProblem | None = None, effort: Effort | None = None
) -> tuple[Path, list[Path]]:
    """Write `report.html` and `plots/*.png`, and return their paths."""
    gallery, analysis = Gallery(), None
    with _refusing_damage(workdir):
        contents = read_contents(workdir, problem)
        if contents.solution:
            analysis = analyse(contents, contents.solution, effort or Effort())
        page = _page(workdir, contents, analysis, gallery)
    paths = {name: workdir.root / "plots" / f"{name}.png" for name in _PLOTS}
    for name, path in paths.items():
        if name in gallery.images:
            with atomic_file(path) as stream:
                stream.write(gallery.images[name])
        else:
            path.unlink(missing_ok=True)  # It would show an earlier solution.
    write_text(workdir.root / "report.html", page)
    return workdir.root / "report.html", [paths[name] for name in gallery.images]


@contextlib.contextmanager
def _refusing_damage(workdir: Workdir) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"A record in {workdir.root} is damaged ({error!r}). Run it again."
        ) from error


def _page(workdir: Workdir, contents: Contents, analysis: Analysis | None, gallery: Gallery) -> str:
    about = "neur2sp report"
    if analysis:
        about += f" · scenarios: {analysis.solution['scenarios']}"
        about += " · with new first-stage costs" * bool(
            (analysis.solution["origin"] or {}).get("first_costs")
        )
        body = _decision(analysis, contents.notes, gallery)
    else:
        todo = "No decision yet: run `neur2sp solve`, then report again."
        body = blocks.warnings(contents.notes or [todo])
    if contents.fit:
        training = workings.training(workdir, contents.fit, gallery)
        body += folded("How the surrogate was trained", training)
    return document(contents.name, about, body)


def document(name: str, about: str, body: str) -> str:
    """A whole page around `body`, which is HTML."""
    style = resources.files("neur2sp_jax.report").joinpath("page.css").read_text()
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', f'{name}: neur2sp report')}<style>{style}</style></head>"
        f"<body><main><header>{tag('h1', name)}{tag('p', about, 'soft')}</header>"
        f"{body}</main></body></html>\n"
    )


def _decision(analysis: Analysis, notes: tuple[str, ...], gallery: Gallery) -> str:
    """The four answers, the warnings, a section for each answer, and the trade-off."""
    data, warnings = analysis.solution, dict.fromkeys([*notes, *sections.warnings(analysis)])
    action, cost, gain = answers.action(analysis), answers.cost(analysis), answers.gain(analysis)
    certainty = answers.certainty(analysis, len(warnings))

    def section(answer: answers.Answer, content: str) -> str:
        return card(answer.question, content, anchor=answer.anchor)

    tiles = "".join(map(_tile, (action, cost, gain, certainty)))
    body = f'<nav class="tiles">{tiles}</nav>{blocks.warnings(warnings)}'
    sure = section(certainty, sections.certainty(analysis))
    if data["x"] is None:
        body += sure
    else:
        left = section(action, markup.decision(data["names"], data["x"]))
        left += section(gain, sections.gain(analysis))
        right = section(cost, sections.cost(analysis, gallery)) + sure
        body += f'<div class="answers">{side_by_side(left, right)}</div>'
        body += card("What does caution cost?", sections.trade_off(analysis, gallery))
    return body + folded("How the decision was found", workings.search(data, gallery))


def _tile(answer: answers.Answer) -> str:
    lines = "".join(blocks.prose(line, "small") for line in answer.lines)
    return (
        f'<a class="card" href="#{answer.anchor}">{tag("p", answer.question, "question")}'
        f"{tag('p', answer.figure, 'figure')}{lines}</a>"
    )
