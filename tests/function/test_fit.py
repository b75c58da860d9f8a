"""Fits of functions, against optima that are known in closed form."""

import dataclasses
import runpy

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding import add_surrogate
from neur2sp_jax.fitting.function.strategy import separating_cuts
from neur2sp_jax.fitting.labels.dataset import Dataset, Samples
from neur2sp_jax.recourse.evaluation import Evaluator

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
    checked = n2.solve(problem, surrogate, days, verify=4, risk=n2.CVaR(0.5), workers=1)
    assert checked.status == "feasible" and len(names["calls"]) <= 4 * 4 + 3
    assert checked.x == pytest.approx([6.25], abs=1)
    with gp.Model() as model:
        order = model.addVar(ub=100, name="order")
        model.setObjective(add_surrogate(model, [order], surrogate, problem.test_set(1000)).output)
        model.optimize()
        assert pytest.approx(plan.x[0], abs=0.1) == order.X
    own = "--problem=shop.py:problem", "--workers=1", "--scenarios=5"
    assert cli_json("solve", *own, "--verify=2")["status"] == "feasible"
    assert cli("report", *own[:2], "--time_limit=0.3")[0] == 0
    totals = n2.backtest(problem, surrogate, {k: v[:1] for k, v in days.items()}, workers=1).totals
    assert totals["decision"] - totals["foresight"] == pytest.approx((plan.x[0] - 5) ** 2, abs=0.01)


def test_the_head_with_the_lower_true_cost_is_kept():
    """The known `side` says which of two wells is deeper. No convex function has both."""

    def wells(decision, day):
        return 4 * np.cos(np.pi * decision["x"] / 3) ** 2 - day["side"] * decision["x"]

    days = [{"side": side, "idle": idle} for side in (-0.5, 0.5) for idle in range(10)]
    problem = n2.from_function(wells, {"x": (-3, 3)}, days, known="side")
    surrogate = n2.fit(problem, recipe=RECIPE, samples=1000, workers=1)
    assert surrogate.info["model"] == "relu"
    for side in (-0.5, 0.5):
        x = n2.solve(problem, surrogate, known={"side": side}).x
        assert x == pytest.approx([np.sign(side) * 1.56], abs=0.3)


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
