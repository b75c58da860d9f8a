"""Capacitated facility location (Cornuejols, Sridharan and Thizy, 1991) with random demand."""

import numpy as np
import scipy.sparse as sp

from neur2sp_jax.problem import RandomEntry, Stage, TwoStageProblem
from neur2sp_jax.readers.benchmarks.integers import UniformIntegers


def cflp(facilities: int, customers: int, seed: int, name: str) -> TwoStageProblem:
    """Open facilities now; later assign each customer to one, or pay for leaving it unserved."""
    n, m = facilities, customers
    rng = np.random.RandomState(seed)  # The order of these draws defines the instance.
    customer_x, customer_y, site_x, site_y = rng.rand(m), rng.rand(m), rng.rand(n), rng.rand(n)
    base_demand = rng.randint(5, 36, m)
    capacity = rng.randint(10, 161, n)
    fixed = np.trunc(rng.randint(100, 111, n) * np.sqrt(capacity) + rng.randint(0, 91, n))
    capacity = np.trunc(capacity * 2.0 * base_demand.sum() / capacity.sum())
    distance = np.hypot(site_x[:, None] - customer_x, site_y[:, None] - customer_y)
    serving = 10 * distance * base_demand
    unserved = 2 * max(fixed.max(), serving.max())

    pairs = [(i, j) for i in range(n) for j in range(m)]
    matrix = sp.block_array(
        [
            [sp.kron(np.ones((1, n)), sp.eye_array(m)), sp.eye_array(m)],
            [sp.kron(sp.eye_array(n), base_demand[None]), None],
            [sp.eye_array(n * m), None],
        ]
    )
    technology = sp.vstack(
        [
            sp.csr_array((m, n)),
            sp.diags_array(-capacity),
            -sp.kron(sp.eye_array(n), np.ones((m, 1))),
        ]
    )
    second = Stage(
        np.append(serving, np.full(m, unserved)),
        matrix,
        row_lower=np.append(np.ones(m), np.full(n + n * m, -np.inf)),
        row_upper=np.append(np.ones(m), np.zeros(n + n * m)),
        upper=1,
        integer=True,
        names=[f"serve_{i}_{j}" for i, j in pairs] + [f"unserved_{j}" for j in range(m)],
        row_names=[f"cover_{j}" for j in range(m)]
        + [f"capacity_{i}" for i in range(n)]
        + [f"link_{i}_{j}" for i, j in pairs],
    )
    first = Stage(fixed, upper=1, integer=True, names=[f"open_{i}" for i in range(n)])
    random = [RandomEntry(f"demand_{j}", "recourse", m + i, i * m + j) for i, j in pairs]
    demand = UniformIntegers(5, 35, m)
    return TwoStageProblem(
        first, second, technology, random, demand, name=name, test_sets=demand.test_set
    )
