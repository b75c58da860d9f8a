"""Keeps each finished day with a digest of all that it depended on, so that a backtest resumes."""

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
from neur2sp_jax.backtesting.policies import Played, Player, Turn
from neur2sp_jax.problem import Discrete, TwoStageProblem
from neur2sp_jax.report.record import distribution_digest, file_digest, model_digest

KIND, VERSION = "backtest_day", 2


@dataclass(frozen=True)
class Journal:
    """The days in `folder`, of a player of `problem` whose digest is `player`.

    A file is named after the player and the day's values. It holds the turn's `basis`, since a
    builder or a sampler can change a day's model or scenarios and leave those as they were.
    """

    folder: Path
    problem: TwoStageProblem
    player: str

    @classmethod
    def of(cls, player: Player, folder: Path) -> "Journal":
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
        return cls(folder, problem, _hashed(parts))

    def read(self, turn: Turn) -> Played | None:
        """What an earlier run made of it, if that still holds. A damaged file counts as none."""
        try:
            header, arrays = read_npz(self._path(turn), KIND, VERSION)
            plan = dict(zip(header["names"], arrays["plan"].tolist(), strict=True))
            holds = header["basis"] == turn.basis if header["version"] > 1 else self._named(turn)
            return Played(header["objective"], plan, header["failure"]) if holds else None
        except (InputError, KeyError, TypeError, ValueError):
            return None

    def write(self, turn: Turn, day: Played) -> None:
        """Keep it for `read`."""
        header = {"objective": day.objective, "failure": day.failure, "names": list(day.plan)}
        plan = {"plan": np.array(list(day.plan.values()), float)}
        write_npz(self._path(turn), KIND, VERSION, header | {"basis": turn.basis}, plan)

    def _named(self, turn: Turn) -> bool:
        """Whether a file's name covers all of a turn, as it must for version 1, with no basis.

        It does for a table of values in which the day's model is affine.
        """
        problem = self.problem
        inputs = {*problem.scenario_names, *(problem.known.inputs if problem.known else ())}
        affine = inputs <= set(problem.input_names)
        same = turn.outcome.problem.recourse is problem.recourse
        return affine and same and isinstance(problem.distribution, Discrete)

    def _path(self, turn: Turn) -> Path:
        return self.folder / f"{_hashed([self.player, turn.policy, turn.today, turn.happened])}.npz"


def _hashed(parts: list[Any]) -> str:
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()[:32]
