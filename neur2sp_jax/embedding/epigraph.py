"""The mean of maxout units over scenarios, held from below by cuts.

Written out, each plane takes a row in each scenario. Where that is too many, one variable stands
for a unit in a group of scenarios, and gets the rows that touch it at chosen decisions.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.arrays import Array, Sparse
from neur2sp_jax.embedding.maxout import ScenarioPlanes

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

    def cuts(self, x: Array) -> tuple[Sparse, Array]:
        """Rows `matrix @ [x, v] >= lower`, one for each variable, that are exact at `x`."""
        slopes, intercepts = self.planes.tangents(x, self.mixing)
        count = len(intercepts)
        return _rows(slopes, np.arange(count), self.first, count), intercepts

    def cuts_at(self, points: Array) -> tuple[Sparse, Array]:
        """The distinct `cuts` at several decisions."""
        matrices, sides = zip(*map(self.cuts, points), strict=True)
        matrix, lower = sp.vstack(matrices, format="csr"), np.concatenate(sides)
        keys = np.column_stack([lower, matrix @ np.random.default_rng(0).random(matrix.shape[1])])
        kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        return matrix[kept], lower[kept]

    def broken(self, solution: Array) -> tuple[Sparse, Array, float]:
        """The cuts that a model's `solution` breaks, and by how much its output is too low."""
        matrix, lower = self.cuts(solution[: self.planes.layer.decision.shape[1]])
        values = solution[: matrix.shape[1]]
        short = lower - matrix @ values
        chosen = short > 1e-7 * (abs(matrix) @ abs(values) + abs(lower))
        return matrix[chosen], lower[chosen], float(self.masses[chosen] @ short[chosen])


def written_out(planes: ScenarioPlanes, first: int) -> tuple[Sparse, Array]:
    """Every plane in every scenario, under a variable for each unit and scenario."""
    count, units = len(planes.scenarios), planes.layer.units
    plane, scenario = np.divmod(np.arange(len(units) * count), count)
    variables = len(planes.layer.starts) * count
    rows = _rows(planes.slopes(plane, scenario), units[plane] * count + scenario, first, variables)
    return rows, planes.offsets.ravel()


def _rows(slopes: Sparse, variables: Array, first: int, count: int) -> Sparse:
    rows, inputs = slopes.shape
    ones = (np.ones(rows), first - inputs + variables, np.arange(rows + 1))
    return sp.hstack([-slopes, sp.csr_array(ones, (rows, first - inputs + count))], format="csr")
