"""The work directory: where each step of a fit keeps its files, and what it remembers."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import read_json, write_json
from neur2sp_jax.embedding.surrogate.file import FILE_NAME
from neur2sp_jax.fitting.recipes import Recipe

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Workdir:
    """Each recipe has a folder, with its first labels and a folder for each head.

    A `refit`, counted from 1, keeps all of its work in a folder of its own within the head's.
    """

    root: Path
    refit: int = 0

    @classmethod
    def default(cls, name: str) -> "Workdir":
        """`runs/<name>`, for the problem of that name."""
        return cls(Path("runs") / _folder_name(name))

    @property
    def surrogate(self) -> Path:
        """The latest surrogate."""
        return self.root / FILE_NAME

    def data(self, recipe: Recipe | str) -> Path:
        """The first round of labels, which both heads share."""
        if self.refit and isinstance(recipe, Recipe):
            return self.head(recipe) / "data"
        return self.root / _folder_name(getattr(recipe, "name", str(recipe))) / "data"

    def head(self, recipe: Recipe) -> Path:
        """Everything that depends on the head."""
        head = self.root / _folder_name(recipe.name) / recipe.model
        return head / f"refit-{self.refit}" if self.refit else head

    def write(self, record: str, content: dict[str, Any]) -> None:
        """Store the record `run`, `fit` or `solution`."""
        write_json(self.root / f"{record}.json", record, FORMAT_VERSION, content)

    def read(self, record: str) -> dict[str, Any] | None:
        """A stored record, if there is one."""
        path = self.root / f"{record}.json"
        return read_json(path, record, FORMAT_VERSION) if path.is_file() else None


@contextlib.contextmanager
def readable(path: Path, remedy: str) -> Iterator[None]:
    """Report content that lacks a part, or has one of another kind, as a damaged file."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). {remedy}") from None


def _folder_name(name: str) -> str:
    return re.sub(r"[^\w.-]+", "_", name).strip(".")[:100] or "problem"
