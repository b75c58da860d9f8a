"""Network design: build some of 104 links now; then route five commodities of uncertain volume."""

import gurobipy as gp
import numpy as np

import neur2sp_jax as n2

NODES, GOODS, NEAREST_PAIRS = 20, 5, 52


def problem(unserved_allowed: bool = True) -> n2.TwoStageProblem:
    """The study, in which volume may go unserved at a price."""
    rng = np.random.default_rng(12)
    place = rng.uniform(0, 100, (NODES, 2))
    length = np.linalg.norm(place[:, None] - place, axis=2)
    every_pair = [(i, j) for i in range(NODES) for j in range(i)]
    pairs = sorted(every_pair, key=lambda pair: length[pair])[:NEAREST_PAIRS]
    links = pairs + [(j, i) for i, j in pairs]
    lengths = np.array([length[link] for link in links])
    trips = [rng.choice(NODES, 4, replace=False) for _ in range(GOODS)]  # A source, three sinks.
    mean = rng.uniform(8, 22, (GOODS, 3))

    m = gp.Model("network")
    built = m.addVars(links, vtype="B", obj=400 + 25 * lengths, name="built")
    flow = m.addVars(links, GOODS, obj=np.repeat(lengths, GOODS), name="flow")
    for link, capacity in zip(links, rng.uniform(45, 120, len(links)), strict=True):
        m.addConstr(flow.sum(*link, "*") <= capacity * built[link])
    random = []
    for k, (source, *sinks) in enumerate(trips):
        for n in sorted(set(range(NODES)) - {source}):
            arriving = flow.sum("*", n, k) - flow.sum(n, "*", k)
            if n in sinks and unserved_allowed:
                arriving += m.addVar(obj=600, name=f"unserved[{k},{n}]")
            row = m.addConstr(arriving == 0)
            if n in sinks:
                random.append(n2.RandomEntry(f"volume_{k}_{sinks.index(n)}", "rhs", row=row))
    random.sort(key=lambda entry: entry.name)

    def volumes(rng: np.random.Generator) -> np.ndarray:
        season = rng.uniform(0.3, 1.7, (GOODS, 1))
        return (mean * season * rng.uniform(0.5, 1.5, mean.shape)).ravel()

    return n2.from_gurobi(m, built, random, volumes)


def strict() -> n2.TwoStageProblem:
    """All volume must be served, so most designs have no recourse."""
    return problem(unserved_allowed=False)
