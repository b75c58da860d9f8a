"""A page's building blocks. Arguments named `content` are HTML, and all others are escaped."""

import base64
import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from html import escape
from importlib import resources
from typing import Any

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.messages import spelled
from neur2sp_jax.deciding.results.display import tag
from neur2sp_jax.report import plots

_CODE = re.compile(r"`[^`]{1,40}`|(?<!\w)--[a-z_]{3,20}(?:=[\w.]{0,12}\w)?")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PLOT_INCHES = (4.9, 2.9)  # Small enough that its type can be read at a phone's width.

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Gallery:
    """Draws the page's plots, and keeps each under its function's name, for a file."""

    images: dict[str, bytes] = field(default_factory=dict)
    _said: set[str] = field(default_factory=set)

    def figure(self, caption: str, draw: Callable[..., None], *data: Any) -> str:
        """What `draw(axes, *data)` plots, or the reason why there is no plot."""

        def finished(axes: Any) -> None:
            draw(axes, *data)
            plots.finish(axes)

        try:
            png = plots.render(finished, _PLOT_INCHES)
        except InputError as error:
            if str(error) not in self._said:
                _log.warning("The page is written without its plots. %s", error)
                self._said.add(str(error))
            return remark(str(error))
        self.images[draw.__name__] = png
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        image = f'<img alt="{escape(caption)}" src="{source}">'
        return f"<figure>{image}{tag('figcaption', caption)}</figure>"


def document(name: str, about: str, content: str) -> str:
    """A whole page, which loads nothing from elsewhere."""
    style = resources.files("neur2sp_jax.report").joinpath("page.css").read_text()
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', f'{name}: neur2sp report')}<style>{style}</style></head>"
        f"<body><main><header>{tag('h1', name)}{tag('p', about, 'soft')}</header>"
        f"{content}</main></body></html>\n"
    )


def prose(text: str, kind: str = "") -> str:
    """A paragraph in which flags and quoted commands are set as code."""
    marked = _CODE.sub(lambda match: f"<code>{match[0].strip('`')}</code>", escape(spelled(text)))
    return f'<p class="{kind}">{marked}</p>'


def remark(text: str) -> str:
    """A quiet line."""
    return prose(text, "soft small")


def warnings(notes: Iterable[str]) -> str:
    """Each note on yellow."""
    return "".join(prose(note, "note") for note in dict.fromkeys(notes))


def card(title: str, content: str, anchor: str = "") -> str:
    """A titled box."""
    identity = f' id="{anchor}"' if anchor else ""
    return f'<section class="card"{identity}>{tag("h2", title)}{content}</section>'


def tile(title: str, figure: str, *lines: str, anchor: str = "") -> str:
    """One large figure above a few lines. With an `anchor` it leads to that card."""
    content = tag("p", title, "question") + tag("p", figure, "figure")
    content += "".join(prose(line, "small") for line in lines)
    element, link = ("a", f' href="#{anchor}"') if anchor else ("div", "")
    return f'<{element} class="card"{link}>{content}</{element}>'


def folded(title: str, content: str) -> str:
    """Detail that opens on a click."""
    return f"<details>{tag('summary', title)}{content}</details>"


def in_columns(*content: str) -> str:
    """In columns on a wide screen, and stacked on a narrow one."""
    return f'<div class="grid">{"".join(f"<div>{part}</div>" for part in content if part)}</div>'
