"""The schedule of successive halving."""

import math
from typing import NamedTuple

from neur2sp_jax.learning.config import Training

REDUCTION = 3
PATIENCE = 200
"""Under halving, the last members stop after this many epochs without a new best."""

_EARLIEST = 3


class Rung(NamedTuple):
    """The best `members` so far train until `epoch`."""

    members: int
    epoch: int


def rungs(members: int, training: Training) -> list[Rung]:
    """Each rung keeps a third of the members, and trains about three times as long."""
    cuts = math.ceil(math.log(members, REDUCTION) - 1e-9) if training.halving else 0
    epochs = training.epochs
    first = min(max(_EARLIEST, epochs / REDUCTION ** (cuts + 0.5)), epochs)
    schedule: list[Rung] = []
    for cut in range(cuts + 1):
        epoch = epochs if cut == cuts else round(first * (epochs / first) ** (cut / (cuts + 0.5)))
        if not schedule or epoch > schedule[-1].epoch:
            schedule.append(Rung(math.ceil(members / REDUCTION**cut), epoch))
    return schedule
