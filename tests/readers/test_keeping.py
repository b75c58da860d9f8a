"""A work directory spares a later process the builds and the choice of a regression."""

import highspy
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.problem.contextual import choosing

RNG = np.random.default_rng(0)
WARMTH = RNG.uniform(10, 30, 42)
DEMAND = 4 * WARMTH + RNG.normal(0, 3, 42)
TODAY = {"warmth": 25}


class Shop:
    """`need` turns a day into the units to cover. Its `outside` changes behind the code's back."""

    def __init__(self, need):
        self.need, self.built, self.outside = need, [], {}

    def build(self, day):
        self.built.append(day)
        m = highspy.Highs()
        m.silent()
        order, rush = m.addVariable(ub=999, obj=2, name="order"), m.addVariable(obj=9, name="rush")
        m.addConstr(order + rush >= self.outside.setdefault("need", self.need)(day["demand"]))
        return m

    def problem(self, days, workdir=None, demand=DEMAND):
        self.built.clear()
        history = {"warmth": WARMTH[:days], "demand": demand[:days]}
        return n2.from_builder(self.build, "order", history, known="warmth", workdir=workdir)


def cost(problem, scenarios=None):
    return n2.extensive(problem, scenarios, known=TODAY, workers=1).objective


@pytest.mark.parametrize("need", [lambda demand: demand / 3, lambda demand: demand**1.1])
def test_a_second_start_builds_a_few_rows_and_gives_the_same_problem(need, tmp_path, monkeypatch):
    shop = Shop(need)
    first, fresh = shop.problem(40, tmp_path), cost(shop.problem(42))
    monkeypatch.setattr(choosing, "best_form", None)
    second = shop.problem(42, tmp_path)
    assert len(shop.built) <= 5 and second.recourse.fingerprint == first.recourse.fingerprint
    assert cost(second) == pytest.approx(fresh, rel=1e-3)
    written = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}
    shop.problem(42, tmp_path)
    assert len(shop.built) <= 3 and written == {f: f.stat().st_mtime_ns for f in written}
    assert all(np.load(file, allow_pickle=False)["value"].size for file in written)


def banded(demand):
    return demand + 50 * (DEMAND[7] == demand)


@pytest.mark.parametrize("usual", [lambda demand: demand, lambda demand: round(demand)])
def test_a_changed_builder_is_noticed(usual, tmp_path):
    shop, rare = Shop(usual), {"demand": DEMAND[[7]]}
    shop.problem(40, tmp_path)
    shop.outside["need"] = banded if usual(0.3) else lambda demand: round(banded(demand))
    assert cost(shop.problem(40, tmp_path), rare) == pytest.approx(2 * DEMAND[7] + 100, abs=1)
    shop.outside["need"] = lambda demand: 2 * demand
    assert len(shop.problem(40, tmp_path).scenario_names) == 1 and len(shop.built) > 40
    changed = Shop(banded)
    changed.problem(40, tmp_path)
    assert len(changed.built) > 40


def test_another_history_gets_its_own_regression(tmp_path):
    shop = Shop(float)
    shop.problem(40, tmp_path)
    shuffled = DEMAND[::-1]
    assert cost(shop.problem(40, tmp_path, shuffled)) == cost(shop.problem(40, None, shuffled))


@pytest.mark.parametrize("name", ["builder.npz", "regression.npz"])
def test_a_damaged_file_is_made_again(name, tmp_path):
    shop = Shop(float)
    right, whole = cost(shop.problem(30, tmp_path)), (tmp_path / name).stat().st_size
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[: whole // 2])
    assert cost(shop.problem(30, tmp_path)) == right
    assert (tmp_path / name).stat().st_size > 0.9 * whole


def test_a_folder_that_cannot_be_written_only_warns(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert cost(Shop(float).problem(12, tmp_path / "file")) > 0
    assert "no quicker" in caplog.text
