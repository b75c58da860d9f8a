"""Fits the network to labels, whose targets it makes anew from its own last version."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import TrainingError
from neur2sp_jax.cost_to_go.cutting_planes import CostToGo
from neur2sp_jax.cost_to_go.periods import Periods
from neur2sp_jax.cost_to_go.simulation import StateLabels
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.learning.model.cost_to_go import Features, Units
from neur2sp_jax.learning.sweep import cost_to_go as sweep

_SWEEP_BLOCKS, _ROUND_BLOCKS, _MOST_BACKUPS = 80, 40, 60
_SWEEP_RATES, _FIRST_RATES, _LAST_RATES = np.array([[5e-2, 2e-3], [8e-3, 1e-3], [1.2e-3, 3e-4]])
_DECAYS = (1e-7, 3.0)  # Levels, such as the month, get the least: a season's effect builds slowly.
_FAR_WEIGHT = 0.2
_DUALS_MEMORY = 12  # A cut's dual is a little off, which adds up over more periods than this.
_MOST_DIRECTIONS = 4  # A pair shows one direction, so its change counts for up to so many.
_CAUTION = 0.7  # At 1 that is right on average, and at the edge of stability.


@dataclass(frozen=True, eq=False)
class Estimate:
    """One member of a sweep, and the units in which it works."""

    members: sweep.Population
    units: Units


@dataclass(frozen=True, eq=False)
class BellmanRegression:
    """The labels of the last rounds, repeated to one fixed number so that one compilation serves.

    Attributes:
        disposable: The states in which the cost must fall.
        real: Which labels are not such repeats.
        usable: Which of those are trained on. The others choose among a sweep's members.
        odds: How much likelier than usual each label's period was to be drawn.
        spread: Of the states that the policy visits.
    """

    periods: Periods
    features: Features
    disposable: Array
    discount: float
    labels: StateLabels
    real: Array
    usable: Array
    odds: Array
    spread: Array

    def fitted(
        self, last: Estimate | None, configs: int, late: float, rng: np.random.Generator
    ) -> Estimate:
        """The next estimate. With `configs` above 0, so many networks first start afresh.

        `late` is the share of the rounds that are done, by which the learning rate falls. An early
        policy is poor, so its plans get few backups.
        """
        targets = self._targets(last)
        units = self._units(targets[0]) if configs or last is None else last.units
        fixed = self._pairs(last, units, targets[1])
        pairs = _with_targets(fixed, units, *targets)
        members = self._swept(pairs, configs, rng) if configs or last is None else last.members
        backups = int(np.clip(self._memory, 1, 1 + min(4 * late, 1) * _MOST_BACKUPS))
        first, final = (1 - late) * _FIRST_RATES + late * _LAST_RATES
        rates, blocks = np.geomspace(first, final, backups + 1), max(_ROUND_BLOCKS // backups, 2)
        moves = []
        for k in range(backups):
            if k:
                old = pairs.differences
                pairs = _with_targets(fixed, units, *self._targets(Estimate(members, units)))
                moves.append(abs(pairs.differences - old).mean())
                if moves[-1] > 2 * moves[0]:  # Backups contract, unless they have begun to diverge.
                    break
            seed = int(rng.integers(2**31))
            members = sweep.train(members, pairs, self.usable, rates[k : k + 2], blocks, seed)
        if not all(np.isfinite(leaf).all() for leaf in members.leaves()):
            raise TrainingError("The cost-to-go's weights are not finite. Try another `seed`.")
        return Estimate(members.only(0), units)

    @cached_property
    def _memory(self) -> float:
        return memory(self.labels, self.discount)

    @cached_property
    def _before(self) -> Array:
        """Each label's context, which is the period before the one that was solved."""
        return self.periods.realised.rows[self.labels.days - 1, 0]

    @cached_property
    def _ahead(self) -> tuple[Array, Array, Array]:
        """The next states, features and weights whose sum is a label's expected cost-to-go.

        The scenarios' contexts may be a little off, as they are if their model misses the season,
        and that would add up over the periods. So what the real context changes at the mean next
        state is added.
        """
        days, states, planned = self.labels.days, self.labels.following, self.periods.planned
        rows, weights, real = planned.rows[days], planned.probabilities[days], self.periods.realised
        if self.periods.context and rows.shape[1] > 1:
            mean = np.einsum("npsd,ns->npd", states, weights)[:, :, None]
            states = np.concatenate([states, np.broadcast_to(mean, states.shape), mean], axis=2)
            rows = np.hstack([rows, rows, real.rows[days]])
            weights = np.hstack([weights, -weights, real.probabilities[days]])
        return states, sweep.on_device(self.features(rows)), weights

    def _targets(self, estimate: Estimate | None) -> tuple[Array, Array]:
        """Each pair's difference and slopes, with `estimate` as the cost-to-go of its plans."""
        labels, later = self.labels, self.labels.later
        if estimate is not None:
            units, (states, features, weights) = estimate.units, self._ahead
            following = ((states - units.centre) / units.spread).astype(np.float32)
            costs = np.asarray(sweep.predict(estimate.members, following, features))
            later = units.cost * np.einsum("nps,ns->np", costs, weights)
        step = np.diff(labels.states, axis=1) / labels.spreads[:, None]
        along = step / labels.spreads[:, None] / ((step**2).sum(axis=2, keepdims=True) + 1e-3)
        directions = 1 + _CAUTION * (min(len(self.spread), _MOST_DIRECTIONS) - 1)
        change = directions * np.diff(later - labels.later)[..., None]
        differences = np.diff(labels.costs + later)[:, 0]
        return self.discount * differences, self.discount * (labels.slopes + change * along)

    def _units(self, differences: Array) -> Units:
        """Those in which the visited states, and the cost's slopes there, are about 1."""
        labels = self.labels
        distances = np.linalg.norm(np.diff(labels.states, axis=1)[:, 0] / self.spread, axis=1)
        near = ~labels.far if differences[~labels.far].any() else self.real
        cost = abs(differences[near]).sum() / (distances[near].sum() or 1.0)
        return Units(labels.states[near].mean(axis=(0, 1)), self.spread, float(cost) or 1.0)

    def _pairs(self, last: Estimate | None, units: Units, slopes: Array) -> sweep.Pairs:
        """Errors count relative to the slope that is expected, which no label's noise can sway."""
        labels = self.labels
        network = last.members.network(self.features, last.units) if last else None
        expected = CostToGo.of(network, self._before, len(self.spread))(labels.states[:, 0])[1]
        squares = ((expected * units.spread) ** 2).sum(axis=1)
        weights = np.where(labels.far, _FAR_WEIGHT, 1.0) / (squares + (np.median(squares) or 1.0))
        weights /= self.odds
        pairs = sweep.Pairs(
            states=(labels.states - units.centre) / units.spread,
            features=self.features(self._before),
            sloped=np.isfinite(slopes) * min(_DUALS_MEMORY / self._memory, 1) ** 3,
            weights=weights / weights.mean(),
        )
        return sweep.on_device(pairs)

    def _swept(
        self, pairs: sweep.Pairs, configs: int, rng: np.random.Generator
    ) -> sweep.Population:
        """The member with the most weight decay, of those within a standard error of the best."""
        signs = -self.disposable.astype(np.float32)
        decays = np.geomspace(*_DECAYS, 2 * configs + 1)[1::2, None]
        decay = np.where(self.features.graded, decays, _DECAYS[0]).astype(np.float32)
        members = sweep.initial(rng.integers(2**31, size=configs), signs, decay)
        seed = int(rng.integers(2**31))
        members = sweep.train(members, pairs, self.usable, _SWEEP_RATES, _SWEEP_BLOCKS, seed)
        judged = self.real & ~self.usable if (self.real & ~self.usable).any() else self.real
        errors = np.nan_to_num(np.asarray(sweep.losses(members, pairs))[:, judged], nan=1e9)
        excess = errors - errors[errors.mean(axis=1).argmin()]
        alike = excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(judged.sum())
        alike &= self.features.graded.any() | ~excess.any(axis=1)  # Or none is simpler.
        return members.only(int(np.flatnonzero(alike).max(initial=0)))


