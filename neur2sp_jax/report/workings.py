"""The report's last part: how the search and the training went."""

import functools

from neur2sp_jax.deciding.results.markup import table
from neur2sp_jax.deciding.results.wording import Record, brief, noun, number
from neur2sp_jax.fitting.workdir import Workdir
from neur2sp_jax.learning.sweep.leaderboard import FILE_NAME, read_leaderboard
from neur2sp_jax.report import plots, text
from neur2sp_jax.report.blocks import Gallery, card, side_by_side


def search(data: Record, gallery: Gallery) -> str:
    """The candidates, the bound over time, and the times."""
    word = noun(data)
    charts = {
        "candidates": (
            plots.candidates,
            f"True against predicted {word}",
            "The surrogate's best decisions. Those without a true value lost the race early.",
        ),
        "history": (plots.bounds, "The bound over time", "The optimum lies between the two lines."),
    }
    cards = []
    for key, (draw, title, caption) in charts.items():
        if data[key]:
            drawing = functools.partial(draw, solution=data, word=word)
            cards.append(card(title, gallery.figure(draw.__name__, caption, drawing)))
    lines = [("solver", number(data["solver"])), ("seconds", brief(data["seconds"]))]
    return side_by_side(*cards, card("The solve", table((), lines, "facts")))


def training(workdir: Workdir, data: Record, gallery: Gallery) -> str:
    """The network's accuracy, its learning curves and the leaderboard."""
    cards, board, folder = [], "", workdir.root / data["sweep"]
    if data["labels"]["true"]:
        caption = "Validation samples with exact labels. A perfect network lies on the line."
        draw = functools.partial(plots.labels, pairs=data["labels"], word=noun(data))
        cards.append(card("Predicted against true labels", gallery.figure("labels", caption, draw)))
    if (folder / FILE_NAME).is_file():
        entries, chosen = read_leaderboard(folder), data["member"]
        caption = "Grey lines are the other configurations' validation errors."
        draw = functools.partial(plots.curves, entries=entries, chosen=chosen)
        cards.append(card("Learning curves", gallery.figure("curves", caption, draw)))
        rows = [text.member_cells(entry) for entry in entries]
        place = next((i for i, entry in enumerate(entries) if entry.name == chosen), None)
        title = "Leaderboard, by validation error, with the exported member in blue"
        board = card(title, table(text.LEADERBOARD_COLUMNS, rows, chosen=place))
    return (
        side_by_side(*cards) + board + card("The fit", table((), text.fit_summary(data), "facts"))
    )
