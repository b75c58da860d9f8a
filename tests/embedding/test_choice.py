from dataclasses import replace

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import Deadline
from neur2sp_jax.deciding.selection.candidates import find_candidates
from neur2sp_jax.embedding import add_surrogate
from neur2sp_jax.embedding.surrogate.domain import Domain, ScenarioRange
from neur2sp_jax.problem.feasibility_cuts import FeasibilityCuts
from neur2sp_jax.recourse.cuts.farkas import learn_cuts
from neur2sp_jax.solvers import SolverOptions
from neur2sp_jax.solvers.licence import gurobi_environment
from tests.embedding.shops import RUSH, choose, shops

DEMAND = np.linspace(50, 150, 11)[:, None]


def newsvendor(cost=3.5, unit=1.0, **fields):
    """For `DEMAND` the best order is 120 at a cost of 3.5, 60 at 8.5 and 150 at 0.5."""
    domain = Domain.box(unit * np.array([[80.0], [140.0]]), np.arange(1))
    return shops(n2.Stage([cost]), [[1]], domain=domain, **fields)


def warehouses(**changes):
    """Forty shops with a small and a large warehouse each. The pool never opens a large one."""
    first = n2.Stage(np.repeat([30.0, 90.0], 40), upper=1, integer=True)
    pool = np.hstack([np.random.default_rng(0).random((9, 40)) < 0.5, np.zeros((9, 40))])
    pool[0, :40], pool[1, :40] = 0, 1
    supply = np.hstack([10 * np.eye(40), 25 * np.eye(40)])
    problem, surrogate = shops(first, supply, pool=pool, first_cost=first.cost)
    return replace(problem, first=replace(first, **changes)), surrogate


def demands(low, high):
    return n2.ScenarioSet(np.random.default_rng(1).uniform(low, high, (20, 40)))


def test_a_dive_beats_the_pool_and_stays_in_its_box(solver):
    needed = np.arange(40) % 3 == 0
    scenarios = demands(np.where(needed, 7, 0), np.where(needed, 10, 1))
    choice = choose(*warehouses(), scenarios, solver)
    assert choice.search.dived and (choice.found_by, choice.notes) == ("surrogate", ())
    assert np.array_equal(choice.x, np.append(needed, np.zeros(40)))


def test_a_pool_member_stands_in_for_a_worse_dive():
    # A small warehouse saves about 40 for its 30, but the relaxation rents only 40% of each.
    choice = choose(*warehouses(), demands(3.9, 4.1))
    assert choice.x[:40].all() and (choice.found_by, choice.stopped) == ("pool", False)


def test_the_pool_says_when_it_limits_and_gives_way_to_constraints():
    problem, surrogate = warehouses()
    usual = replace(surrogate, scenario_range=ScenarioRange.of(demands(0, 10).values))
    assert "domain" in choose(problem, usual, demands(19, 21)).notes[0]
    assert choose(problem, usual, demands(30, 35), domain=False).x.all()
    forced = choose(*warehouses(lower=np.arange(80) == 79), demands(7, 10))
    assert forced.x[79] == 1


def test_new_costs_lead_away_from_the_pool_with_a_warning():
    with pytest.warns(n2.ExtrapolationWarning, match="first-stage costs"):
        choice = choose(*warehouses(cost=np.repeat([30.0, -900.0], 40)), demands(15, 20))
    assert choice.x[40:].all()
    with pytest.warns(n2.ExtrapolationWarning, match="limits its choice"):
        choose(*warehouses(cost=np.repeat([30.0, 5.0], 40)), demands(15, 20))
    assert not choose(*warehouses(cost=np.repeat([31.0, 89.0], 40)), demands(7, 10)).notes


@pytest.mark.parametrize("unit", [1e-3, 1, 1e8])
def test_the_domain_is_noted_only_when_it_limits(unit):
    problem, surrogate = newsvendor(unit=unit)
    usual, tripled = (
        choose(problem, surrogate, n2.ScenarioSet(factor * unit * DEMAND)) for factor in (1, 3)
    )
    assert (usual.x[0] / unit, usual.notes) == (pytest.approx(120), ())
    assert tripled.x[0] / unit == pytest.approx(140) and "domain" in tripled.notes[0]


