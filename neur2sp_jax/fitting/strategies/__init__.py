"""The ways of fitting. Each chooses its samples, targets, heads and domains.

`Sampled` covers a small first stage at random. `Searched` labels around what short searches find.
`Called` spends a function's calls. The recipe `paper` is one round of either of the first two,
on sets of scenarios.
"""

from typing import Protocol

from neur2sp_jax.fitting.function.strategy import Called
from neur2sp_jax.fitting.job import Drawing, Job, Sweep
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.fitting.strategies.sampled import Sampled
from neur2sp_jax.fitting.strategies.searched import Searched
from neur2sp_jax.fitting.trained import Labels, Rounds, Trained
from neur2sp_jax.learning.examples import Examples


class Strategy(Protocol):
    """The choices within one round. `rounds` holds the networks so far, and is empty at first."""

    def draw(self, drawing: Drawing, rounds: Rounds) -> Samples:
        """The samples to label next, drawn from `drawing.rng` alone."""

    def examples(self, dataset: Dataset, rounds: Rounds) -> Examples:
        """All usable labels, as training sees them."""

    def train(self, labels: Labels, sweep: Sweep, rounds: Rounds) -> list[Trained]:
        """The networks that stay in the running, the most accurate first."""

    def bounded(self, trained: Trained) -> list[Trained]:
        """The network under each domain that is worth trying, the likeliest first."""


def strategy_for(job: Job) -> Strategy:
    """The strategy that the job's recipe means for its problem."""
    if not job.problem.recourse.has_matrices:
        return Called(job)
    return Searched(job) if job.recipe.searches else Sampled(job)
