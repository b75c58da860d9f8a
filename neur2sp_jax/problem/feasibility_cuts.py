"""Feasibility cuts: what one infeasible recourse problem proves about every scenario.

Row multipliers `p` combine the rows into `p'T x + p'W y >= p'rhs`, and the bounds on `y` limit
`p'W y`. What is left is a row in `x` alone. It holds for any `p`, and so in any scenario that
leaves `p'W` as it is. The search applies the same multipliers to its own scenarios, in
`farkas`. Here the cut stays a function of the scenario, so that a surrogate can keep it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse
from neur2sp_jax.problem import ScenarioSet

_VIOLATED = 1e-6  # Of the sizes of a row's terms, as a solver may leave it.
_DIGITS = 9  # Scaled cuts that agree to so many decimals are one cut.
_PIVOTS = 32  # Rows that may remove others. The first few remove nearly all that can go.


@dataclass(frozen=True, eq=False)
class FeasibilityCuts:
    """`C` conditions that a decision `x` must meet to have a recourse in a scenario `s`.

    Cut `c` is `decision[c] @ x + products <= constant[c] + scenario[c] @ s`. Where `T` is random,
    each row `(c, j, k)` of `places` adds its entry of `products` times `x[j] * s[k]` on the left.
    """

    decision: Array
    scenario: Array
    constant: Array
    places: Array
    products: Array

    @classmethod
    def empty(cls, variables: int, values: int) -> "FeasibilityCuts":
        """No cuts, for so many first-stage variables and random values."""
        none = np.zeros(0)
        shapes = np.zeros((0, variables)), np.zeros((0, values))
        return cls(*shapes, none, np.zeros((0, 3), int), none)

    @property
    def count(self) -> int:
        """The number of cuts."""
        return len(self.constant)

    def take(self, chosen: Array) -> "FeasibilityCuts":
        """The cuts with these distinct numbers."""
        renumbered = np.full(self.count, -1)
        renumbered[chosen] = np.arange(len(chosen))
        places = np.column_stack([renumbered[self.places[:, 0]], self.places[:, 1:]])
        kept = places[:, 0] >= 0
        affine = self.decision[chosen], self.scenario[chosen], self.constant[chosen]
        return FeasibilityCuts(*affine, places[kept], self.products[kept])

    def excess(self, x: Array, values: Array) -> Array:
        """`(C, S)`: how far `x` breaks each cut in each of `values`, relative to its terms."""
        gradients = -self.scenario
        cut, column, value = self.places.T
        np.add.at(gradients, (cut, value), self.products * x[column])
        amount = (self.decision @ x - self.constant)[:, None] + gradients @ values.T
        size = (
            abs(self.decision) @ abs(x) + abs(self.constant) + abs(gradients) @ abs(values).max(0)
        )
        return amount / np.where(size > 0, size, 1.0)[:, None]

    def admits(self, decisions: Array, scenarios: ScenarioSet) -> Array:
        """Which of `decisions`, `(K, n)`, meet every cut in every scenario."""
        worst = [self.excess(x, scenarios.values).max(initial=0) for x in decisions]
        return np.array(worst, float) <= _VIOLATED

    def violated(self, x: Array, scenarios: ScenarioSet, most: int) -> tuple[Sparse, Array]:
        """The rows `matrix @ x <= upper` that `x` breaks most, at most one for each cut."""
        excess = self.excess(x, scenarios.values)
        worst = excess.max(axis=1)
        chosen = np.argsort(-worst, kind="stable")[: min(most, (worst > _VIOLATED).sum())]
        return self.take(chosen)._at(scenarios.values[excess[chosen].argmax(axis=1)])

    def rows(self, scenarios: ScenarioSet, lower: Array | None = None) -> tuple[Sparse, Array]:
        """`matrix @ x <= upper`, which holds exactly when every cut does in every scenario.

        A cut needs one row, or with random `T` one for each distinct set of its coefficients.
        Given `lower` bounds on `x`, rows that another implies for non-negative `x` are left out.
        """
        values, varies = scenarios.values, np.isin(np.arange(self.count), self.places[:, 0])
        fixed = self.take(np.flatnonzero(~varies))
        parts = [fixed._at(values[(fixed.scenario @ values.T).argmin(axis=1)])]
        for number in np.flatnonzero(varies):
            cut = self.take(np.array([number]))
            upper = cut.constant[0] + values @ cut.scenario[0]
            order = np.argsort(upper, kind="stable")
            inputs = values[order][:, cut.places[:, 2]]
            kept = order[np.unique(inputs, axis=0, return_index=True)[1]]
            shape = values.shape[1], cut.decision.shape[1]
            effect = sp.csr_array((cut.products, (cut.places[:, 2], cut.places[:, 1])), shape)
            matrix, columns = cut.decision + values[kept] @ effect, np.unique(cut.places[:, 1])
            needed = np.arange(len(kept))
            if lower is not None and (lower[columns] >= 0).all():
                needed = _undominated(np.column_stack([matrix[:, columns], -upper[kept]]))
            parts.append((sp.csr_array(matrix[needed]), upper[kept][needed]))
        matrices, uppers = zip(*parts, strict=True)
        return sp.vstack(matrices, format="csr"), np.concatenate(uppers)

    def thinned(self, decisions: Array, scenarios: Array, most: int) -> "FeasibilityCuts":
        """At most `most` cuts: a greedy cover of the pairs, then those that exclude most pairs."""
        if self.count <= most:
            return self
        pairs = zip(decisions, scenarios, strict=True)
        excludes = np.array([self.excess(x, s[None])[:, 0] > _VIOLATED for x, s in pairs])
        excludes = excludes.reshape(-1, self.count)
        merit, left = excludes.sum(axis=0), excludes
        for turn in range(most):
            if not left.any():
                break
            best = left.sum(axis=0).argmax()
            merit[best], left = len(excludes) + most - turn, left[~left[:, best]]
        return self.take(np.sort(np.argsort(-merit, kind="stable")[:most]))

    def _at(self, values: Array) -> tuple[Sparse, Array]:
        """Cut `c` in the scenario `values[c]`."""
        matrix = self.decision.copy()
        cut, column, value = self.places.T
        np.add.at(matrix, (cut, column), self.products * values[cut, value])
        return sp.csr_array(matrix), self.constant + (self.scenario * values).sum(axis=1)


def merge(parts: Sequence[FeasibilityCuts]) -> FeasibilityCuts:
    """The distinct cuts of one or more collections, in their order."""
    starts = np.cumsum([0, *(part.count for part in parts)])
    joined = FeasibilityCuts(
        np.vstack([part.decision for part in parts]),
        np.vstack([part.scenario for part in parts]),
        np.concatenate([part.constant for part in parts]),
        np.vstack([part.places + np.array([starts[i], 0, 0]) for i, part in enumerate(parts)]),
        np.concatenate([part.products for part in parts]),
    )
    cut, column, value = joined.places.T
    distinct, place = np.unique(column * joined.scenario.shape[1] + value, return_inverse=True)
    products = np.zeros((joined.count, len(distinct)))
    np.add.at(products, (cut, place), joined.products)
    table = np.column_stack([joined.decision, joined.scenario, joined.constant, products])
    mantissas, exponents = np.frexp(table)
    keys = np.hstack([mantissas.round(_DIGITS) + 0.0, exponents])
    return joined.take(np.sort(np.unique(keys, axis=0, return_index=True)[1]))


def _undominated(table: Array) -> Array:
    """The rows left once each of the largest has removed those that it is nowhere below."""
    left = np.argsort(-table.argsort(axis=0).argsort(axis=0).sum(axis=1), kind="stable")
    for place in range(_PIVOTS):
        if place >= len(left):
            break
        implied = (table[left] <= table[left[place]]).all(axis=1)
        left = left[~implied | (np.arange(len(left)) <= place)]
    return left
