from dataclasses import replace

import highspy
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.failures import Failures, require_labels
from neur2sp_jax.recourse.outcomes import Outcomes
from neur2sp_jax.solvers import Status
from tests.builders import random_problem


def must_cover_demand(integer=False):
    """Buy stock at 1; up to 2 more units can be had at 3. Beyond that there is no recourse."""
    second = n2.Stage([3], [[1]], row_lower=0, upper=2, integer=integer, names=["rush"])
    demand = [n2.RandomEntry("demand", "rhs", 0)]
    return n2.TwoStageProblem(
        n2.Stage([1], upper=20, names=["stock"]), second, [[1]], demand, [[4], [4], [4], [10]]
    )


@pytest.mark.parametrize("integer", [False, True])
def test_infeasible_recourse_names_the_pair_and_saves_the_subproblem(solver, integer, tmp_path):
    with pytest.raises(
        n2.RecourseError, match=r"infeasible.*stock=5.*scenario 4 \(demand=10\).*slack"
    ):
        n2.evaluate(must_cover_demand(integer), [5], solver=solver, workdir=tmp_path)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(next(tmp_path.glob("failed-recourse-*.mps"))))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible


def test_unbounded_recourse_is_named(solver, tmp_path):
    problem = must_cover_demand()
    problem = replace(problem, second=replace(problem.second, cost=[-1], upper=float("inf")))
    with pytest.raises(n2.RecourseError, match="unbounded"):
        n2.evaluate(problem, [5], solver=solver, workdir=tmp_path)


def test_slack_is_charged_and_reported():
    elastic = n2.with_slack(must_cover_demand(), 100)
    short, enough = n2.evaluate(elastic, [5]), n2.evaluate(elastic, [8])
    assert short.objective == pytest.approx(5 + (2 * 3 + 3 * 100) / 4)
    assert (short.slack_used, short.slack_probability, enough.slack_used) == (True, 0.25, False)


def test_feasibility_cuts_find_the_optimum_without_complete_recourse(solver):
    solution = n2.solve(must_cover_demand(), None, certify=True, solver=solver, workers=1)
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(8 + 2 * 3 / 4))


def test_an_infeasible_first_stage_is_refused_by_every_verb():
    problem = replace(must_cover_demand(), first=n2.Stage([1], [[1]], row_lower=30, upper=20))
    for verb in (n2.fit, n2.extensive, lambda p: n2.solve(p, None, certify=True)):
        with pytest.raises(n2.InputError, match="first stage of problem is infeasible"):
            verb(problem)


def test_a_failed_label_is_counted_but_many_are_an_error():
    problem, failures = random_problem(0), Failures()
    batch = Evaluator(problem).batch(np.ones((1, 4)), np.ones((30, 8)))

    def outcomes(*statuses):
        status = np.pad(statuses, (0, 30 - len(statuses)))
        values = np.where(status == Status.OPTIMAL, 1.0, np.nan)
        return Outcomes(values, values, status, np.zeros(30))

    kept = require_labels(
        problem, batch, outcomes(Status.FAILED, Status.INFEASIBLE), None, failures
    )
    assert np.flatnonzero(~kept).tolist() == [0] and "label (1)" in failures.notes()[0]
    with pytest.raises(n2.SolverError):
        require_labels(problem, batch, outcomes(*[Status.FAILED] * 20), None, failures)
    with pytest.raises(n2.RecourseError, match="unbounded"):
        require_labels(problem, batch, outcomes(Status.UNBOUNDED), None, failures)
