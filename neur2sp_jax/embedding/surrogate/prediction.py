"""What a network predicts for one scenario set, under an attitude to risk."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.surrogate.maxout import BLOCK_VALUES, ScenarioMaxout
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.problem import NEUTRAL, CVaR

if TYPE_CHECKING:
    from neur2sp_jax.problem import ScenarioSet

SCREENING_CONTEXTS = 256
"""Enough to rank many decisions roughly, before the best few are rated on every context."""

_MANY_CONTEXTS = 4096
_CACHED_VALUES = 1 << 17  # So many numbers stay in a processor's cache between two passes.


@dataclass(frozen=True, eq=False)
class Predictor:
    """The recourse cost, in minimising form, over `contexts` with probabilities `weights`."""

    network: Network
    contexts: Array
    weights: Array
    risk: CVaR = NEUTRAL

    def __post_init__(self) -> None:
        if self.network.pooling == "set" and not self.risk.neutral:
            raise InputError(
                "This surrogate turns a scenario set into one expected cost (the recipe 'paper'), "
                "so it has no cost for each scenario and cannot give a CVaR. Fit one with "
                "`recipe='fast'`, or solve without a surrogate, with `improve` or `certify`."
            )

    @classmethod
    def of(cls, network: Network, scenarios: "ScenarioSet", risk: CVaR = NEUTRAL) -> "Predictor":
        """With the contexts of `scenarios`."""
        return cls(network, *network.contexts(scenarios), risk)

    @cached_property
    def offsets(self) -> list[Array]:
        """What the contexts add to each layer, `(k, width)`."""
        encoded = self.network.parted(self.contexts)[1]
        return [encoded @ layer.context + layer.bias for layer in self.network.layers]

    @cached_property
    def maxout(self) -> ScenarioMaxout | None:
        """The maxout units, if any, in these contexts."""
        layer = self.network.maxout
        return ScenarioMaxout(layer, self.network.parted(self.contexts)[2]) if layer else None

    @property
    def affordable(self) -> int:
        """How many contexts it can be optimised over, where maxout units are held for each."""
        layer = self.network.maxout
        return max(16, BLOCK_VALUES // len(layer.constant)) if layer else len(self.weights)

    def each(self, x: Array) -> Array:
        """The cost of one decision in each context."""
        return self.table(x[None])[0]

    def table(self, points: Array, rough: bool = False) -> Array:
        """The cost of each of `points` in each context, `(N, k)`.

        If `rough`, maxout units get the change from the first point in single precision, which is
        twice as quick and still good enough to rank by.
        """
        layers, costs = self.network.layers, np.empty((len(points), len(self.weights)))
        for part in _blocks(len(points), max(offset.size for offset in self.offsets)):
            z = np.zeros((1, 1, 0))
            for layer, offset in zip(layers, self.offsets, strict=True):
                z = offset + (z @ layer.hidden + (points[part] @ layer.decision)[:, None])
                if layer is not layers[-1]:
                    np.maximum(z, 0, out=z)
            costs[part] = z[..., 0]
        if self.maxout is None or not len(points):
            return costs
        if len(self.weights) > self.affordable:
            return costs + self.maxout.layer.table(points, self.maxout.scenarios)
        starts, offsets = self.maxout.layer.starts, self._cut_offsets
        if rough:
            offsets = self.cut_values(points[0])
            tops = np.maximum.reduceat(offsets, starts, 1)
            offsets -= np.repeat(tops, np.diff(starts, append=offsets.shape[1]), 1)
            costs, points = costs + tops.sum(axis=1), points - points[0]
            offsets = offsets.astype(np.float32)
        for part, values in self._in_blocks(points, offsets):
            costs[part] += np.maximum.reduceat(values, starts, 2).sum(axis=2)
        return costs

    def cut_values(self, x: Array) -> Array:
        """The value of each maxout cut in each context, `(k, K)`."""
        return next(self._in_blocks(x[None], self._cut_offsets))[1][0]

    def _in_blocks(self, points: Array, offsets: Array) -> Iterator[tuple[slice, Array]]:
        """Blocks of `points`, with their cuts' values, `(B, k, K)`, as precise as the `offsets`."""
        assert self.maxout is not None
        layer, scenarios, kind = self.maxout.layer, self.maxout.scenarios, offsets.dtype
        product, decision = layer.quick[0].astype(kind, copy=False), layer.quick[1]
        levels = np.ascontiguousarray((decision @ points.T).T, kind)
        for part in _blocks(len(points), offsets.size + len(scenarios) * len(layer.factors)):
            values = offsets + levels[part, None]
            if len(layer.factors):
                pairs = points[part].repeat(len(scenarios), 0), np.tile(scenarios, (len(values), 1))
                values += (layer.products(*pairs).T.astype(kind) @ product.T).reshape(values.shape)
            yield part, values

    @cached_property
    def _cut_offsets(self) -> Array:
        """A unit's cuts lie side by side here, which makes their maximum several times quicker."""
        assert self.maxout is not None
        layer = self.maxout.layer
        return np.ascontiguousarray(self.maxout.scenarios @ layer.quick[2].T + layer.constant)

    def value(self, x: Array, rough: bool = False) -> Array:
        """The cost under `risk` at `x`, `(..., n)`. `rough` is as in `table`."""
        if self.risk.neutral and len(self.weights) > _MANY_CONTEXTS:  # It needs less memory.
            return self.network.expected(x, self.contexts, self.weights)
        costs = self.table(np.reshape(x, (-1, self.network.decision_size)), rough)
        return self.risk.value(costs, self.weights).reshape(np.shape(x)[:-1])

    def risk_weights(self, x: Array) -> Array:
        """The weights under which the mean at `x` is `value(x)`, and elsewhere at most that."""
        return self.risk.weights(self.each(x), self.weights)

    def cut_at(self, x: Array) -> tuple[Array, float]:
        """For a one-hidden-layer ICNN: a subgradient of `value` at `x`, and its intercept."""
        layer, last = self.network.layers
        costs = self.each(x)
        weights = self.risk.weights(costs, self.weights)
        active = np.einsum("s,sh->h", weights, self.offsets[0] > -(x @ layer.decision))
        gradient = layer.decision @ (active * last.hidden[:, 0]) + last.decision[:, 0]
        if self.maxout:
            mixing = sp.csr_array(np.tile(weights, len(self.maxout.layer.starts))[None])
            gradient = gradient + self.maxout.cuts_at(x, mixing)[0][0]
        return gradient, float(weights @ costs - gradient @ x)

    def thinned(self, x: Array, count: int = SCREENING_CONTEXTS) -> "Predictor":
        """A cheap stand-in: at most `count` contexts, spread over the quantiles of `x`'s cost.

        They lie closest where the measure has most weight, and each stands for its stratum.
        """
        if len(self.weights) <= count:
            return self
        costs = self.each(x)
        order = np.argsort(costs, kind="stable")
        density = (self.weights + self.risk.weights(costs, self.weights))[order] / 2
        strata = (count * (np.cumsum(density) - density / 2)).astype(int)
        _, starts, sizes = np.unique(strata, return_index=True, return_counts=True)
        weights = np.add.reduceat(self.weights[order], starts)
        return replace(self, contexts=self.contexts[order[starts + sizes // 2]], weights=weights)


def _blocks(count: int, values_each: int) -> Iterator[slice]:
    step = max(1, _CACHED_VALUES // values_each)
    return (slice(start, start + step) for start in range(0, count, step))
