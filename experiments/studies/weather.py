"""Capacity expansion in PyPSA over many weather years, with wind, sun, gas and storage at one node.

Each year is made of blocks of ten days, drawn from the same season of one real year. That year is
`model_energy.csv` in `NEUR2SP_DATA_DIR`, by PyPSA's contributors under CC BY 4.0.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

DATA = Path(os.environ.get("NEUR2SP_DATA_DIR", "../shared/data")) / "model_energy.csv"
_DAY, _BLOCK = 8, 80  # In snapshots of three hours.


def year(real: pd.DataFrame, seed: list[int], snapshots: int) -> tuple[pd.DataFrame, float]:
    """A year's series, and its price of gas."""
    rng = np.random.default_rng(seed)
    starts = np.linspace(0, len(real), -(-snapshots // _BLOCK), endpoint=False) // _DAY * _DAY
    starts = starts.astype(int) + _DAY * rng.integers(-20, 21, len(starts))
    chosen = (starts[:, None] + np.arange(_BLOCK)).ravel()[:snapshots] % len(real)
    return real.iloc[chosen], rng.uniform(90, 260)


def network(years: int = 20, snapshots: int = 2920, seed: int = 0) -> Any:
    """An ordinary stochastic network, which its own `optimize` can solve as a reference."""
    n, real = pypsa.Network(), pd.read_csv(DATA, index_col="time")
    n.set_snapshots(range(snapshots))
    n.snapshot_weightings.loc[:, :] = 3.0
    n.snapshot_weightings["objective"] = 8760 / snapshots
    flat = np.full(snapshots, 0.5)

    def offer(kind: str, name: str, cost: float, **more: Any) -> None:
        n.add(kind, name, p_nom_extendable=True, capital_cost=cost, **more)

    n.add("Bus", ["power", "hydrogen"])
    n.add("Load", "demand", bus="power", p_set=flat)
    n.add("Generator", "shed", bus="power", p_nom=20000, marginal_cost=2000)
    offer("Generator", "wind", 101644, bus="power", p_max_pu=flat)
    offer("Generator", "solar", 51347, bus="power", p_max_pu=flat)
    offer("Generator", "gas", 60000, bus="power", marginal_cost=100)
    cycle = {"efficiency_store": 0.96, "efficiency_dispatch": 0.96, "cyclic_state_of_charge": True}
    offer("StorageUnit", "battery", 63362, bus="power", max_hours=3, **cycle)
    offer("Link", "electrolysis", 90000, bus0="power", bus1="hydrogen", efficiency=0.62)
    offer("Link", "turbine", 70000, bus0="hydrogen", bus1="power", efficiency=0.5)
    n.add("Store", "cavern", bus="hydrogen", e_nom_extendable=True, e_cyclic=True, capital_cost=148)
    n.set_scenarios({f"year_{k}": 1 / years for k in range(years)})
    for k, name in enumerate(n.scenarios):
        series, gas = year(real, [seed, k], snapshots)
        n.generators.loc[(name, "gas"), "marginal_cost"] = gas
        n.loads_t.p_set[(name, "demand")] = series.demand.to_numpy()
        for kind in ("wind", "solar"):
            n.generators_t.p_max_pu[(name, kind)] = series[kind].to_numpy()
    return n
