"""Random problems and networks, and answers worked out without the package's own machinery."""

import itertools
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import neur2sp_jax as n2
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network
from neur2sp_jax.learning.examples import Examples

ROOT = Path(__file__).resolve().parent.parent
KINDS = list(itertools.product(("binary", "integer", "continuous", "mixed"), (False, True)))


def random_problem(seed, first="binary", integer_recourse=False, maximize=False, scenarios=5):
    """Complete recourse, with one random entry of every kind and rows of every sense."""
    rng, n, sign = np.random.default_rng(seed), 4, -1 if maximize else 1
    integer = {"binary": True, "integer": True, "continuous": False, "mixed": [1, 1, 0, 0]}[first]
    stage = n2.Stage(
        sign * rng.uniform(0.5, 4, n),
        [rng.uniform(0.5, 1.5, n)],
        row_lower=0.4,
        row_upper=2.7 if first == "binary" else 7,
        upper=1 if first == "binary" else 3,
        integer=integer,
    )
    second = n2.Stage(
        sign * np.append(rng.uniform(-6, 1, 4), np.full(8, 15.0)),
        np.hstack([rng.integers(1, 4, (4, 4)), np.eye(4), -np.eye(4)]),
        row_lower=[2, -np.inf, 3, 0],
        row_upper=[np.inf, 2, 3, 4],
        upper=np.append(np.full(4, 3.0), np.full(8, np.inf)),
        integer=(np.arange(12) < 4) & integer_recourse,
    )
    random = [
        n2.RandomEntry("a", "rhs", row=0, scale=4),
        n2.RandomEntry("b", "rhs", row=2, scale=3, offset=1),
        n2.RandomEntry("c", "row_upper", row=3, offset=3),
        n2.RandomEntry("d", "cost", column=1, scale=-3 * sign),
        n2.RandomEntry("e", "technology", row=1, column=2, scale=-2),
        n2.RandomEntry("f", "recourse", row=2, column=3),
        n2.RandomEntry("g", "upper", column=0, offset=1),
        n2.RandomEntry("h", "lower", column=5, scale=0.1),
    ]
    table = n2.ScenarioSet(
        rng.uniform(0.5, 2, (scenarios, 8)), rng.dirichlet(np.full(scenarios, 3))
    )
    technology = -rng.uniform(0, 3, (4, n))
    return n2.TwoStageProblem(
        stage, second, technology, random, table, maximize=maximize, constant=7
    )


def dense_scenario(problem, scenario):
    """One scenario's second stage, filled in entry by entry."""
    second = problem.second
    data = {
        k: getattr(second, k).copy() for k in ("cost", "lower", "upper", "row_lower", "row_upper")
    }
    data |= {"recourse": second.matrix.toarray(), "technology": problem.technology.toarray()}
    for entry in problem.random:
        value = entry.offset + entry.scale * scenario[problem.scenario_names.index(entry.name)]
        place = tuple(index for index in (entry.row, entry.column) if index is not None)
        sides = [
            k
            for k in ("row_lower", "row_upper")
            if entry.kind == "rhs" and np.isfinite(data[k][place])
        ]
        for kind in sides or [entry.kind]:
            data[kind][place] = value
    return data


def scipy_optimum(cost, matrix, low, high, lower, upper, integer):
    options = {"mip_rel_gap": 0}
    rows, bounds = LinearConstraint(matrix, low, high), Bounds(lower, upper)
    return milp(cost, constraints=rows, bounds=bounds, integrality=integer, options=options).fun


def recourse_cost(problem, x, scenario):
    d = dense_scenario(problem, scenario)
    used = d["technology"] @ x
    rows = (d["recourse"], d["row_lower"] - used, d["row_upper"] - used)
    return scipy_optimum(
        problem.sign * d["cost"], *rows, d["lower"], d["upper"], problem.second.integer
    )


def true_objective(problem, x, scenarios):
    costs = [recourse_cost(problem, x, row) for row in scenarios.values]
    return (
        problem.constant + problem.first.cost @ x + problem.sign * scenarios.probabilities @ costs
    )


def optimum(problem, scenarios):
    """The extensive form, built with loops."""
    first, size, count = problem.first, problem.second.size, len(scenarios)
    parts = [dense_scenario(problem, row) for row in scenarios.values]
    blocks = [np.hstack([first.matrix.toarray(), np.zeros((first.rows, size * count))])]
    for index, part in enumerate(parts):
        blocks.append(
            np.hstack([part["technology"], np.kron(np.eye(count)[index], part["recourse"])])
        )
        part["cost"] = part["cost"] * scenarios.probabilities[index]
        part["integer"] = problem.second.integer
    fields = ("cost", "row_lower", "row_upper", "lower", "upper", "integer")
    cost, *rest = (
        np.concatenate([getattr(first, k), *(part[k] for part in parts)]) for k in fields
    )
    return problem.constant + problem.sign * scipy_optimum(
        problem.sign * cost, np.vstack(blocks), *rest
    )


def random_network(seed, kind="icnn", widths=(6,), inputs=4, pooling="set", values=3):
    rng = np.random.default_rng(seed)

    def dense(rows, columns):
        return Dense(rng.normal(size=(rows, columns)) / rows**0.5, rng.normal(size=columns) / 2)

    encoder = Encoder((dense(values, 7), dense(7, 5)), (dense(5, 3),), dense(values, 3))
    layers = []
    for before, width in itertools.pairwise((0, *widths, 1)):
        hidden = rng.normal(size=(before, width))
        skip = kind == "icnn" or not before
        parts = (skip * rng.normal(size=(rows, width)) for rows in (inputs, 3))
        layers.append(
            HeadLayer(abs(hidden) if kind == "icnn" else hidden, *parts, rng.normal(size=width))
        )
    return Network(kind, pooling, encoder, tuple(layers))


def surrogate_of(network, **fields):
    names = tuple(f"x{i}" for i in range(network.decision_size))
    return n2.Surrogate(
        network, names, tuple(f"v{i}" for i in range(network.scenario_size)), "test", **fields
    )


def shortage_examples(count=240, most=12, seed=0):
    """Labels from a convex function: the mean shortage of capacity below demand."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, most + 1, count)
    offsets, x = np.append(0, np.cumsum(sizes)), rng.uniform(0, 10, (count, 3))
    demand = rng.uniform(20, 120, (offsets[-1], 2))
    shortage = np.maximum(demand.sum(axis=1) - 10 * np.repeat(x.sum(axis=1), sizes), 0)
    labels = 30 * np.add.reduceat(shortage, offsets[:-1]) / sizes - 5000
    return Examples(x, demand, offsets, labels, np.zeros(count, bool), np.arange(count) % 5 == 0)


def python(*arguments, **options):
    """Run Python in a new process, and return its standard output."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_until(condition, process=None, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, "the process ended too soon"
        assert time.monotonic() < deadline
        time.sleep(0.01)
