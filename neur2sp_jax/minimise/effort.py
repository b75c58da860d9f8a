"""How much optimising an instant decision gets. A fit keeps the least that decides as well."""

from dataclasses import dataclass

from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.problem import CVaR


@dataclass(frozen=True)
class Effort:
    """What follows the ranking of the pool."""

    name: str
    steps: int = 0
    starts: int = 1
    others: int = 0
    members: int = 0
    rounds: int = 0
    guided: bool = True
    hull: bool = True
    near: int = 4
    pieces: int = 3


QUICK = Effort("quick", steps=6, starts=2, others=24, members=1, rounds=12)
THOROUGH = Effort("thorough")
EFFORTS = {effort.name: effort for effort in (QUICK, THOROUGH)}


def effort_of(surrogate: Surrogate, risk: CVaR) -> Effort:
    """That which the fit chose, for the expected cost. Older fits chose none."""
    name = str(surrogate.info.get("effort"))
    return EFFORTS.get(name, THOROUGH) if risk.neutral else THOROUGH
