"""Reading a function, and what happens when it misbehaves. Nothing here trains a network."""

import datetime
import functools
import os
import pickle
import sys
import threading
import time
import types

import highspy
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import neur2sp_jax as n2
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.rounds import generate

BOUNDS, DAYS = {"order": (0, 10)}, {"demand": [2, 4, 6, 8]}


def shop(decision, day):
    return decision["order"] + 3 * max(day["demand"] - decision["order"], 0)


def failing(fault):
    return lambda decision, day: fault() if day["demand"] == 6 else 1.0


def test_a_true_cost_is_the_functions_mean_with_the_first_stages_own():
    seen = []

    def profit(decision, day):
        seen.append((decision, day))
        return np.float32(5 * min(decision["crates"], day["demand"]))

    model = highspy.Highs()
    model.addConstr(model.addIntegral(ub=9, obj=-2, name="crates") <= 7)
    model.changeObjectiveSense(highspy.ObjSense.kMaximize)
    problem = n2.from_function(profit, model, DAYS)
    found = n2.evaluate(problem, {"crates": 5}, fresh=0, workers=1)
    assert found.objective == -10 + 5 * (2 + 4 + 5 + 5) / 4 and found.sense == "maximize"
    assert {type(value) for pair in seen for own in pair for value in own.values()} == {int}
    assert list(pickle.loads(pickle.dumps(found)).plans()["cost"]) == [0, 10, 15, 15]
    with pytest.raises(n2.InputError, match="infeasible"):
        n2.evaluate(problem, {"crates": 8})
    with pytest.raises(n2.InputError, match="other sense"):
        n2.from_function(profit, model, DAYS, maximize=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, BOUNDS, DAYS), "must be a function"),
        ((lambda x: 1, BOUNDS, DAYS), "too many positional"),
        ((shop, {"order": (3, 1)}, DAYS), r"first_stage\['order'\]"),
        ((shop, {"order": 4}, DAYS), r"Give \(lower, upper\)"),
        ((shop, [1, 2], DAYS), "first_stage is"),
        ((shop, n2.Stage([1]), DAYS), "needs `names`"),
        ((shop, BOUNDS, lambda rng: rng.random(2)), "must name its values"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(n2.InputError, match=message):
        n2.from_function(*arguments)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: 1 / 0, r"raised ZeroDivisionError.*test_calls.py, line"),
        (sys.exit, "raised SystemExit"),
        (lambda: np.nan, "returned nan"),
        (lambda: np.inf, "returned inf"),
        (lambda: "12", "returned '12'"),
        (lambda: np.ones(3), "returned array"),
        (lambda: (1.0, 2.0), r"returned \(1.0, 2.0\)"),
        (lambda: (1.0, {"order": np.nan}), "subgradient nan in order"),
        (lambda: (1.0, {"ordr": 1}), "subgradient for 'ordr'"),
        (lambda: None, "is infeasible"),
    ],
)
def test_a_fault_names_the_decision_and_the_scenario(fault, message):
    problem = n2.from_function(failing(fault), BOUNDS, DAYS)
    with pytest.raises(n2.InputError, match=rf"{message}.*\(order=2.5\).*\(demand=6\)"):
        n2.evaluate(problem, [2.5], workers=1)


def test_a_call_that_hangs_is_given_up():
    ended = threading.Event()

    def hanging(decision, day):
        try:
            while True:
                time.sleep(0.01)
        finally:
            ended.set()

    problem = n2.from_function(hanging, BOUNDS, DAYS, call_limit=0.05)
    with pytest.raises(n2.InputError, match=r"`call_limit` of 0.05 s.*order=1\).*demand=2"):
        n2.evaluate(problem, [1], workers=1)
    assert ended.wait(60)


def test_two_answers_for_one_input_are_refused():
    rng = np.random.default_rng(0)
    problem = n2.from_function(lambda decision, day: rng.random(), BOUNDS, DAYS)
    with pytest.raises(n2.InputError, match=r"two answers.*order=1\).*demand=2.*seed"):
        n2.evaluate(problem, [1], workers=1)


def test_workers_take_closures_and_a_call_that_kills_one_is_found():
    parent, lock = os.getpid(), threading.Lock()
    elsewhere = n2.from_function(lambda *_: float(os.getpid() != parent), BOUNDS, DAYS)
    assert n2.evaluate(elsewhere, [1], fresh=0, workers=2).objective == 1
    held = n2.from_function(lambda *_: float(os.getpid() != parent or lock.locked()), BOUNDS, DAYS)
    assert n2.evaluate(held, [1], fresh=0, workers=2).objective == 0
    problem = n2.from_function(failing(lambda: os._exit(1)), BOUNDS, DAYS)
    with pytest.raises(n2.InputError, match=r"worker died.*order=1\).*demand=6"):
        n2.evaluate(problem, [1], workers=2)


