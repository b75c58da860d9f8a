"""The paper's three families of instances, with the test sets that Neur2SP draws.

CFLP is capacitated facility location (Cornuejols, Sridharan and Thizy, 1991) with random demand.
INVP is the investment problem of Schultz, Stougie and van der Vlerk (1998), example 7.3.
SSLP is stochastic server location (Ntaimo and Sen, 2005): SIPLIB's instances and random ones.
"""

import math
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.problem import (
    Distribution,
    Independent,
    RandomEntry,
    ScenarioSet,
    Stage,
    TwoStageProblem,
    Uniform,
)
from neur2sp_jax.readers.smps.files import read_smps

DEFAULT_INSTANCE_SEED = 7
MAX_PAIRS = 1_000_000
NAMES = "cflp_N_M, invp_{b,i}_{e,h}, sslp_random_N_M, sslp_5_25, sslp_10_50, sslp_15_45"
_RESOURCE = Uniform(5.0, 15.0)
SIPLIB_SCENARIOS = {(5, 25): (50, 100), (10, 50): (50, 100, 500, 1000, 2000), (15, 45): (5, 10, 15)}
"""For each size in SIPLIB, its instances' scenario counts. Those of one size share a core."""

_CAPACITY_RATIO = 1.5  # Total capacity over the demand if every client took its costliest server.


def find_benchmark(
    name: str, instance_seed: int = DEFAULT_INSTANCE_SEED, smps_dir: PathLike | None = None
) -> TwoStageProblem | None:
    """The benchmark called `name`, in any letter case, or `None` if it names none."""
    if match := re.fullmatch(r"invp_([bi])_([eh])", name.lower()):
        return invp(binary=match[1] == "b", identity=match[2] == "e")
    match = re.fullmatch(r"(cflp|sslp_random|sslp)_([0-9]{1,9})_([0-9]{1,9})", name.lower())
    if match is None:
        return None
    family, sites, clients = match[1], int(match[2]), int(match[3])
    if not 1 <= sites * clients <= MAX_PAIRS:
        raise InputError(f"In {name}, both sizes must be positive and N x M at most {MAX_PAIRS:,}.")
    if not 0 <= instance_seed < 2**32:
        raise InputError(f"The instance seed is {instance_seed}; expected 0 to {2**32 - 1}.")
    if family == "sslp":
        return siplib_sslp(sites, clients, smps_dir)
    suffix = "" if instance_seed == DEFAULT_INSTANCE_SEED else f"_seed{instance_seed}"
    build = cflp if family == "cflp" else random_sslp
    return build(sites, clients, instance_seed, f"{family}_{sites}_{clients}{suffix}")


@dataclass(frozen=True)
class UniformIntegers(Distribution):
    """`width` independent integers from `low` to `high`, both included."""

    low: int
    high: int
    width: int

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.integers(self.low, self.high + 1, (count, self.width)).astype(float)

    @property
    def fingerprint(self) -> str:
        return digest(list(b"integers"), self.low, self.high, self.width)

    def test_set(self, size: int, index: int) -> ScenarioSet:
        """The published test set, which numpy's legacy generator defines."""
        rng = np.random.RandomState(size + index)
        return ScenarioSet(rng.randint(self.low, self.high + 1, (size, self.width)))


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


def invp(*, binary: bool, identity: bool) -> TwoStageProblem:
    """Two continuous investments now; a two-row knapsack on what they leave later."""
    second = Stage(
        [-16, -19, -23, -28],
        [[2, 3, 4, 5], [6, 1, 3, 2]],
        row_upper=10,
        upper=1 if binary else np.inf,
        integer=True,
    )
    return TwoStageProblem(
        Stage([-1.5, -4], upper=5, names=["x1", "x2"]),
        second,
        np.eye(2) if identity else np.array([[2, 1], [1, 2]]) / 3,
        [RandomEntry("xi1", "rhs", row=0), RandomEntry("xi2", "rhs", row=1)],
        Independent((_RESOURCE, _RESOURCE)),
        name=f"invp_{'b' if binary else 'i'}_{'e' if identity else 'h'}",
        test_sets=_grid,
    )


