from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import Deadline, Stopwatch
from neur2sp_jax.deciding.selection.verification import _polished, surer, verify_choice
from neur2sp_jax.problem import CVaR
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.race import race
from neur2sp_jax.solvers import Status
from tests.embedding.shops import RUSH, choose, measure, shops

NONE = np.zeros(0, int)


@pytest.mark.parametrize("seed", range(5))
def test_a_race_on_the_tail_keeps_the_best_though_its_mean_is_worst(seed):
    rng, risk = np.random.default_rng(seed), CVaR(0.95, 0.8)
    demand = np.where(np.arange(300) < 9, 1000.0, rng.integers(5, 15, 300))
    scenarios = n2.ScenarioSet(demand[:, None], rng.dirichlet(np.full(300, 20)))
    orders = np.array([10.0, 0, 400, 1000, 3000, 20])
    evaluator = Evaluator(shops(n2.Stage([2]), [[1]])[0], risk=risk)
    result = race(evaluator, orders[:, None], scenarios, NONE, rng)
    costs = 2 * orders[:, None] + RUSH * np.maximum(demand - orders[:, None], 0)
    truth = np.array([measure(row, scenarios.probabilities, risk) for row in costs])
    assert truth.argmin() == 3 and 3 in result.finishers and result.seen[4] < 100
    for index, evaluation in result.finishers.items():
        assert evaluation.cost == pytest.approx(truth[index])


@pytest.mark.parametrize("risk", [CVaR(0.0), CVaR(0.5, 0.1)])
def test_a_loser_returns_when_the_leader_turns_out_to_have_no_recourse(risk):
    problem = shops(n2.Stage([2]), [[1]], most_rushed=5)[0]
    demand = n2.ScenarioSet(np.append(np.linspace(8, 10, 399), 50)[:, None])
    orders = np.array([[0.0], [10], [90], [45]])
    result = race(Evaluator(problem, risk=risk), orders, demand, NONE, np.random.default_rng(0))
    assert result.infeasible[1] == 399 and 0 in result.infeasible
    assert min(result.finishers, key=lambda index: result.finishers[index].cost) == 3


def test_a_race_without_time_ends_with_no_claim():
    problem, surrogate = shops(n2.Stage([2]), [[1]])
    demand = n2.ScenarioSet(np.arange(9.0)[:, None])
    choice, rng = choose(problem, surrogate, demand), np.random.default_rng(0)
    late = replace(Evaluator(problem), deadline=Deadline(0))
    verdict = verify_choice(late, choice, demand, 4, rng, Stopwatch())
    assert verdict.best is None and "time limit" in verdict.notes[0]
    assert np.array_equal(verdict.candidates[0]["x"], choice.x)
    assert verdict.found_by == choice.found_by


@pytest.mark.parametrize("integer", [False, True])
def test_a_choice_without_a_recourse_is_repaired_or_shown_to_be_hopeless(integer):
    demand, rng = n2.ScenarioSet(np.array([[10.0], [12], [14], [60]])), np.random.default_rng(0)

    def verified(most):
        problem, surrogate = shops(n2.Stage([6], upper=most, integer=integer), [[1]], most_rushed=5)
        choice = choose(problem, surrogate, demand)
        return verify_choice(Evaluator(problem), choice, demand, 3, rng, Stopwatch())

    verdict = verified(100)
    assert (verdict.best.x[0], verdict.found_by) == (pytest.approx(55), "search")
    assert verdict.candidates[0]["infeasible_scenario"] == 4 and "no recourse" in verdict.notes[0]
    with pytest.raises(n2.InputError, match="infeasible"):
        verified(50)


def test_good_guesses_settle_a_race_in_fewer_solves():
    demand = n2.ScenarioSet(np.random.default_rng(0).uniform(0, 100, (200, 1)))
    orders, evaluator = np.array([[80.0], [70], [90]]), Evaluator(shops(n2.Stage([2]), [[1]])[0])
    guesses = 2 * orders + RUSH * np.maximum(demand.values.T - orders, 0)
    plain, guided = (
        race(evaluator, orders, demand, NONE, np.random.default_rng(0), known)
        for known in (None, guesses + 40)
    )
    assert guesses.mean(axis=1).argmin() in guided.finishers
    assert guided.seen[1] < 10 and plain.seen[1] > 100


def test_before_a_search_the_first_choice_is_evaluated_however_little_time_is_left():
    problem, surrogate = shops(n2.Stage([2]), [[1]])
    demand, rng = n2.ScenarioSet(np.arange(9.0)[:, None]), np.random.default_rng(0)
    choice = choose(problem, surrogate, demand)
    verdict = verify_choice(Evaluator(problem), choice, demand, 4, rng, Stopwatch(), Deadline(0))
    assert verdict.best.cost == pytest.approx(2 * 7 + RUSH / 9)


@pytest.mark.parametrize("more", [{"verify": 1}, {"improve": 0.01}])
def test_no_check_ends_worse_than_the_mean_value_plan(more):
    """The network sees no use in any of the warehouses, and every one is needed."""
    first = n2.Stage([30.0] * 6, upper=1, integer=True)
    problem, misled = shops(first, 10 * np.eye(6))
    misled = replace(misled, network=shops(first, np.eye(6))[1].network)
    demand = np.outer([8, 9, 10], np.ones(6))
    assert not n2.solve(problem, misled, demand).x.any()
    found = n2.solve(problem, misled, demand, workers=1, **more)
    assert (found.objective, found.found_by) == (pytest.approx(180), "mean_value")


@pytest.mark.parametrize(
    ("order", "late", "kept", "noted"),
    [(90, False, True, False), (90, True, True, True), (100, True, False, False)],
)
def test_a_blurred_cost_gives_way_only_to_one_that_is_proved_better(order, late, kept, noted):
    """Ordering 95 truly costs 240, but a stopped solve says between 230 and 400."""
    problem, demand = shops(n2.Stage([2.0]), [[1]])[0], n2.ScenarioSet([[100.0]])
    evaluator = Evaluator(problem)
    holder, rival = (evaluator.evaluate(np.array([x], float), demand) for x in (95, order))
    stopped = {"values": np.array([210.0]), "bounds": np.array([40.0])}
    blurred = replace(holder.outcomes, status=np.array([Status.LIMIT]), **stopped)
    evaluator = replace(evaluator, deadline=Deadline(0)) if late else evaluator
    best, notes = surer(evaluator, demand, replace(holder, outcomes=blurred), rival)
    assert (best.x[0], bool(notes)) == (95 if kept else order, noted)


def test_the_polish_crosses_the_jumps_of_integer_recourse():
    """Each crate of 10 earns 12 and costs 10, so the best order is 50. The network says 30."""
    crates = n2.Stage([-12], [[10]], row_upper=0, integer=True)
    random = [n2.RandomEntry("wanted", "upper", column=0)]
    problem = n2.TwoStageProblem(n2.Stage([1.0], upper=100), crates, [[-1]], random, [[5.0]])
    start = Evaluator(problem).evaluate(np.array([30.0]), problem.own_scenarios())
    best = _polished(Evaluator(problem), problem.own_scenarios(), [start], 1.0)
    assert (best.x[0], best.cost) == pytest.approx((50, -10))
