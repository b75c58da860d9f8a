"""One self-contained HTML page about a work directory. Every value in it is escaped."""

from pathlib import Path

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import atomic_file, write_text
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.report import blocks, sections, training
from neur2sp_jax.report.analysis import Analysis, Effort, analyse
from neur2sp_jax.report.blocks import Gallery, folded
from neur2sp_jax.report.record import Contents, read_contents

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
        body = sections.decision(analysis, contents.notes, gallery)
    else:
        todo = "No decision yet: run `neur2sp solve`, then report again."
        body = blocks.warnings(contents.notes or [todo])
    if contents.fit:
        trained = training.section(workdir, contents.fit, gallery)
        body += folded("How the surrogate was trained", trained)
    return blocks.document(contents.name, about, body)
