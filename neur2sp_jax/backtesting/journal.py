"""Keeps each finished day under a digest of all that it depended on, so that a backtest resumes."""

import hashlib
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neur2sp_jax._base.arrays import digest
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import read_npz, write_npz
from neur2sp_jax.backtesting.policies import Played, Player
from neur2sp_jax.report.record import distribution_digest, file_digest, model_digest

KIND, VERSION = "backtest_day", 1


@dataclass(frozen=True)
class Journal:
    """The days in `folder`, if there is one, of the player whose digest is `player`."""

    folder: Path | None
    player: str = ""

    @classmethod
    def of(cls, player: Player, folder: Path | None) -> "Journal":
        if folder is None:
            return cls(None)
        problem, known = player.problem, player.problem.known
        parts: list[Any] = [model_digest(problem), distribution_digest(problem)]
        parts += [item for item in player.settings.items() if item[0] != "workers"]
        if known is not None:
            arrays = [p for t in known.targets.values() for p in vars(t).values()]
            parts += [known.inputs, digest(known.history.values, *arrays)]
        if player.surrogate is not None:
            with tempfile.TemporaryDirectory() as scratch:
                player.surrogate.save(Path(scratch) / "surrogate.npz")
                parts.append(file_digest(Path(scratch) / "surrogate.npz"))
        return cls(folder, _hashed(parts))

    def read(self, *inputs: Any) -> Played | None:
        """What an earlier run made of a policy's day. A damaged file counts as none."""
        if self.folder is None:
            return None
        try:
            header, arrays = read_npz(self._path(inputs), KIND, VERSION)
            plan = dict(zip(header["names"], arrays["plan"].tolist(), strict=True))
            return Played(header["objective"], plan, header["failure"])
        except (InputError, KeyError, TypeError, ValueError):
            return None

    def write(self, day: Played, *inputs: Any) -> None:
        """Keep it for `read`."""
        if self.folder is not None:
            header = {"objective": day.objective, "failure": day.failure, "names": list(day.plan)}
            plan = np.array(list(day.plan.values()), float)
            write_npz(self._path(inputs), KIND, VERSION, header, {"plan": plan})

    def _path(self, inputs: tuple[Any, ...]) -> Path:
        assert self.folder is not None
        return self.folder / f"{_hashed([self.player, *inputs])}.npz"


def _hashed(parts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()[:32]
