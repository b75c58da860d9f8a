"""What became of each member of a sweep."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from neur2sp_jax._base.errors import InputError, TrainingError
from neur2sp_jax._base.storage import read_json, write_json
from neur2sp_jax.learning.config import Config
from neur2sp_jax.tables.output import write_csv

FORMAT_VERSION = 1
FILE_NAME = "leaderboard.json"


@dataclass(frozen=True)
class Entry:
    """One member.

    Attributes:
        status: `running`, `finished`, `stopped` (by halving) or `diverged`.
        curve: `(epoch, training MAE, validation MAE)` at each validation, in cost units.
    """

    index: int
    config: Config
    status: str = "running"
    epochs: int = 0
    curve: tuple[tuple[int, float, float], ...] = ()

    @property
    def name(self) -> str:
        """How flags and tables refer to this member."""
        return f"c{self.index:03d}"

    @property
    def validation_mae(self) -> float:
        """The best so far."""
        return min((point[2] for point in self.curve), default=math.inf)

    @property
    def best_epoch(self) -> int:
        """The epoch of the best validation MAE."""
        return min(self.curve, key=lambda point: point[2], default=(0,))[0]

    def validated(self, train: float, validation: float) -> "Entry":
        """With these errors at its latest epoch. It has diverged if they are not finite."""
        if not math.isfinite(train + validation):
            return dataclasses.replace(self, status="diverged")
        return dataclasses.replace(self, curve=(*self.curve, (self.epochs, train, validation)))

    def row(self) -> dict[str, object]:
        """The member as one row of a table."""
        outcome = ("name", "status", "validation_mae", "best_epoch", "epochs")
        return {key: getattr(self, key) for key in outcome} | dataclasses.asdict(self.config)


def ranked(entries: Iterable[Entry]) -> list[Entry]:
    """Best first, and diverged members last."""
    return sorted(entries, key=lambda e: (e.status == "diverged", e.validation_mae, e.index))


def choose(entries: Sequence[Entry], name: str | None = None) -> Entry:
    """The named member, or else the winner."""
    if name is None:
        winner = ranked(entries)[0]
        if winner.status == "diverged":
            raise TrainingError(
                f"All {len(entries)} configurations diverged. Lower the learning rates."
            )
        return winner
    for entry in entries:
        if name in (entry.name, str(entry.index)):
            if not entry.curve:
                raise InputError(f"{entry.name} diverged before any validation. Choose another.")
            return entry
    raise InputError(f"The sweep has no member {name!r}. Its leaderboard.csv lists them.")


def from_record(record: dict) -> Entry:
    """An entry from its fields as JSON holds them."""
    config, curve = Config(**record["config"]), tuple(tuple(point) for point in record["curve"])
    return Entry(record["index"], config, record["status"], record["epochs"], curve)


def write_leaderboard(folder: Path, entries: Sequence[Entry]) -> None:
    """Write `leaderboard.json`, and the same facts as `leaderboard.csv` and `curves.csv`."""
    order = ranked(entries)
    rows = [entry.row() for entry in order]
    write_csv(folder / "leaderboard.csv", list(rows[0]), [list(row.values()) for row in rows])
    points = [[entry.name, *point] for entry in order for point in entry.curve]
    write_csv(folder / "curves.csv", ["name", "epoch", "train_mae", "validation_mae"], points)
    records = [dataclasses.asdict(entry) for entry in order]
    write_json(folder / FILE_NAME, "leaderboard", FORMAT_VERSION, {"members": records})


def read_leaderboard(folder: Path) -> list[Entry]:
    """A finished sweep's members, best first."""
    stored = read_json(folder / FILE_NAME, "leaderboard", FORMAT_VERSION)
    return list(map(from_record, stored["members"]))
