"""The quick model of a period agrees with the user's own, and bad states are refused."""

import highspy
import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2
from experiments.studies import smoothing
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.cost_to_go.cutting_planes import PeriodSolver
from neur2sp_jax.cost_to_go.foresight import foresight_bound, state_range
from neur2sp_jax.cost_to_go.periods import Periods, representatives
from neur2sp_jax.cost_to_go.simulation import Policy, StateSpace, disposable
from neur2sp_jax.exact.extensive.form import extensive_form
from neur2sp_jax.solvers import SolverOptions, licence
from tests.cost_to_go.models import CAPACITY, RUSH, build, history, made_up, store

OPTIONS = SolverOptions()
MYOPIC = Policy(None, 0.0, OPTIONS, NEVER)


def periods(problem):
    return Periods.of(problem, np.random.default_rng(0))


def everywhere(day, bent):
    """The state and the day's values enter costs, bounds, sides and coefficients."""
    m, s = highspy.Highs(), day["s"]
    m.silent()
    x = m.addVariable(0.2 * s, 3 + s, day["f"] + 0.3 * s, name="x")
    y = m.addVariable(0, 1 + 0.5 * (s**2 if bent else s), 1 + day["u"] - 0.2 * s, name="y")
    z, kept = m.addVariable(obj=7, name="z"), m.addVariable(ub=2, obj=0.1, name="kept")
    m.addConstr((1 + 0.2 * s) * x <= 2 + day["f"])
    m.addConstr((0.5 + 0.1 * s) * x + (1 + day["u"]) * y + z - kept >= 6 - s + day["u"])
    return m


@pytest.mark.parametrize("bent", [False, True])
def test_a_periods_cost_and_slope_are_those_of_the_users_model(bent):
    rng = np.random.default_rng(0)
    table = {"f": rng.uniform(1, 3, 6), "u": rng.uniform(0, 1, 6)}
    problem = n2.from_builder(
        lambda day: everywhere(day, bent), "x", table, known="f", state={"s": "kept"}
    )
    days, solver = periods(problem).realised, PeriodSolver(OPTIONS)

    def own(day, s):
        m = everywhere({"f": table["f"][day], "u": table["u"][day], "s": s}, bent)
        m.run()
        return m.getObjectiveValue()

    for day, s in enumerate(rng.uniform(0.1, 1.9, 6)):
        [step] = MYOPIC.steps(solver, days, day, np.array([[s]]))
        slope = np.nan if bent else (own(day, s + 1e-6) - own(day, s - 1e-6)) / 2e-6
        assert step.cost == pytest.approx(own(day, s))
        assert step.slopes == pytest.approx([slope], abs=1e-4, nan_ok=True)


def test_a_filled_model_is_the_days_extensive_form_with_random_squares_in_both_stages():
    first = n2.Stage([-4, -1], [[1, 1]], row_upper=4, hessian=[[-2, -1], [-1, -3]], names="ab")
    second = n2.Stage([-9, 0, 0], [[-1, 1, 1]], row_lower=0, row_upper=0, upper=4)
    entries = [
        n2.RandomEntry("s", "rhs", 0),
        n2.RandomEntry("u", "technology", 0, 1, scale=-1),
        n2.RandomEntry("u", "hessian", None, 1, scale=-1, offset=-0.1),
        n2.RandomEntry("f", "hessian", None, "a", scale=-1, offset=-2),
        n2.RandomEntry("f", "cost", None, "b", scale=2, offset=1),
    ]
    table = {"f": [1.0, 3.0, 2.0], "u": [0.5, 0.25, 0.75]}
    problem = n2.TwoStageProblem(
        first, second, [[-1, -1]], entries, table, known="f", state={"s": "y2"}, maximize=True
    )
    days, day = periods(problem).planned, problem.given({"f": 3.0, "s": 1.5})
    rows = days.rows[1].copy()
    rows[:, days.places] = 1.5
    given = n2.ScenarioSet(rows, days.probabilities[1], names=problem.derivation.names)
    expected = extensive_form(day, day.read(given))
    found = days.model.filled(days.inputs_at(1, np.array([1.5])), days.probabilities[1])
    size = len(expected.cost)
    assert found.cost[:size] == pytest.approx(expected.cost)
    assert found.row_upper == pytest.approx(expected.row_upper)
    assert found.matrix.toarray()[:, :size] == pytest.approx(expected.matrix.toarray())
    assert found.hessian.toarray()[:size, :size] == pytest.approx(expected.hessian.toarray())


def test_foresight_gives_the_optimum_of_the_whole_path():
    table = history()
    days = periods(store()).realised.take(np.arange(12))
    costs = np.where(np.arange(CAPACITY + 1) == 1, 0.0, np.inf)  # Of arriving with each stock.
    for price, demand in zip(table["price"][:12], table["demand"], strict=False):
        needed = (np.arange(CAPACITY + 1)[:, None] + demand - np.arange(CAPACITY + 1)).clip(min=0)
        costs = (costs + price * needed.clip(max=3) + RUSH * (needed - 3).clip(min=0)).min(axis=1)
    assert foresight_bound(days, np.ones(1), OPTIONS, NEVER) == pytest.approx(costs.min() / 12)


