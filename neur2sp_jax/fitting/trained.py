"""The labels of a fit, and a trained network with all that a solve needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.storage import plain
from neur2sp_jax.embedding.surrogate.domain import Domain, ScenarioRange
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.embedding.surrogate.quality import limits_of
from neur2sp_jax.fitting.labels.dataset import Dataset
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep.leaderboard import Entry
from neur2sp_jax.minimise.effort import THOROUGH
from neur2sp_jax.problem import ScenarioSet, Stage, TwoStageProblem
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels so far, how training sees them, and what those without a recourse proved."""

    dataset: Dataset
    examples: Examples
    cuts: FeasibilityCuts | None

    def trained(self, folder: Path, entry: Entry, network: Network) -> "Trained":
        """These labels with a network, which is the member `entry` of the sweep in `folder`."""
        return Trained(self.dataset, self.examples, self.cuts, folder, entry, network)


@dataclass(frozen=True, eq=False)
class Trained(Labels):
    """A network, with the labels and the sweep that it came from."""

    folder: Path
    entry: Entry
    network: Network
    domain: Domain | None = None
    pool: Array | None = None
    effort: str = THOROUGH.name

    @property
    def neurons(self) -> bool:
        """Whether anything was trained."""
        return bool(self.network.layers[-1].hidden.any())

    def surrogate(
        self, problem: TwoStageProblem, info: Mapping[str, Any] | None = None
    ) -> Surrogate:
        """The network with all that a solve needs."""
        surrogate = Surrogate(
            *(self.network, problem.first.names, problem.scenario_names),
            fingerprint=problem.recourse.fingerprint,
            maximize=problem.maximize,
            domain=self.domain,
            scenario_range=ScenarioRange.of(self.dataset.samples.scenarios),
            pool=self.pool,
            feasibility=self.cuts,
            first_cost=problem.first_cost,
            first_limits=limits_of(problem.first),
        )
        own = {"effort": self.effort, "made_of": surrogate.made_of}
        return replace(surrogate, info=plain({**(info or {}), **own}))

    def held_out(self) -> tuple[Array, Array]:
        """The latest 1,000 exact labels of the validation split, and the network's predictions."""
        examples, network = self.examples, self.network
        rows = np.flatnonzero(examples.validation & ~examples.censored)[-1000:]
        if not len(rows):
            return np.zeros(0), np.zeros(0)
        if network.pooling == "scenario":
            contexts = network.contexts(ScenarioSet(examples.scenarios[rows]))[0]
        else:
            sets = (examples.scenarios[slice(*examples.offsets[i : i + 2])] for i in rows)
            contexts = np.array([network.encoder.encode_set(ScenarioSet(one)) for one in sets])
        return examples.labels[rows], network.head(examples.decisions[rows], contexts)


Rounds: TypeAlias = Sequence[list[Trained]]
"""The networks of each round so far, the most accurate first."""


def data_box(first: Stage, examples: Examples) -> Domain | None:
    """The box around the decisions with exact labels, where it is narrower than the bounds."""
    known = examples.decisions[~examples.censored]
    columns = np.flatnonzero(~first.binary)
    box = Domain.box(known if len(known) else examples.decisions, columns)
    low, high = first.lower[columns], first.upper[columns]
    near = 0.02 * (box.upper - box.lower)  # Random samples approach a bound but never reach it.
    lower = np.where(box.lower - low <= near, low, box.lower)
    upper = np.where(high - box.upper <= near, high, box.upper)
    if np.array_equal(lower, low) and np.array_equal(upper, high):
        return None
    return replace(box, lower=lower, upper=upper)
