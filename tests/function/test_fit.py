"""Fits of functions, against optima that are known in closed form."""

import dataclasses
import runpy

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding import add_surrogate
from neur2sp_jax.fitting.function.choosing import best_by_calls
from neur2sp_jax.fitting.function.strategy import separating_cuts
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.recourse.evaluation import Evaluator
from tests.builders import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::neur2sp_jax.FitWarning")

RECIPE = dataclasses.replace(n2.RECIPES["fast"], configs=1, rounds=1, steps=3000)
SHOP = """
import numpy as np
import neur2sp_jax as n2

calls = []

def cost(decision, day):  # The noise is ten times what a decision can change.
    calls.append(day)
    noise = np.random.default_rng(day["seed"]).normal(0, 50)
    return (decision["order"] - day["demand"]) ** 2 + noise

def draw(rng):
    return {"demand": rng.uniform(4, 8), "seed": rng.integers(2**32)}

problem = n2.from_function(cost, {"order": (0, 100)}, draw)
"""


def test_a_noisy_simulator_goes_through_every_verb(cli, cli_json, tmp_path):
    (tmp_path / "shop.py").write_text(SHOP)
    names = runpy.run_path(str(tmp_path / "shop.py"))
    problem = names["problem"]
    surrogate = n2.fit(problem, "runs/cost", recipe=RECIPE, samples=1000, workers=1)
    assert 800 < len(names["calls"]) <= 1000 and surrogate.info["model"] == "icnn"
    assert not list(tmp_path.glob("runs/**/*relu*"))
    names["calls"].clear()
    plan = n2.solve(problem, surrogate)
    assert plan.x == pytest.approx([6], abs=0.4) and not names["calls"]
    days = {"demand": [5.0, 5.5, 7.0, 7.5], "seed": [1, 1, 1, 1]}
    checked = n2.solve(problem, surrogate, days, verify=4, workers=1)
    assert checked.status == "feasible" and len(names["calls"]) <= 4 * 4 + 3
    tail = {"risk": n2.CVaR(0.75), "improve": 600, "patient": False, "workers": 1}
    assert n2.solve(problem, surrogate, days, **tail).x == pytest.approx([6.25], abs=0.01)
    with gp.Model() as model:
        order = model.addVar(ub=100, name="order")
        model.setObjective(add_surrogate(model, surrogate, [order], problem.test_set(1000)).output)
        model.optimize()
        assert pytest.approx(plan.x[0], abs=0.1) == order.X
    own = "--problem=shop.py:problem", "--workers=1", "--scenarios=5"
    assert cli_json("solve", *own, "--verify=2")["status"] == "feasible"
    assert cli("report", *own[:2], "--time_limit=0.3")[0] == 0
    totals = n2.backtest(problem, surrogate, {k: v[:1] for k, v in days.items()}, workers=1).totals
    assert totals["decision"] - totals["foresight"] == pytest.approx((plan.x[0] - 5) ** 2, abs=0.01)


def test_a_relu_network_competes_by_true_cost_if_the_cost_is_not_convex(tmp_path, monkeypatch):
    monkeypatch.setattr("neur2sp_jax.fitting.function.strategy._DAYS", 6)

    def wells(decision, day):  # The known `side` says which of the two is deeper.
        tilt = {"left": 0.5, "right": -0.5}[day["side"]]
        return 4 * np.cos(np.pi * decision["x"] / 3) ** 2 + tilt * decision["x"]

    days = [{"side": side, "idle": idle} for idle in range(10) for side in ("left", "right")]
    problem = n2.from_function(wells, {"x": (-3, 3)}, days, known="side")
    options = {"recipe": RECIPE, "samples": 1000, "workers": 1}
    chosen = n2.fit(problem, tmp_path, **options)
    assert (tmp_path / "fast/icnn/final-sweep-relu").is_dir()
    relu = n2.fit(problem, tmp_path, model="relu", **options)
    for surrogate in (chosen, relu):
        found = [n2.solve(problem, surrogate, known={"side": k}).x[0] for k in ("left", "right")]
        assert found == pytest.approx([-1.56, 1.56], abs=0.3)
    hidden, last = chosen.network.layers
    tilted = (hidden, dataclasses.replace(last, decision=last.decision + 50))
    poor = dataclasses.replace(chosen, network=dataclasses.replace(chosen.network, layers=tilted))
    with open_job(problem, dataclasses.replace(RECIPE, samples=1000), None, workers=1) as job:
        assert [best_by_calls(job, pair) for pair in ([poor, relu], [relu, poor])] == [1, 0]


def test_cuts_keep_all_pairs_with_a_recourse_and_few_others():
    def cost(decision, day):
        return None if decision["a"] < day["need"] or decision["a"] + decision["b"] > 1.5 else 1.0

    problem = n2.from_function(cost, {"a": (0, 1), "b": (0, 1)}, {"need": [0.0, 0.6]})
    rng = np.random.default_rng(0)
    x, need = rng.random((600, 2)), rng.uniform(0, 0.6, (600, 1))
    evaluator = Evaluator(problem)
    outcomes = evaluator.workers.solve(
        dataclasses.replace(evaluator.batch(x[:1], need), decisions=x)
    )
    samples = Samples(x, need, np.ones(600, int), np.zeros(600, bool), x[:0])
    cuts = separating_cuts(Dataset(samples, outcomes), problem.first.own)
    admitted = np.array([cuts.admits(x[[k]], n2.ScenarioSet(need[[k]]))[0] for k in range(600)])
    assert admitted[~outcomes.failed].all() and admitted[outcomes.failed].mean() < 0.03


def test_the_example_nearly_finds_the_best_speeds(tmp_path, monkeypatch):
    """With arrivals at the rate 10, the formula for M/M/1 queues gives 10 + sqrt(100 / price)."""
    monkeypatch.chdir(tmp_path)
    fit, small = n2.fit, {"recipe": RECIPE, "samples": 1000}
    monkeypatch.setattr(n2, "fit", lambda *problem, **own: fit(*problem, **own | small))
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    names = runpy.run_path(str(ROOT / "examples" / "queueing.py"))
    usual = n2.solve(names["problem"], names["surrogate"]).x
    assert usual == pytest.approx(10 + np.sqrt([100 / 2, 100 / 3]), rel=0.08)
    assert names["plan"].x.sum() > usual.sum()
