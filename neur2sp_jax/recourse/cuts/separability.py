"""A recourse that falls apart into independent parts gets a cut for each.

One cut on their sum would have to learn every combination of the parts' pieces.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax.problem import Recourse
from neur2sp_jax.problem.cuts import Cuts
from neur2sp_jax.problem.hessians import blocks
from neur2sp_jax.recourse.cuts.relaxation import Relaxation, RightHandSides, weighted_limits

_MOST_ESTIMATES, _MOST_GROUPS = 1500, 25
_LARGEST_SHARE = 0.7  # Beside a larger part the others matter less than having many groups.
_MOST_ENTRIES = 4_000_000  # Of one pass. Beyond it, parts are joined.


@dataclass(frozen=True, eq=False)
class Components:
    """The part of each row and column, and the scenarios' shares in `(groups, S)` means.

    Its cuts are for each group's mean cost in each part, and `mass` gives their weights.
    """

    count: int
    of_row: Array
    of_column: Array
    means: Sparse
    mass: Array

    @classmethod
    def of(cls, recourse: Recourse, probabilities: Array) -> "Components | None":
        """The parts of an LP, if the decision acts on several. The others join the first."""
        if recourse.quadratic:
            return None
        matrix, (rows, decisions) = recourse.matrix, recourse.technology.shape
        labels = blocks(sp.block_array([[None, matrix], [matrix.T, None]], format="csr"))
        acting = (np.diff(recourse.technology.indptr) > 0) & (np.diff(matrix.indptr) > 0)
        linked = np.unique(labels[:rows][acting])
        count = min(len(linked), _MOST_ESTIMATES, _MOST_ENTRIES // decisions)
        sizes = np.bincount(labels)[linked]
        if count < 2 or sizes.max() > _LARGEST_SHARE * sizes.sum():
            return None
        numbers = np.zeros(labels.max() + 1, int)
        numbers[linked] = np.arange(len(linked)) % count
        size, room = len(probabilities), min(_MOST_ESTIMATES, _MOST_ENTRIES // decisions) // count
        groups = np.arange(size) * min(size, room, _MOST_GROUPS) // size
        mass, means = group_means(groups, probabilities)
        part = numbers[labels]
        return cls(count, part[:rows], part[rows:], means, np.repeat(mass, count))

    def among(self, scenarios: slice) -> "Components":
        """For some of the scenarios. The cuts of all such blocks add up."""
        return replace(self, means=self.means[:, scenarios])

    def cuts(
        self,
        relaxation: Relaxation,
        point: RightHandSides,
        duals: Array,
        solutions: Array | None,
        known: Array,
    ) -> tuple[Array, Sparse]:
        """Levels and gradients from these duals. A group that is not all `known` has no level."""
        of_bound, groups = np.tile(self.of_column, 2), self.means.shape[0]
        owners = self.of_row[relaxation.rows], of_bound, of_bound[relaxation.vubs.places]
        levels, gradients = np.zeros((groups, self.count)), []
        terms = relaxation.terms(point, duals, solutions)
        for (weights, limits, stack), parts in zip(terms, owners, strict=True):
            np.subtract.at(levels.T, parts, (self.means @ weighted_limits(weights, limits)).T)
            if stack is not None:
                entries = self.means @ (stack.data * weights[:, stack.rows])
                group, entry = entries.nonzero()
                places = group * self.count + parts[stack.rows[entry]], stack.columns[entry]
                shape = levels.size, stack.shape[1]
                gradients.append(sp.csr_array((-entries[group, entry], places), shape))
        levels[self.means @ ~known > 0] = -np.inf
        return levels.ravel(), gradients[0] + gradients[1]


def group_means(groups: Array, probabilities: Array) -> tuple[Array, Sparse]:
    """Each group's probability, and the `(groups, S)` matrix that averages within each."""
    mass = np.bincount(groups, probabilities)
    shares = probabilities / np.where(mass > 0, mass, 1)[groups]
    means = sp.csr_array((shares, (groups, np.arange(len(groups)))))
    means.eliminate_zeros()
    return mass, means


def summed(shares: list[tuple[Array, Sparse]]) -> Cuts:
    """The cuts of all scenarios, from their blocks' shares."""
    levels, gradients = zip(*shares, strict=True)
    return Cuts(np.sum(levels, axis=0), sum(gradients[1:], gradients[0]).toarray())
