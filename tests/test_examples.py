"""The examples run, and their answers agree with exact ones."""

import dataclasses
import re
import runpy
import sys

import pytest
from scipy.stats import lognorm

import neur2sp_jax as n2
from tests.builders import ROOT


@pytest.fixture(autouse=True)
def small_fits(monkeypatch):
    """In one process, and with a fraction of the examples' searches and labels."""
    recipe, fit = dataclasses.replace(n2.RECIPES["fast"], searches=2, rounds=1), n2.fit
    small = {"recipe": recipe, "samples": 400, "configs": 1, "epochs": 100}
    monkeypatch.setattr(n2, "fit", lambda *problem, **own: fit(*problem, **own | small))
    monkeypatch.setattr("neur2sp_jax.fitting.sampling.searches._DESCENT_WORK", 1500)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


def example(name, capfd):
    names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return names, capfd.readouterr().out


def test_the_bakery_examples_agree(capfd, tmp_path, monkeypatch):
    runs = [example(name, capfd) for name in ("arrays", "gurobi_model", "smps")]
    profits = [float(re.search(r"true profit (?:of )?([\d.]+)", out)[1]) for _, out in runs]
    assert profits[0] == pytest.approx(profits[1], abs=0.5)
    assert profits[2] == pytest.approx(
        profits[1], rel=0.06
    )  # SMPS draws its sample in another order.
    runs[0][0]["surrogate"].save(tmp_path / "bakery.npz")
    monkeypatch.setattr(sys, "argv", ["own_model.py", str(tmp_path / "bakery.npz")])
    names, _ = example("own_model", capfd)
    true = n2.evaluate(runs[0][0]["problem"], names["x"].X, names["scenarios"], fresh=0).objective
    assert names["model"].ObjVal == pytest.approx(true, rel=0.1)


def test_unit_commitment_follows_the_forecast(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, out = example("unit_commitment", capfd)
    costs = dict(re.findall(r"(forecast_\w+): true cost ([\d,]+)", out))
    assert len(costs) == 3
    for day, cost in costs.items():
        best = n2.extensive(names["problem"], ROOT / "examples" / "data" / f"{day}.csv")
        assert float(cost.replace(",", "")) == pytest.approx(best.objective, rel=0.03)


def test_the_shop_orders_at_the_critical_fractile(capfd, tmp_path, monkeypatch):
    """The best order covers all but 2/9 of the demand, which is lognormal about 4 * 27."""
    monkeypatch.chdir(tmp_path)
    names, _ = example("shop", capfd)
    order = names["plan"].decision()["order"]
    assert order == pytest.approx(108 * lognorm(0.2).ppf(7 / 9) - 12, rel=0.08)
    assert names["bound"] - 1e-6 <= names["cost"] <= 1.02 * names["bound"]


def test_the_battery_earns_by_looking_ahead(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    totals = example("battery", capfd)[0]["result"].totals
    assert totals["decision"] < -50
    assert totals["myopic"] == 0
