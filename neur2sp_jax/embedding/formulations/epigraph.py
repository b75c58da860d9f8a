"""The mean of maxout units over scenarios, held from below by cuts.

Written out, each plane takes a row in each scenario. Where that is too many, one variable stands
for a unit in a group of scenarios, and gets the rows that touch it at chosen decisions.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import MARGINAL
from neur2sp_jax.embedding.surrogate.maxout import ScenarioPlanes

_VARIABLES = 50  # More need fewer rounds of cuts, but each round adds a row for every one.


@dataclass(frozen=True, eq=False)
class Epigraph:
    """Variable `k`, the model's column `first + k`, lies above row `k` of `mixing` times the
    units' values. The variables' sum under `masses` is the mean."""

    planes: ScenarioPlanes
    mixing: Sparse
    masses: Array
    first: int

    @classmethod
    def grouped(cls, planes: ScenarioPlanes, weights: Array, x: Array, first: int) -> "Epigraph":
        """Scenarios that cost alike at `x` share their variables."""
        units, count = len(planes.layer.starts), len(weights)
        groups = int(np.clip(_VARIABLES // units, 1, count))
        group = planes.each(x).argsort(kind="stable").argsort() * groups // count
        masses = np.bincount(group, weights)
        means = sp.csr_array((weights / masses[group], (group, np.arange(count))))
        mixing = sp.kron(sp.eye_array(units), means, format="csr")
        return cls(planes, mixing, np.tile(masses, units), first)

    def cuts_at(self, points: Array) -> tuple[Sparse, Array]:
        """Distinct rows `matrix @ [x, v] >= lower` that make each variable exact at `points`."""
        slopes, sides = zip(*(self.planes.tangents(x, self.mixing) for x in points), strict=True)
        variables = np.tile(np.arange(len(self.masses)), len(points))
        table = np.column_stack([variables, np.concatenate(sides), np.vstack(slopes)])
        table = np.array(list({row.tobytes(): row for row in table}.values()))
        return self._rows(table[:, 2:], table[:, 0].astype(int)), table[:, 1]

    def broken(self, solution: Array) -> tuple[Sparse, Array, float]:
        """The cuts that a model's `solution` breaks, and by how much its output is too low."""
        x = solution[: self.planes.layer.decision.shape[1]]
        slopes, sides = self.planes.tangents(x, self.mixing)
        short = sides + slopes @ x - solution[self.first :][: len(sides)]
        chosen = np.flatnonzero(short > MARGINAL * (abs(slopes) @ abs(x) + abs(sides)))
        rows = self._rows(slopes[chosen], chosen)
        return rows, sides[chosen], float(self.masses[chosen] @ short[chosen])

    def _rows(self, slopes: Array, variables: Array) -> Sparse:
        rows, columns = np.nonzero(np.column_stack([slopes, np.ones(len(slopes))]))
        own = columns == slopes.shape[1]
        data = np.where(own, 1.0, -slopes[rows, np.where(own, 0, columns)])
        columns[own] = self.first + variables
        ends = np.searchsorted(rows, np.arange(len(slopes) + 1))
        return sp.csr_array((data, columns, ends), (len(slopes), self.first + len(self.masses)))


def written_out(planes: ScenarioPlanes, first: int) -> tuple[Sparse, Array]:
    """Every plane in every scenario, under a variable for each unit and scenario."""
    count, units = len(planes.scenarios), planes.layer.units
    plane, scenario = np.divmod(np.arange(len(units) * count), count)
    slopes = planes.slopes(plane, scenario)
    start = first - slopes.shape[1]
    ones = np.ones(len(plane)), start + units[plane] * count + scenario, np.arange(len(plane) + 1)
    variables = sp.csr_array(ones, (len(plane), start + len(planes.layer.starts) * count))
    return sp.hstack([-slopes, variables], format="csr"), planes.offsets.ravel()
