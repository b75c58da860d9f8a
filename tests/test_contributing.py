"""The contributor's guide names what is there, and its examples work once they are listed."""

import re

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.exact.budget import Budget
from neur2sp_jax.readers.libraries import reading
from neur2sp_jax.recourse import oracle
from neur2sp_jax.recourse.outcomes import Batch
from neur2sp_jax.solvers import SolverOptions
from tests.builders import ROOT, true_objective
from tests.exact.test_covering import supply
from tests.exact.test_engine import rooted

PACKAGE, PAGE = ROOT / "neur2sp_jax", (ROOT / "docs/contributing.md").read_text()


@pytest.fixture(scope="module")
def examples():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.S):
        exec(code, names)
    return names


def test_the_map_has_every_package_and_its_folders():
    rows = re.findall(r"^\| `([a-z_]+)` \|[^|]+\|([^|]+)\|$", PAGE, re.M)
    mapped = {package: set(re.findall(r"`([a-z]+)`", folders)) for package, folders in rows}

    def folders(parent):
        return {path.parent.name for path in parent.glob("*/__init__.py")}

    assert mapped == {package: folders(PACKAGE / package) for package in folders(PACKAGE)}


def test_the_files_that_it_names_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", PAGE)
    missing = [path for path in paths if not ((PACKAGE / path).exists() or (ROOT / path).exists())]
    assert paths and missing == []


def test_the_reader(examples, monkeypatch):
    def build(day):
        data = {"c": [2, 7], "A": [[-1, -1]], "b": [-day["demand"]], "names": ["order", "rush"]}
        return type("Model", (), data | {"rows": ["cover"], "__module__": "tinylp"})()

    monkeypatch.setitem(reading._READERS, ("tinylp", "Model"), examples["read_tinylp"])
    problem = n2.from_builder(build, "order", {"demand": [10, 20, 30, 40]}, workers=1)
    assert n2.extensive(problem, workers=1).objective == pytest.approx(2 * 30 + 7 * 10 / 4)


def test_the_heuristic(examples):
    problem = supply(0, closing=False)
    with rooted(problem) as engine:
        engine.submit(np.ones(problem.first.size))
        poor = engine.cost
        examples["Lowering"](engine, np.random.default_rng(0)).step(Budget(engine.meter))
    true = true_objective(problem, engine.best.x, problem.own_scenarios())
    assert engine.cost == pytest.approx(true) and true < poor


def test_the_recourse(examples, monkeypatch):
    monkeypatch.setattr(oracle, "ORACLES", (examples["ShortageOracle"], *oracle.ORACLES))
    decisions, scenarios = np.array([[3.0], [9.0]]), np.array([[5.0, 7.0], [5.0, 7.0]])
    batch = Batch(examples["Shortage"](), SolverOptions(), decisions, scenarios)
    assert oracle.solve_batch(batch).values.tolist() == [14, 0]
