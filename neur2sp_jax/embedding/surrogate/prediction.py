"""What a network predicts for one scenario set, under an attitude to risk."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.embedding.surrogate.maxout import BLOCK_VALUES, ScenarioMaxout
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet

SCREENING_CONTEXTS = 256
"""Enough to rank many decisions roughly, before the best few are rated on every context."""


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
    def of(cls, network: Network, scenarios: ScenarioSet, risk: CVaR = NEUTRAL) -> "Predictor":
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
        z = np.zeros(0)
        for layer, offset in zip(self.network.layers, self.offsets, strict=True):
            z = offset + (z @ layer.hidden + x @ layer.decision)
            if layer is not self.network.layers[-1]:
                np.maximum(z, 0, out=z)
        if self.maxout is None:
            return z[:, 0]
        if len(self.weights) <= self.affordable:
            return z[:, 0] + self.maxout.each(x)
        return z[:, 0] + self.maxout.layer.table(x[None], self.maxout.scenarios)[0]

    def value(self, x: Array) -> Array:
        """The cost under `risk` at `x`, `(..., n)`."""
        if self.risk.neutral and not (self.maxout and len(self.weights) <= self.affordable):
            return self.network.expected(x, self.contexts, self.weights)
        points = np.reshape(x, (-1, self.network.decision_size))
        values = [self.risk.value(self.each(point), self.weights) for point in points]
        return np.reshape(values, np.shape(x)[:-1])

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
