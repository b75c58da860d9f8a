"""A fit finds the cost-to-go that dynamic programming does."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.cost_to_go import periods
from neur2sp_jax.cost_to_go.iteration import Iteration, Progress
from neur2sp_jax.cost_to_go.rivals import excess_over_rivals
from neur2sp_jax.recourse.workers import Workers
from tests.cost_to_go.models import CAPACITY, PRICES, history, optimal_costs, store

SMALL = {"samples": 1920, "configs": 1, "workers": 1}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A fit that was interrupted, and then resumed."""
    problem, folder, advanced, rounds = (
        store(),
        tmp_path_factory.mktemp("fit"),
        Iteration.advanced,
        [],
    )

    def interrupted(self, progress, *more):
        rounds.append(progress.done if progress else 0)
        if len(rounds) == 9:
            raise KeyboardInterrupt
        return advanced(self, progress, *more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Iteration, "advanced", interrupted)
        with pytest.raises(KeyboardInterrupt):
            n2.fit(problem, folder, **SMALL)
        return problem, n2.fit(problem, folder, **SMALL), folder, rounds


def test_the_cost_to_go_is_that_of_dynamic_programming(fitted):
    stocks, truth = np.arange(CAPACITY + 1.0)[:, None], optimal_costs()
    learned = np.array([fitted[1].predict(stocks, {"price": [p], "demand": [1]}) for p in PRICES])
    assert np.diff(learned) == pytest.approx(np.diff(truth), abs=0.5)
    assert learned == pytest.approx(truth, rel=0.1)


def test_the_policy_stocks_up_when_it_is_cheap(fitted):
    problem, surrogate, *_ = fitted
    cheap, costly = (n2.solve(problem, surrogate, known={"price": p, "stock": 1}) for p in (1, 6))
    assert (cheap.x[0], costly.x[0]) == pytest.approx((3, 0), abs=0.2)
    policy = surrogate.info["policy"]
    assert policy["foresight_bound"] <= policy["mean"]["mean"] < policy["myopic_mean"]["mean"]
    assert policy["saving"]["lower"] > 0


def test_a_fit_resumes_and_is_reused_only_for_its_own_problem(fitted):
    problem, surrogate, folder, rounds = fitted
    assert rounds == [*range(9), *range(8, surrogate.info["policy"]["rounds"])]
    assert n2.fit(problem, folder, **SMALL).info["seconds"] == surrogate.info["seconds"]
    with pytest.raises(n2.InputError, match="other settings"):
        n2.fit(store(0.8), folder, **SMALL)


def test_runs_that_have_drifted_start_again_unless_the_budget_is_given(
    fitted, tmp_path, monkeypatch, caplog
):
    settled = Progress.settled.fget
    moved = property(lambda last: settled(replace(last, states=last.states + 10 * CAPACITY)))
    monkeypatch.setattr(Progress, "settled", moved)
    monkeypatch.setattr("neur2sp_jax.cost_to_go.learning._MOST_SOLVES", SMALL["samples"])
    given = n2.fit(fitted[0], **SMALL)
    assert given.info["period_solves"] == SMALL["samples"]
    assert "still drifting" in caplog.text
    free = n2.fit(fitted[0], tmp_path, configs=1, workers=1)
    assert free.info["period_solves"] == 2 * SMALL["samples"]
    assert list(tmp_path.glob("**/restart/round-2.npz"))
    assert n2.solve(fitted[0], free, known={"price": 1, "stock": 1}).x[0] == pytest.approx(
        3, abs=0.2
    )


def test_a_longer_history_keeps_the_policy_and_other_prices_do_not(fitted, tmp_path):
    shutil.copytree(fitted[2], tmp_path, dirs_exist_ok=True)
    longer = {k: np.append(own, own[:3]) for k, own in history().items()}
    found = n2.fit(store(table=longer), tmp_path, **SMALL).info["refit"]
    assert (found["action"], found["new_days"]) == ("reused", 3)
    flat = history(seed=1) | {"price": np.resize([1.0, 1.1, 1.2], 360)}  # Stock saves far less.
    rest = np.random.default_rng(0), "auto", Workers(), NEVER
    assert excess_over_rivals(store(table=flat), fitted[1], *rest) > 0.01


def test_rivals_are_compared_on_a_history_shorter_than_the_fit_held_out(fitted):
    info = fitted[1].info | {"policy": fitted[1].info["policy"] | {"periods": 200}}
    flat = history(120, seed=1) | {"price": np.resize([1.0, 1.1, 1.2], 120)}
    rest = np.random.default_rng(0), "auto", Workers(), NEVER
    assert excess_over_rivals(store(table=flat), replace(fitted[1], info=info), *rest) > 0.01


def test_the_commands_take_a_problem_with_a_state(fitted, cli, tmp_path):
    (tmp_path / "store.py").write_text("from tests.cost_to_go.models import store\n")
    (tmp_path / "today.csv").write_text("price,stock\n1,1\n")
    (tmp_path / "days.csv").write_text("price,demand\n1,2\n4,2\n6,2\n")
    shared = "--problem=store.py:store", f"--workdir={fitted[2]}", "--workers=1"
    for words, shown in (
        (("fit", "--samples=1920", "--configs=1"), "myopic cost"),
        (("solve", "--known=today.csv", "--verify=1", "--plans=plans.csv"), "a prediction"),
        (
            ("backtest", "--days=days.csv", "--known=today.csv", "--output=out.csv"),
            "state is worth",
        ),
        (("report",), "report.html"),
    ):
        status, output, error = cli(*words, *shared)
        assert status == 0, error
        assert shown in output
    assert "with foresight" in (fitted[2] / "report.html").read_text()


def test_a_policy_that_runs_into_an_infeasible_state_is_an_error():
    demand = np.where(np.arange(360) % 10 > 6, 6.0, 0.0)  # No stock lasts three such days.
    problem = store(table={"price": np.resize(PRICES, 360), "demand": demand}, rush=0)
    with pytest.raises(n2.InputError, match=r"[Nn]o decision is feasible"):
        n2.fit(problem, **SMALL | {"samples": 100})


@pytest.mark.filterwarnings("error::neur2sp_jax.ExtrapolationWarning")
def test_a_large_period_also_gets_a_surrogate_of_its_recourse(tmp_path, monkeypatch):
    problem, today = store(), {"price": 1, "stock": 1}
    with monkeypatch.context() as patch:
        patch.setattr(periods, "FORM_SIZE", 0)
        recipe = replace(n2.RECIPES["fast"], searches=2, rounds=1)
        n2.fit(problem, tmp_path, recipe=recipe, epochs=20, **SMALL | {"samples": 200})
    surrogate = n2.load_surrogate(tmp_path)
    plans = [
        n2.solve(problem, one, known=today, verify=1, workers=1)
        for one in (surrogate, replace(surrogate, period=None))
    ]
    learned, exact = (plan.objective + plan.cost_to_go for plan in plans)
    assert surrogate.period.names == ("buy",)
    assert exact - 1e-4 <= learned <= exact + 0.3
    assert n2.solve(problem, surrogate, known=today).state_values["stock"] < 0
