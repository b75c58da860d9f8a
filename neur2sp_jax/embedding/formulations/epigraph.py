"""The mean of maxout units over scenarios, held from below by cuts.

Written out, each cut takes a row in each scenario. Where that is too many, one variable stands
for a unit in a group of scenarios, and gets the rows that touch it at chosen decisions.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax._base.tolerances import MARGINAL
from neur2sp_jax.embedding.surrogate.maxout import ScenarioMaxout

_VARIABLES = 50  # More need fewer rounds of cuts, but each round adds a row for every one.
_VARIABLES_A_PIECE = 8


@dataclass(frozen=True, eq=False)
class Epigraph:
    """Variable `k`, the model's column `first + k`, lies above row `k` of `mixing` times the
    units' values. The variables' sum under `masses` is the mean."""

    maxout: ScenarioMaxout
    mixing: Sparse
    masses: Array
    first: int

    @classmethod
    def grouped(
        cls, maxout: ScenarioMaxout, weights: Array, x: Array, first: int, pieces: int
    ) -> "Epigraph":
        """Scenarios that cost alike at `x` share their variables. Few `pieces` give fewer."""
        units, count = len(maxout.layer.starts), len(weights)
        groups = int(np.clip(min(_VARIABLES, _VARIABLES_A_PIECE * pieces) // units, 1, count))
        group = maxout.each(x).argsort(kind="stable").argsort() * groups // count
        masses = np.bincount(group, weights)
        means = sp.csr_array((weights / masses[group], (group, np.arange(count))))
        mixing = sp.kron(sp.eye_array(units), means, format="csr")
        return cls(maxout, mixing, np.tile(masses, units), first)

    def cuts_at(self, points: Array) -> tuple[Sparse, Array]:
        """Distinct rows `matrix @ [x, v] >= lower` that make each variable exact at `points`."""
        gradients, rhs = zip(*(self.maxout.cuts_at(x, self.mixing) for x in points), strict=True)
        variables = np.tile(np.arange(len(self.masses)), len(points))
        table = np.column_stack([variables, np.concatenate(rhs), np.vstack(gradients)])
        table = np.array(list({row.tobytes(): row for row in table}.values()))
        return self._rows(table[:, 2:], table[:, 0].astype(int)), table[:, 1]

    def broken(self, solution: Array) -> tuple[Sparse, Array, float]:
        """The cuts that a model's `solution` breaks, and by how much its output is too low."""
        x = solution[: self.maxout.layer.decision.shape[1]]
        gradients, rhs = self.maxout.cuts_at(x, self.mixing)
        short = rhs + gradients @ x - solution[self.first :][: len(rhs)]
        chosen = np.flatnonzero(short > MARGINAL * (abs(gradients) @ abs(x) + abs(rhs)))
        rows = self._rows(gradients[chosen], chosen)
        return rows, rhs[chosen], float(self.masses[chosen] @ short[chosen])

    def _rows(self, gradients: Array, variables: Array) -> Sparse:
        rows, columns = np.nonzero(np.column_stack([gradients, np.ones(len(gradients))]))
        own = columns == gradients.shape[1]
        data = np.where(own, 1.0, -gradients[rows, np.where(own, 0, columns)])
        columns[own] = self.first + variables
        ends = np.searchsorted(rows, np.arange(len(gradients) + 1))
        return sp.csr_array((data, columns, ends), (len(gradients), self.first + len(self.masses)))


def written_out(maxout: ScenarioMaxout, first: int) -> tuple[Sparse, Array]:
    """Every cut in every scenario, under a variable for each unit and scenario."""
    count, units = len(maxout.scenarios), maxout.layer.units
    cut, scenario = np.divmod(np.arange(len(units) * count), count)
    gradients = maxout.gradients(cut, scenario)
    start = first - gradients.shape[1]
    ones = np.ones(len(cut)), start + units[cut] * count + scenario, np.arange(len(cut) + 1)
    variables = sp.csr_array(ones, (len(cut), start + len(maxout.layer.starts) * count))
    return sp.hstack([-gradients, variables], format="csr"), maxout.offsets.ravel()
