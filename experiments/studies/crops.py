"""A farm with 300 crops on shared land. The recourse falls apart into one tiny LP for each crop."""

import numpy as np
import scipy.sparse as sp

import neur2sp_jax as n2

CROPS, LAND = 300, 50_000


def problem() -> n2.TwoStageProblem:
    """Each crop sells at its price up to a contract, and at three tenths of that beyond it."""
    rng = np.random.default_rng(51)
    planting, usual, contract = (
        rng.uniform(*ends, CROPS) for ends in ((140, 260), (2, 4), (150, 600))
    )
    price = planting / usual * rng.uniform(1.6, 2.6, CROPS)
    first = n2.Stage(planting, np.ones((1, CROPS)), row_upper=LAND)
    sold = n2.Stage(
        -np.append(price, 0.3 * price),
        sp.hstack([sp.eye(CROPS)] * 2),
        row_upper=0,
        upper=np.append(contract, [np.inf] * CROPS),
    )
    random = [n2.RandomEntry(f"yield_{c}", "technology", c, c, scale=-1) for c in range(CROPS)]

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        return usual * rng.uniform(0.8, 1.2, (count, 1)) * rng.uniform(0.6, 1.4, (count, CROPS))

    return n2.TwoStageProblem(first, sold, sp.csr_array((CROPS, CROPS)), random, draw, name="crops")
