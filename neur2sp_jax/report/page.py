"""One self-contained HTML page about a work directory. Every value in it is escaped."""

from pathlib import Path

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import atomic_file, write_text
from neur2sp_jax.deciding.results.display import Variables
from neur2sp_jax.deciding.results.wording import noun
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.report import answers, blocks, sections, training
from neur2sp_jax.report.analysis import Analysis, Effort, analyse
from neur2sp_jax.report.blocks import Gallery, card, folded, side_by_side
from neur2sp_jax.report.contents import Contents, read_contents

_PLOTS = ("distribution", "frontier", "candidates", "bounds", "labels", "curves")


def write_report(
    workdir: Workdir, problem: TwoStageProblem | None = None, effort: Effort | None = None
) -> tuple[Path, list[Path]]:
    """Write `report.html` and `plots/*.png`, and return their paths."""
    gallery, analysis = Gallery(), None
    try:
        contents = read_contents(workdir, problem)
        if contents.solution:
            analysis = analyse(contents, contents.solution, effort or Effort())
        page = _page(workdir, contents, analysis, gallery)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"A record in {workdir.root} is damaged ({error!r}). Run it again."
        ) from error
    paths = {name: workdir.root / "plots" / f"{name}.png" for name in _PLOTS}
    for name, path in paths.items():
        if name in gallery.images:
            with atomic_file(path) as stream:
                stream.write(gallery.images[name])
        else:
            path.unlink(missing_ok=True)  # It would show an earlier solution.
    write_text(workdir.root / "report.html", page)
    return workdir.root / "report.html", [paths[name] for name in gallery.images]


def _page(workdir: Workdir, contents: Contents, analysis: Analysis | None, gallery: Gallery) -> str:
    about = "neur2sp report"
    if analysis:
        about += f" · scenarios: {analysis.solution['scenarios']}"
        if (analysis.solution["origin"] or {}).get("first_costs"):
            about += " · with new first-stage costs"
        body = _decision(analysis, contents.notes, gallery)
    else:
        todo = "No decision yet: run `neur2sp solve`, then report again."
        body = blocks.warnings(contents.notes or [todo])
    if contents.fit:
        trained = training.section(workdir, contents.fit, gallery)
        body += folded("How the surrogate was trained", trained)
    return blocks.document(contents.name, about, body)


def _decision(analysis: Analysis, notes: tuple[str, ...], gallery: Gallery) -> str:
    """The four answers, the warnings, a section for each answer, and the trade-off."""
    data, warnings = analysis.solution, dict.fromkeys([*notes, *sections.warnings(analysis)])
    verb = "cost" if noun(data) == "cost" else "earn"
    answered = {
        "decision": ("What do I do?", *answers.action(data)),
        "cost": (f"What will it {verb}?", *answers.cost(data)),
        "gain": ("What did I gain?", *answers.gain(analysis)),
        "certainty": ("How sure is it?", *answers.certainty(data, len(warnings))),
    }

    def section(anchor: str, content: str) -> str:
        return card(answered[anchor][0], content, anchor)

    tiles = "".join(blocks.tile(*texts, anchor=anchor) for anchor, texts in answered.items())
    body = f'<nav class="tiles">{tiles}</nav>{blocks.warnings(warnings)}'
    sure = section("certainty", sections.certainty(analysis))
    if data["x"] is None:
        body += sure
    else:
        left = section("decision", Variables(data["names"], data["x"]).html())
        left += section("gain", sections.gain(analysis))
        right = section("cost", sections.cost(analysis, gallery)) + sure
        body += f'<div class="answers">{side_by_side(left, right)}</div>'
        body += card("What does caution cost?", sections.trade_off(analysis, gallery))
    return body + folded("How the decision was found", sections.search(data, gallery))