def _with_targets(
    pairs: sweep.Pairs, units: Units, differences: Array, slopes: Array
) -> sweep.Pairs:
    return pairs._replace(
        differences=(differences / units.cost).astype(np.float32),
        slopes=(np.nan_to_num(slopes) * units.spread / units.cost).astype(np.float32),
    )


def memory(labels: StateLabels, discount: float) -> float:
    """For about how many periods a difference in the state lasts under the policy."""
    now, following = np.diff(labels.states, axis=1)[:, 0], np.diff(labels.following, axis=1)[:, 0]
    near = ~labels.far
    dynamics = np.linalg.lstsq(now[near], following[near].mean(axis=1), rcond=None)[0]
    return float(1 / max(1 - discount * abs(np.linalg.eigvals(dynamics)).max(), 1e-3))


def with_level(network: Network, periods: Periods, labels: StateLabels, discount: float) -> Network:
    """Add the part of the cost that no state changes, which differences cannot show.

    It is linear in the context, and solves the Bellman equation on average (least-squares temporal
    differences). Without a discount, the cost is zero on average instead.
    """
    count, weights = labels.states.shape[2], periods.planned.probabilities[labels.days]
    before = periods.realised.rows[labels.days - 1, 0]
    after = periods.planned.rows[labels.days].reshape(weights.size, -1)
    now = CostToGo.of(network, before, count)(labels.states[:, 0])[0]
    later = CostToGo.of(network, after, count)(labels.following[:, 0].reshape(-1, count))[0]
    errors = discount * (labels.costs[:, 0] + (later.reshape(weights.shape) * weights).sum(1)) - now
    context, coming = map(network.encoder.encode_each, (before, after))
    centre = context.mean(axis=0)
    coming = np.einsum("nse,ns->ne", coming.reshape(*weights.shape, -1), weights) - centre
    context = context - centre
    ridge = (1e-4 * (context**2).sum() + 1e-9) * np.eye(len(centre))
    system = context.T @ (context - discount * coming) + ridge
    slopes = np.linalg.solve(system, context.T @ (errors - errors.mean()))
    rest = (errors + discount * coming @ slopes).mean()
    level = rest / (1 - discount) if discount < 1 else -now.mean()
    hidden, output = network.layers
    output = replace(output, context=slopes[:, None], bias=output.bias + level - centre @ slopes)
    return replace(network, layers=(hidden, output))
