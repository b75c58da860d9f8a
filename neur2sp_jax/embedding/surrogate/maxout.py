"""Maxout units over the recourse problem's right-hand sides: a sum of maxima of cuts.

Any feasible duals of an LP give a cut below its value, as a function of its right-hand sides
`h - T x` and its bounds. So one unit, the maximum of many such cuts, follows one independent part
of the recourse. Where `T` is random the right-hand sides hold products of the scenario and the
decision, which a ReLU neuron over `x` cannot form.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, Sparse, entry_rows

BLOCK_VALUES = 1 << 20
"""How many cuts times scenarios are held at a time."""

_DENSE_FROM = (0.08, 0.4, 0.08)  # `decision` mostly meets one vector, so memory limits its speed.


@dataclass(frozen=True, eq=False)
class Maxout:
    """Cut `k` is `constant[k] + decision[k] @ x + scenario[k] @ s + product[k] @ p`.

    Unit `g` is the maximum of the cuts from `starts[g]` to the next start. For each row
    `(m, j, i)` of `places`, `p[m]` gains that row's `factors` times `x[j] * s[i]`.
    """

    constant: Array
    decision: Sparse
    scenario: Sparse
    product: Sparse
    places: Array
    factors: Array
    starts: Array

    def __post_init__(self) -> None:
        count, widths = len(self.constant), [part.shape[1] for part in self._parts]
        sizes = np.diff(self.starts, append=count)
        if (
            any(part.shape[0] != count for part in self._parts)
            or self.places.shape != (len(self.factors), 3)
            or not (len(sizes) and self.starts[0] == 0 and (sizes > 0).all())
            or ((self.places < 0) | (self.places >= widths)).any()
        ):
            raise ValueError("the maxout layer's arrays do not fit together")

    @property
    def _parts(self) -> tuple[Sparse, Sparse, Sparse]:
        return self.product, self.decision, self.scenario

    @cached_property
    def quick(self) -> tuple[Array | Sparse, ...]:
        """`product`, `decision` and `scenario`, each dense where that multiplies faster."""
        pairs = zip(self._parts, _DENSE_FROM, strict=True)
        return tuple(p.toarray() if p.nnz > share * np.prod(p.shape) else p for p, share in pairs)

    @cached_property
    def units(self) -> Array:
        """The unit of each cut."""
        return np.searchsorted(self.starts, np.arange(len(self.constant)), side="right") - 1

    def products(self, decisions: Array, scenarios: Array) -> Array:
        """`p`, `(m, B)`, for `(B, d)` scenarios and one decision or `(B, n)`."""
        terms = self.factors * decisions[..., self.places[:, 1]] * scenarios[:, self.places[:, 2]]
        return self.summing @ terms.T

    @cached_property
    def summing(self) -> Sparse:
        """The matrix that adds each product's terms up."""
        count = len(self.factors)
        entries = np.ones(count), (self.places[:, 0], np.arange(count))
        return sp.csr_array(entries, (self.product.shape[1], count))

    def __call__(self, x: Array, scenarios: Array) -> Array:
        """The units' sum for `x` `(..., n)` and scenarios `(..., d)`, broadcast together."""
        shape = np.broadcast_shapes(x.shape[:-1], scenarios.shape[:-1])
        wide = (np.broadcast_to(a, (*shape, a.shape[-1])) for a in (x, scenarios))
        pairs = [a.reshape(-1, a.shape[-1]) for a in wide]
        tops = map(self.maxima, self._in_blocks(*pairs))
        return np.concatenate([np.zeros(0), *(top.sum(axis=0) for top in tops)]).reshape(shape)

    def table(self, decisions: Array, scenarios: Array) -> Array:
        """The units' sum for every decision in every scenario, `(N, S)`."""
        blocks = (ScenarioMaxout(self, scenarios[part]) for part in self._blocks(len(scenarios)))
        parts = [np.reshape([p.each(x) for x in decisions], (-1, len(p.scenarios))) for p in blocks]
        return np.hstack(parts)

    def subgradients(self, decisions: Array, scenarios: Array) -> tuple[Array, Array]:
        """The sum's gradients in the decision and in the scenario, for each pair of rows."""
        active = np.hstack([self.active(v) for v in self._in_blocks(decisions, scenarios)]).T
        ends = np.arange(len(active) + 1) * active.shape[1]
        entries = np.ones(active.size), active.ravel(), ends
        chosen = sp.csr_array(entries, (len(active), len(self.constant)))
        by_decision, by_scenario = ((chosen @ part).toarray() for part in self._parts[1:])
        prices = self.factors * (chosen @ self.product).toarray()[:, self.places[:, 0]]
        columns, values = self.places[:, 1], self.places[:, 2]
        np.add.at(by_decision.T, columns, (prices * scenarios[:, values]).T)
        np.add.at(by_scenario.T, values, (prices * decisions[:, columns]).T)
        return by_decision, by_scenario

    def maxima(self, values: Array) -> Array:
        """Each unit's value, `(G, B)`, from all cuts' `(K, B)` values."""
        if len(self.starts) ** 2 < len(values):  # Few long runs, on which `reduceat` is slow.
            return np.array([part.max(axis=0) for part in np.split(values, self.starts[1:])])
        return np.maximum.reduceat(values, self.starts)

    def active(self, values: Array) -> Array:
        """The highest cut of each unit, `(G, B)`, from all cuts' `(K, B)` values."""
        if len(self.starts) ** 2 < len(values):
            parts = np.split(values, self.starts[1:])
            return self.starts[:, None] + np.array([part.argmax(axis=0) for part in parts])
        highest = values >= self.maxima(values)[self.units]
        return np.maximum.reduceat(highest * np.arange(len(values))[:, None], self.starts)

    def _in_blocks(self, decisions: Array, scenarios: Array) -> Iterator[Array]:
        product, decision, scenario = self.quick
        for part in self._blocks(len(decisions)):
            x, s = decisions[part], scenarios[part]
            values = decision @ x.T + scenario @ s.T + self.constant[:, None]
            yield values + product @ self.products(x, s) if len(self.factors) else values

    def _blocks(self, count: int) -> list[slice]:
        step = max(1, BLOCK_VALUES // len(self.constant))
        return [slice(start, start + step) for start in range(0, count, step)]


@dataclass(frozen=True, eq=False)
class ScenarioMaxout:
    """A maxout layer in some `scenarios`, `(S, d)`, where each cut is affine in `x`."""

    layer: Maxout
    scenarios: Array

    @cached_property
    def offsets(self) -> Array:
        """Each cut's value at `x = 0` in each scenario, `(K, S)`."""
        return self.layer.quick[2] @ self.scenarios.T + self.layer.constant[:, None]

    def values(self, x: Array) -> Array:
        """Each cut's value in each scenario, `(K, S)`."""
        product, decision, _ = self.layer.quick
        values = self.offsets + (decision @ x)[:, None]
        if len(self.layer.factors):
            values += product @ self.layer.products(x, self.scenarios)
        return values

    def each(self, x: Array) -> Array:
        """The units' sum in each scenario."""
        return self.layer.maxima(self.values(x)).sum(axis=0)

    def gradients(self, cuts: Array, scenarios: Array) -> Sparse:
        """The gradient in `x` of each of `cuts`, in the scenario at the same place."""
        layer = self.layer
        gradients = layer.decision[cuts]
        if not len(layer.factors):
            return gradients
        terms = layer.product[cuts] @ layer.summing
        places = layer.places[terms.indices]
        values = self.scenarios[scenarios[entry_rows(terms)], places[:, 2]]
        entries = terms.data * (layer.factors[terms.indices] * values), places[:, 1], terms.indptr
        return gradients + sp.csr_array(entries, gradients.shape)

    def cuts_at(self, x: Array, mixing: Sparse) -> tuple[Array, Array]:
        """Subgradients and intercepts at `x` of `mixing` times the units' values, `(G, S)` flat."""
        layer = self.layer
        cuts = layer.active(self.values(x)).ravel()
        scenarios = np.arange(len(cuts)) % len(self.scenarios)
        entries = mixing.data, cuts[mixing.indices], mixing.indptr
        chosen = sp.csr_array(entries, (mixing.shape[0], len(layer.constant)))
        gradients = _dense(chosen @ layer.quick[1])
        if len(layer.factors):
            product, column, value = layer.places.T
            prices = _dense(layer.quick[0][cuts])[:, product] * layer.factors
            np.add.at(
                gradients.T, column, (mixing @ (prices * self.scenarios[:, value][scenarios])).T
            )
        return gradients, mixing @ self.offsets[cuts, scenarios]


def _dense(matrix: Array | Sparse) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