def _grid(size: int, index: int) -> ScenarioSet:
    side = math.isqrt(size)
    if side * side != size or index != 0:
        raise InputError(
            f"INVP has one test set, a square grid, for each square size, and {size}:{index} is "
            f"not one. Try {max(side, 2) ** 2}, or give the scenarios in a file."
        )
    axis = np.linspace(_RESOURCE.low, _RESOURCE.high, side)
    return ScenarioSet(np.column_stack([np.repeat(axis, side), np.tile(axis, side)]))


def smps_folder(smps_dir: PathLike | None = None) -> Path:
    """Where public SMPS files are looked for."""
    return Path(smps_dir or os.environ.get("NEUR2SP_SMPS_DIR") or "../shared/smps")


def siplib_sslp(servers: int, clients: int, smps_dir: PathLike | None) -> TwoStageProblem:
    """SIPLIB's core of this size, with each client present with probability 1/2."""
    name, stand_in = f"sslp_{servers}_{clients}", f"sslp_random_{servers}_{clients}"
    if (servers, clients) not in SIPLIB_SCENARIOS:
        raise InputError(
            f"SIPLIB has sslp_5_25, sslp_10_50 and sslp_15_45, but no {name}. "
            f"For a generated instance of that size use {stand_in}."
        )
    folder = smps_folder(smps_dir)
    stems = [f"{name}_{count}" for count in SIPLIB_SCENARIOS[servers, clients]]
    places = [place for stem in stems for place in (folder / "sslp", folder, folder / stem)]
    cores = [place / f"{stem}.cor" for stem in stems for place in places]
    core = next((path for path in cores if path.is_file()), None)
    if core is None:
        raise InputError(
            f"{name} needs SIPLIB's {stems[0]}.cor, .tim and .sto, which are not in {folder}. "
            "Get SSLP from https://www2.isye.gatech.edu/~sahmed/siplib/ and name its folder with "
            f"`smps_dir` or NEUR2SP_SMPS_DIR. {stand_in} is a different instance of the same "
            "size that needs no files."
        )
    presence = UniformIntegers(0, 1, clients)
    return replace(read_smps(core), distribution=presence, test_sets=presence.test_set, name=name)


def random_sslp(servers: int, clients: int, seed: int, name: str) -> TwoStageProblem:
    """An instance drawn from the ranges of SIPLIB's. It is not one of the paper's."""
    n, m = servers, clients
    rng = np.random.RandomState(seed)
    fixed, demand = rng.randint(40, 81, n), rng.randint(0, 26, (m, n))
    capacity = np.ceil(_CAPACITY_RATIO * demand.max(axis=1).sum() / n)
    server = np.tile(np.arange(n), m)
    load = sp.csr_array((demand.ravel().astype(float), (server, np.arange(m * n))), (n, m * n))
    second = Stage(
        np.append(-demand, np.full(n, 1000)),
        sp.block_array(
            [[load, -sp.eye_array(n)], [sp.kron(sp.eye_array(m), np.ones((1, n))), None]]
        ),
        row_lower=np.append(np.full(n, -np.inf), np.ones(m)),
        row_upper=np.append(np.zeros(n), np.ones(m)),
        upper=np.append(np.ones(m * n), np.full(n, np.inf)),
        integer=np.arange(m * n + n) < m * n,
        names=[f"serve_{i}_{j}" for i in range(m) for j in range(n)]
        + [f"overflow_{j}" for j in range(n)],
        row_names=[f"capacity_{j}" for j in range(n)] + [f"client_{i}" for i in range(m)],
    )
    presence = UniformIntegers(0, 1, m)
    return TwoStageProblem(
        Stage(fixed, upper=1, integer=True, names=[f"server_{j}" for j in range(n)]),
        second,
        sp.vstack([-capacity * sp.eye_array(n), sp.csr_array((m, n))]),
        [RandomEntry(f"client_{i}", "rhs", row=n + i) for i in range(m)],
        presence,
        name=name,
        test_sets=presence.test_set,
    )