def test_new_costs_move_a_decision_past_the_domain():
    with pytest.warns(n2.ExtrapolationWarning):
        choice = choose(*newsvendor(8.5, first_cost=np.array([3.5])), n2.ScenarioSet(DEMAND))
    assert choice.x[0] == pytest.approx(60)


def test_unfamiliar_scenarios_are_noticed_in_tiny_units():
    seen = ScenarioRange.of(1e-12 * DEMAND)
    assert seen.complaint(n2.ScenarioSet(1e-12 * DEMAND), ("d",)) is None
    assert seen.complaint(n2.ScenarioSet(3e-12 * DEMAND), ("d",))


def test_a_deadline_that_has_passed_still_gives_a_decision(solver):
    problem, surrogate = warehouses()
    choice = choose(
        problem, replace(surrogate, pool=None), demands(2, 9), solver, deadline=Deadline(0)
    )
    assert problem.first.violation(choice.x) is None


def scarce(upper=np.inf):
    """At most 5 can be rushed, which was learned from an order of 0 and a demand of 20."""
    problem, surrogate = shops(n2.Stage([3.5], upper=upper), [[1]], most_rushed=5)
    cuts = learn_cuts(problem.recourse, np.zeros((1, 1)), np.full((1, 1), 20.0), SolverOptions())
    return problem, replace(surrogate, feasibility=cuts)


def test_feasibility_cuts_apply_to_new_scenarios(solver):
    choice = choose(*scarce(), n2.ScenarioSet(DEMAND), solver)
    assert choice.x[0] == pytest.approx(145) and "unchecked" in choice.caveats[0]
    with pytest.raises(n2.InputError, match="no decision has a recourse"):
        choose(*scarce(upper=140), n2.ScenarioSet(DEMAND), solver)
    problem, surrogate = scarce()
    unproved = replace(surrogate, feasibility=FeasibilityCuts.empty(1, 1))
    assert choose(problem, unproved, n2.ScenarioSet(DEMAND), solver).caveats


def test_feasibility_cuts_join_a_users_model():
    with gp.Model(env=gurobi_environment()) as model:
        x = model.addMVar(1)
        added = add_surrogate(model, scarce()[1], x, DEMAND)
        model.setObjective(3.5 * x.sum() + added.output)
        model.optimize()
        assert x.X[0] == pytest.approx(145)
        added.remove()
        x.UB = 140
        with pytest.raises(n2.InputError, match="No decision within the bounds"):
            add_surrogate(model, scarce()[1], x, DEMAND)
        assert (model.NumVars, model.NumConstrs) == (1, 0)


def test_a_users_model_gets_usable_rows_in_huge_units():
    """Training on quantities of 1e13 leaves weights below what Gurobi keeps."""
    unit, (_, surrogate) = 1e12, shops(n2.Stage([1]), [[1]])
    hidden, last = surrogate.network.layers
    hidden = replace(hidden, decision=hidden.decision / 1e14, context=hidden.context / 1e14)
    layers = (hidden, replace(last, hidden=1e14 * last.hidden))
    surrogate = replace(surrogate, network=replace(surrogate.network, layers=layers))
    with gp.Model(env=gurobi_environment()) as model:
        x = model.addMVar(1)
        model.setObjective(
            0.35 * RUSH * x.sum() + add_surrogate(model, surrogate, x, unit * DEMAND).output
        )
        model.optimize()
        assert x.X[0] / unit == pytest.approx(120)


def test_a_mixed_first_stage_with_a_pool_is_dived_in_and_gives_distinct_candidates():
    first = n2.Stage([100, 3.5], [[-200, 1]], row_upper=0, upper=[1, np.inf], integer=[1, 0])
    pool = np.array([[1.0, 60], [1, 100], [1, 140], [0, 0]])
    choice = choose(*shops(first, [[0, 1]], pool=pool), n2.ScenarioSet(DEMAND))
    assert choice.search.dived and choice.x == pytest.approx([1, 110], abs=10.01)
    found = find_candidates(choice, 4, np.random.default_rng(0), Deadline())
    assert len(np.unique(found.round(6), axis=0)) == 4 and first.feasible(found).all()