def test_finished_calls_are_not_made_again(tmp_path):
    calls, stop = [], {"at": 70}

    def counted(decision, day):
        if len(calls) == stop["at"]:
            raise KeyboardInterrupt
        calls.append((decision["order"], day["demand"]))
        return shop(decision, day)

    def labels(folder):
        with open_job(problem, make_recipe("fast", samples=200), folder, workers=1) as job:
            return generate(job).outcomes.values

    problem = n2.from_function(counted, BOUNDS, lambda rng: {"demand": rng.uniform(0, 10)})
    with pytest.raises(KeyboardInterrupt):
        labels(tmp_path / "killed")
    [log] = (tmp_path / "killed").glob("calls/*/*")
    log.write_bytes(log.read_bytes() + b'\n["0123", 4.')
    stop["at"] = None
    resumed = labels(tmp_path / "killed")
    assert not set(calls[:70]) & set(calls[70:])
    assert np.array_equal(resumed, labels(tmp_path / "whole"))
    problem = n2.from_function(shop, BOUNDS, lambda rng: {"demand": rng.uniform(0, 10)})
    with pytest.raises(n2.InputError, match="another `workdir`"):
        labels(tmp_path / "killed")


def test_the_fingerprint_follows_what_the_function_reads():
    def fingerprint(cost, **options):
        return n2.from_function(cost, BOUNDS, DAYS, **options).recourse.fingerprint

    def priced(prices):
        calls = []

        def cost(decision, day):
            calls.append(day)
            return prices["unit"] * shop(decision, day)

        return cost

    class Depot:
        def __init__(self, rate):
            self.rate, self.calls = rate, 0

        def __call__(self, decision, day):
            self.calls += 1
            return self.rate

    def reading(held):
        def cost(decision, day):
            load = [0]
            load[held is None] += 1

        return cost

    holders = (
        lambda k: types.SimpleNamespace(rate=k),
        lambda k: datetime.date(2030, 1, k),
        lambda k: sparse.eye_array(2) * k,
        lambda k: pd.DataFrame({f"c{k}": [1]}),
        stats.norm,
    )
    different = [
        *(reading(holder(k)) for holder in holders for k in (1, 2)),
        *(shop, lambda *_: 1, lambda *_: 2, Depot(1), Depot(2)),
        *(priced({"unit": unit}) for unit in (1, 2, np.ones(()), np.zeros(()))),
        *(functools.partial(lambda k, *_: k, demand) for demand in (1, 2)),
    ]
    before = [*map(fingerprint, different), fingerprint(shop, version="2")]
    assert len(set(before)) == len(before)
    for cost in different[:-2]:
        cost({"order": 1}, {"demand": 1})
    assert list(map(fingerprint, different)) == before[:-1]
    stats.norm.rvs()  # A frozen distribution holds numpy's global generator.
    assert fingerprint(reading(stats.norm(1))) in before


def test_what_needs_matrices_is_refused_with_the_reason(cli, tmp_path):
    problem = n2.from_function(shop, BOUNDS, DAYS)
    for refused in (
        lambda: n2.solve(problem, None, certify=True),
        lambda: n2.extensive(problem),
        lambda: n2.evaluate(problem, [1], workers=1).prices(),
        lambda: n2.evaluate(problem, [1], replications=3),
        lambda: n2.with_slack(problem, 5),
    ):
        with pytest.raises(n2.InputError, match=r"needs the matrices.*the cost function"):
            refused()
    (tmp_path / "own.py").write_text(
        f"import neur2sp_jax as n2\nproblem = n2.from_function(lambda x, s: 1, {BOUNDS}, {DAYS})"
    )
    for command in ("extensive", "solve --certify", "run --certify", "run --prices=prices.csv"):
        status, _, error = cli(*command.split(), "--problem=own.py:problem")
        assert status == 2 and "needs the matrices" in error
    assert not (tmp_path / "runs").exists()
    assert cli("inspect", "--problem=own.py:problem")[0] == 0


def test_the_value_of_the_stochastic_solution_needs_only_calls():
    found = n2.evaluate(n2.from_function(shop, BOUNDS, DAYS), [6], vss=True, fresh=0, workers=1)
    assert found.vss == pytest.approx((5 + 3 * (1 + 3) / 4) - (6 + 3 * 2 / 4), abs=0.02)
    assert found.evpi is None and "no EVPI" in " ".join(found.notes)


def test_no_advice_names_the_slack_that_a_function_cannot_have():
    problem = n2.from_function(lambda x, day: None, {"x": (0, 1)}, {"need": [1.0, 2.0]})
    notes = n2.backtest(problem, None, {"need": [1.234]}, improve=0.05, workers=1).notes
    assert "Let the model give such days a cost" in notes[0]
    with pytest.raises(n2.InputError, match="give this case a cost"):
        n2.evaluate(problem, [0.5], workers=1)
