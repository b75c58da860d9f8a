"""Why a decision or a problem is infeasible."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.solvers import LinearModel, SolverOptions
from neur2sp_jax.solvers.conflict import find_conflict


def shop(needs, rooms=None, most=100, integer=False):
    """Each day needs so much, and has room for so large an order."""
    rooms = rooms or [500] * len(needs)
    return n2.TwoStageProblem(
        n2.Stage([2, 1], [[1, 1]], row_lower=5, upper=[most, 1], names=["order", "spare"]),
        n2.Stage(
            [7, 1],
            [[1, 0], [0, 0], [0, 1]],
            row_lower=[0, -np.inf, 1],
            row_upper=[np.inf, 0, np.inf],
            upper=[15, 9],
            integer=integer,
            names=["rush", "staff"],
            row_names=["cover", "room", "open"],
        ),
        [[1, 0], [1, 0], [0, 0]],
        [n2.RandomEntry("need", "rhs", "cover"), n2.RandomEntry("room", "rhs", "room")],
        n2.ScenarioSet(np.c_[needs, rooms], labels=[f"day{k}" for k in range(len(needs))]),
    )


def reason(call, *arguments, **options):
    with pytest.raises(n2.InputError) as caught:
        call(*arguments, workers=1, **options)
    return str(caught.value)


@pytest.mark.parametrize("integer", [False, True])
def test_a_decision_without_a_recourse(integer):
    assert reason(n2.evaluate, shop([30, 80, 20], integer=integer), [50, 0]).endswith(
        "In scenario day1 these cannot all hold: cover: order + rush >= 80; "
        "order = 50 (the decision); rush <= 15."
    )


def test_every_verb_names_the_scenario_that_no_decision_serves(tmp_path):
    problem = shop([*range(20, 60), 120, 30])
    for message in (
        reason(n2.extensive, problem),
        reason(n2.solve, problem, None, improve=30),
        reason(n2.solve, problem, None, certify=True),
        reason(n2.fit, shop([20, 120]), tmp_path),
    ):
        assert "no decision has a recourse" in message
        assert message.endswith("hold: cover: order + rush >= 120; order <= 100; rush <= 15.")
    assert "scenario day40 " in reason(n2.extensive, problem)


def test_two_scenarios_that_only_conflict_together():
    assert reason(n2.extensive, shop([20, 80, 30, 40], [90, 90, 90, 50])).endswith(
        "In scenarios day1, day3 these cannot all hold: cover: order + rush >= 80 (scenario day1); "
        "room: order <= 50 (scenario day3); rush <= 15 (scenario day1)."
    )


def test_a_first_stage_that_contradicts_itself():
    assert reason(n2.extensive, shop([10], most=3)).endswith(
        "These cannot all hold: a0: order + spare >= 5; order <= 3; spare <= 1."
    )


def solvable(model, rows, lower, upper):
    columns = np.arange(len(model.cost))
    bounds = Bounds(
        np.where(np.isin(columns, lower), model.lower, -np.inf),
        np.where(np.isin(columns, upper), model.upper, np.inf),
    )
    kept = LinearConstraint(model.matrix[rows], model.row_lower[rows], model.row_upper[rows])
    return milp(model.cost, constraints=kept, bounds=bounds, integrality=model.integer).success


@pytest.mark.parametrize("seed", range(8))
def test_a_conflict_is_infeasible_and_has_nothing_to_spare(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-4, 5, (25, 12)) * (rng.random((25, 12)) < 0.3)
    integer = np.arange(12) < 6 * (seed % 2)
    # With integers the rows admit a fractional point, so only integrality conflicts.
    middle = matrix @ rng.uniform(0, 3, 12) + rng.normal(0, 3, 25) * (not integer.any())
    limits = middle - 0.1, np.where(rng.random(25) < 0.5, middle + 0.1, np.inf)
    model = LinearModel(
        np.zeros(12), sp.csr_array(matrix * 1.0), *limits, np.zeros(12), np.full(12, 3.0), integer
    )
    found = find_conflict(model, SolverOptions("highs"), NEVER)
    parts = [found.rows, found.lower, found.upper]
    assert not solvable(model, *parts)
    assert integer[found.integer].all() and bool(len(found.integer)) == integer.any()
    for kind, members in enumerate(parts):
        for member in members if kind == 0 else members[~integer[members]]:
            fewer = [part[part != member] if k == kind else part for k, part in enumerate(parts)]
            assert solvable(model, *fewer)
    assert find_conflict(model, SolverOptions("highs"), Deadline(0)) is None


def test_a_long_conflict_shows_one_member_of_each_family():
    hours = range(12)
    second = n2.Stage(
        np.ones(12),
        np.vstack([np.eye(12), np.ones(12)]),
        row_lower=[*[-np.inf] * 12, 0],
        row_upper=[*[0] * 12, np.inf],
        names=[f"made[{hour}]" for hour in hours],
        row_names=[*(f"room[{hour}]" for hour in hours), "total"],
    )
    first, need = n2.Stage([1], upper=2, names=["size"]), n2.RandomEntry("need", "rhs", "total")
    problem = n2.TwoStageProblem(first, second, [*[[-1]] * 12, [0]], [need], [[20], [30]])
    assert reason(n2.extensive, problem).endswith(
        "In scenario 2 these cannot all hold: room[0]: -size + made[0] <= 0 (and 11 like it); "
        "total: made[0] + made[1] + made[2] + made[3] + made[4] + ... >= 30; size <= 2."
    )
