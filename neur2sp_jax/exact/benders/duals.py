"""Duals kept from one search for the next, on any scenario set.

Any multipliers of the rows make a valid cut for any scenario. So a stale or foreign file
can waste a moment, but never change a bound's validity.
"""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import read_npz, write_npz
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.recourse.cuts.mir import dual_rows

FILE_NAME = "duals.npz"
FORMAT_VERSION = 1
KEPT_SCENARIOS, _KEPT_POINTS = 16, 24
_KEPT_VALUES = 4_000_000
_MAX_BYTES = 256 << 20

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class KeptDuals:
    """The duals `prices`, `(K, P, rows)`, of `P` `scenarios` at `K` `points`.

    The first point is the relaxation's optimum.
    """

    points: Array
    scenarios: Array
    prices: Array

    def nearest(self, scenarios: Array) -> Array:
        """For each of `(S, d)` scenarios, the kept one that is most like it."""
        spread = self.scenarios.std(axis=0)
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        kept, given = (
            (v - self.scenarios.mean(axis=0)) * scale for v in (self.scenarios, scenarios)
        )
        return ((kept**2).sum(axis=1) - 2 * given @ kept.T).argmin(axis=1)


def spread(count: int, wanted: int = 0) -> Array:
    """Evenly spaced places among `count` scenarios, and at least as many as are kept."""
    return np.unique(np.linspace(0, count - 1, max(wanted, KEPT_SCENARIOS)).astype(int))


class Visits:
    """The duals of a few of these `scenarios`, at the cheapest points so far."""

    def __init__(self, scenarios: Array) -> None:
        self._kept = spread(len(scenarios))
        self._scenarios = scenarios[self._kept]
        self._visits: list[tuple[float, Array, Array]] = []

    def add(self, cost: float, x: Array, duals: Array) -> None:
        """Note a pass. Large models keep fewer points, so that the file stays readable."""
        if cost < np.inf:
            duals = duals[self._kept]
            room = min(_KEPT_POINTS, _KEPT_VALUES // (x.size + duals.size))
            visits = sorted([*self._visits, (cost, x, duals)], key=lambda visit: visit[0])
            self._visits = visits[:room]

    def memory(self) -> KeptDuals | None:
        """What a later search can use."""
        if not self._visits:
            return None
        points, duals = (np.array([visit[k] for visit in self._visits]) for k in (1, 2))
        return KeptDuals(points, self._scenarios, duals)


def remember(folder: Path, problem: TwoStageProblem, memory: KeptDuals) -> None:
    """Store the duals in a work directory. They only save time, so a failure is a warning."""
    header = {"fingerprint": problem.recourse.fingerprint}
    try:
        write_npz(folder / FILE_NAME, "duals", FORMAT_VERSION, header, vars(memory))
    except InputError as error:
        _log.warning("%s Later searches will start without this one's duals.", error)


def recall(folder: Path | None, problem: TwoStageProblem) -> KeptDuals | None:
    """The stored duals, if there are any for this recourse problem."""
    if folder is None or not (folder / FILE_NAME).is_file():
        return None
    try:
        header, arrays = read_npz(folder / FILE_NAME, "duals", FORMAT_VERSION, _MAX_BYTES)
        if header.get("fingerprint") != problem.recourse.fingerprint:
            return None
        memory = KeptDuals(**{name: array.astype(float) for name, array in arrays.items()})
        count, kept, rows = memory.prices.shape
        shapes = memory.points.shape, memory.scenarios.shape, rows
        size, values = problem.first.size, len(problem.scenario_names)
        fits = shapes == ((count, size), (kept, values), dual_rows(problem.recourse))
        if not (fits and count * kept and all(np.isfinite(a).all() for a in vars(memory).values())):
            raise ValueError("its arrays do not fit the problem")
    except (TypeError, ValueError) as error:
        _log.warning("%s is not used, and will be replaced: %s", folder / FILE_NAME, error)
        return None
    return memory
