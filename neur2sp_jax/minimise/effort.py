"""How much optimising an instant decision gets. A fit keeps the least that decides as well."""

from dataclasses import dataclass, replace
from typing import Literal

from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.minimise.model import CUT_GAP, CUT_ROUNDS
from neur2sp_jax.problem import CVaR, Stage


@dataclass(frozen=True)
class Effort:
    """What follows the ranking of the pool.

    Attributes:
        steps: Of local search from the best members.
        integers: How the relaxation is made integer, if it is solved at all: by branching on those
            that it leaves fractional, perhaps with those held on which the best members have
            `agreed`, or by diving.
        patterns: So many members lend their integers while the other variables are optimised.
        rounds: The most rounds of cuts in an LP over those other variables.
        margin: The share of the cost that it must save in calibration, against the least effort.
        caution: Scales the penalty of the trust region. A short search finds fewer of the network's
            errors, and so may need less.
        patience: The local search ends after so many members in a row led nowhere.
        gap: The relative gap at which rounds of cuts end.
    """

    name: str
    steps: int
    integers: Literal["agreed", "branch", "dive"] | None
    patterns: int
    rounds: int
    margin: float
    caution: float = 1.0
    patience: int = 3
    gap: float = 1e-3


POOL = Effort("pool", 0, None, 1, 4, 0.0)
BRIEF = Effort("brief", 4, None, 1, 7, 2e-4)
LOCAL = Effort("local", 10, None, 2, 10, 5e-4)
BOLD = Effort("bold", 10, None, 2, 10, 6e-4, caution=0.3)  # Only stored fits have it.
SETTLED = Effort("settled", 0, "agreed", 1, CUT_ROUNDS, 20e-4)
RELAXED = Effort("relaxed", 0, "branch", 1, CUT_ROUNDS, 26e-4)
THOROUGH = Effort("thorough", 11, "dive", 3, CUT_ROUNDS, 40e-4, gap=CUT_GAP)
EFFORTS = {effort.name: effort for effort in (POOL, BRIEF, LOCAL, BOLD, SETTLED, RELAXED, THOROUGH)}
"""By name, the quickest first."""

EXHAUSTIVE = Effort("exhaustive", 80, "dive", 6, CUT_ROUNDS, 0.0, caution=0.1, patience=20)
"""Too slow for an instant decision, and so a rival by which calibration judges one."""


def efforts_for(first: Stage) -> list[Effort]:
    """Those that a fit compares. Without integers they differ only in their rounds of cuts."""
    if first.integer.any():
        return [POOL, BRIEF, LOCAL, SETTLED, RELAXED, THOROUGH]
    return [POOL, replace(SETTLED, margin=LOCAL.margin), THOROUGH]


def effort_of(surrogate: Surrogate, risk: CVaR) -> Effort:
    """That which the fit chose, for the expected cost. Older fits chose none."""
    name = str(surrogate.info.get("effort"))
    return EFFORTS.get(name, THOROUGH) if risk.neutral else THOROUGH
