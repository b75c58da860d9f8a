"""Stochastic server location (Ntaimo and Sen, 2005): SIPLIB's instances and random ones."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.problem import RandomEntry, Stage, TwoStageProblem
from neur2sp_jax.readers.benchmarks.integers import UniformIntegers
from neur2sp_jax.readers.smps import read_smps

SIPLIB_SCENARIOS = {(5, 25): (50, 100), (10, 50): (50, 100, 500, 1000, 2000), (15, 45): (5, 10, 15)}
"""For each size in SIPLIB, its instances' scenario counts. Those of one size share a core."""

_CAPACITY_RATIO = 1.5  # Total capacity over the demand if every client took its costliest server.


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