def test_a_path_beyond_the_licence_only_has_no_bound_from_foresight(monkeypatch, caplog):
    monkeypatch.setattr(licence, "_verdicts", {True: licence._Verdict("its licence is small")})
    days = periods(store()).realised
    assert foresight_bound(days, np.ones(1), SolverOptions("gurobi"), NEVER) is None
    assert "its licence is small" in caplog.text


def test_a_range_is_found_from_the_rows_or_asked_for():
    def limited(day):
        m = build(day, most=np.inf)
        m.addConstr(2 * m.getVariables()[3] <= 4 + day["price"])
        return m

    problem = n2.from_builder(limited, "buy", history(), known="price", state={"stock": "left"})
    assert np.ravel(state_range(periods(problem).realised, ["stock"], OPTIONS)).tolist() == [0, 5]
    with pytest.raises(n2.InputError, match=r"'stock' has no upper bound.*Give its variable"):
        n2.fit(store(most=np.inf), workers=1)


@pytest.mark.parametrize("seed", range(5))
def test_a_few_scenarios_keep_the_mean_and_the_tail(seed):
    rng = np.random.default_rng(seed)
    rows, weights = rng.lognormal(size=(400, 1)), rng.dirichlet(np.full(400, 5.0))
    chosen, chances = representatives(rows, weights, 48)
    assert len(chosen) <= 48
    assert chances @ rows[chosen] == pytest.approx(weights @ rows, rel=0.02)
    assert rows[chosen].max() >= np.quantile(rows, 0.99)


def test_a_problem_from_arrays_takes_a_state():
    second = n2.Stage([RUSH, 0, 0], [[-1, 1, 1]], row_lower=0, row_upper=0, upper=[9, 9, CAPACITY])
    entries = [n2.RandomEntry("stock", "rhs", 0), n2.RandomEntry("demand", "rhs", 0, scale=-1)]
    demands, state = {"demand": [0.0, 1.0, 2.0]}, {"stock": "y2"}
    problem = n2.TwoStageProblem(
        n2.Stage([4], upper=3), second, [[-1]], entries, demands, state=state
    )
    with pytest.warns(n2.FitWarning, match="myopic"):
        plan = n2.solve(problem, None, known={"stock": 0.25})
    assert plan.x == pytest.approx([0.75])


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"state": {"stock": "lft"}}, r"no such variable \(is it 'left'\?\)"),
        ({"state": {"stock": "left", "waste": "waste"}}, "carries waste over, but the model"),
        ({"state": ["stock"]}, "Give a dictionary"),
        *(({"discount": bad}, "above 0 and at most 1") for bad in (0, 1.01, -1, np.nan, "0.9")),
        ({"state": {}}, "`discount` needs a `state`"),
    ],
)
def test_a_bad_state_is_refused(arguments, complaint):
    with pytest.raises(n2.InputError, match=complaint):
        store(**arguments)


@pytest.mark.parametrize("step", ["D", "h", "B", "MS", "W"])
def test_dates_may_have_any_step_but_no_gap(step):
    table = pd.DataFrame(history(30)).assign(
        date=pd.date_range("2030-01-07", periods=30, freq=step)
    )
    assert store(table=table).known.names == ("price", "stock")
    with pytest.raises(n2.InputError, match="has a gap from 203"):
        store(table=table.drop(index=10))
    with pytest.raises(n2.InputError, match="does not move forward"):
        store(table=table[::-1])


def test_a_state_without_a_feasible_decision_is_named():
    problem = store(rush=0)
    with pytest.raises(n2.InputError, match="No decision is feasible from the state stock=0"):
        n2.solve(problem, made_up(problem, 0), {"demand": [4.0]}, known={"price": 1, "stock": 0})


def test_a_cost_to_go_is_only_for_its_own_state_and_discount():
    with pytest.raises(n2.InputError, match=r"`discount` 0.9, and .* 0.5"):
        n2.solve(store(0.5), made_up(store(), 0), known={"price": 1, "stock": 0})


def test_only_a_state_that_can_be_thrown_away_is_taken_to_do_no_harm():
    def kept(day):  # Stock costs nothing today, and yet it cannot be got rid of.
        m = build(day, most=50)
        m.changeColBounds(2, 0, 0)
        return m

    forced = n2.from_builder(kept, "buy", history(), known="price", state={"stock": "left"})
    space = StateSpace(np.zeros(1), np.full(1, 4.0), np.zeros(1, bool), np.ones(1))
    found = [
        disposable(periods(problem).realised, space, MYOPIC, np.random.default_rng(0)).item()
        for problem in (store(), forced)
    ]
    assert found == [True, False]
    wide = StateSpace(np.array([-500.0, 0]), np.array([500.0, 200]), np.zeros(2, bool), np.ones(2))
    days = periods(smoothing.problem()).realised  # Its costs are all quadratic.
    assert not disposable(days, wide, MYOPIC, np.random.default_rng(0)).any()
