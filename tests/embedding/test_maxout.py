"""Maxout units from duals, against the recourse LPs that they stand for."""

import functools
from dataclasses import replace

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.embedding import add_surrogate
from neur2sp_jax.embedding.formulations.trust_region import trust_region
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.fitting.labels.duals import Lagrangian, recombined, solve_duals
from neur2sp_jax.fitting.labels.maxout_units import maxout_units
from neur2sp_jax.minimise.local_search import PenalisedObjective
from neur2sp_jax.minimise.model import SurrogateProblem
from neur2sp_jax.minimise.pool_search import nearest
from neur2sp_jax.problem.moves import Moves
from neur2sp_jax.recourse.oracle import solve_batch
from neur2sp_jax.recourse.outcomes import Batch
from neur2sp_jax.solvers import SolverOptions
from neur2sp_jax.solvers.licence import gurobi_environment
from tests.embedding.shops import measure

SIZE, ROWS = 6, 3


@functools.cache
def plants(seed=0, joined=False, integer=False):
    """Two independent blocks, with random needs, bounds and yields. `joined` adds a shared row."""
    rng = np.random.default_rng(seed)
    blocks = np.kron(np.eye(2), rng.uniform(0.2, 1, (ROWS, 4)))
    matrix = np.vstack([np.hstack([blocks, np.eye(2 * ROWS)]), np.arange(14) < 8 * joined])
    cost = np.append(rng.uniform(1, 3, 8), np.full(2 * ROWS, 9.0))
    limits = {"row_lower": [0] * 6 + [-np.inf], "row_upper": [np.inf] * 6 + [12]}
    second = n2.Stage(cost, matrix, upper=[3] * 8 + [np.inf] * 6, **limits)
    random = [n2.RandomEntry(f"need_{i}", "rhs", row=i, scale=8, offset=1) for i in range(6)]
    random += [n2.RandomEntry("yield", "technology", i, i, offset=0.5) for i in (0, 4)]
    random += [n2.RandomEntry("room", "upper", column=1, scale=4)]
    first = n2.Stage(
        rng.uniform(1, 2, SIZE), [np.ones(SIZE)], row_upper=14, upper=6, integer=integer
    )
    technology = np.vstack([np.eye(SIZE), np.zeros(SIZE)])
    return n2.TwoStageProblem(first, second, technology, random, lambda r: r.random(8))


def pairs(count, seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 6, (count, SIZE)), rng.random((count, 8))


def units(lagrangian, count=400):
    duals = solve_duals(lagrangian, SolverOptions(), NEVER, pairs(count, 1))
    return maxout_units(lagrangian, duals, np.random.default_rng(0)), duals


def true_costs(problem, x, values):
    return solve_batch(Batch(problem.recourse, SolverOptions(), x, values)).values


@functools.cache
def surrogate_of(problem):
    """Maxout units beside one ReLU neuron, and a trust region that costs almost nothing."""
    layer = units(Lagrangian.full(problem.recourse, np.full(8, 0.5)))[0]
    hidden = HeadLayer(np.zeros((0, 1)), np.full((SIZE, 1), 0.1), np.ones((1, 1)), np.full(1, -2.0))
    last = HeadLayer(np.ones((1, 1)), np.zeros((SIZE, 1)), np.zeros((1, 1)), np.zeros(1))
    encoder = Encoder((Dense(np.full((8, 1), 0.2), np.zeros(1)),), ())
    network = Network("icnn", "scenario", encoder, (hidden, last), layer)
    pool, first = np.array([[1.0] * SIZE, [2.0] * SIZE, [0, 1, 2, 3, 4, 0]]), problem.first
    domain = trust_region(None, pool, first, problem.first_cost, network.reads, 50.0, 1e-6)
    names, fingerprint = (first.names, problem.scenario_names), problem.recourse.fingerprint
    return n2.Surrogate(
        network, *names, fingerprint, domain=domain, pool=pool, first_cost=first.cost
    )


@pytest.mark.parametrize("seed", range(4))
def test_units_are_exact_at_their_pairs_and_never_above_the_cost(seed):
    problem = plants(seed)
    layer = units(Lagrangian.full(problem.recourse, np.full(8, 0.5)))[0]
    own, fresh = pairs(400, 1), pairs(200, 2)
    assert len(layer.starts) == 2
    assert layer(*own) == pytest.approx(true_costs(problem, *own), abs=1e-5)
    misses = true_costs(problem, *fresh) - layer(*fresh)
    assert misses.min() > -1e-7 and np.median(misses) < 1e-7
    step = 1e-6 * np.random.default_rng(seed).normal(size=(200, SIZE + 8))
    change = layer(fresh[0] + step[:, :SIZE], fresh[1] + step[:, SIZE:]) - layer(*fresh)
    assert change == pytest.approx(
        (np.hstack(layer.subgradients(*fresh)) * step).sum(axis=1), abs=1e-9
    )


def test_a_joining_row_gets_a_price_and_the_parts_stay_below_the_cost():
    problem = plants(joined=True)
    full = Lagrangian.full(problem.recourse, np.full(8, 0.5))
    layer, duals = units(full)
    split = full.split(duals, 0.5, short_first=True)
    assert len(layer.starts) == 1 and split.dualised.tolist() == [6] and split.prices[0] < 0
    parts, fresh = units(split)[0], pairs(200, 2)
    assert len(parts.starts) == 3 and (parts(*fresh) <= true_costs(problem, *fresh) + 1e-7).all()


def test_pairs_for_cuts_are_not_the_labelled_ones():
    x, values = pairs(50, 0)
    new_x, new_values = recombined(x, values, 300, np.random.default_rng(0))
    owners = (new_values[:, None] == values).all(axis=2).argmax(axis=1)
    assert (abs(new_x - x[owners]).max(axis=1) > 0.02).mean() > 0.97


def test_a_stored_surrogate_keeps_its_units_and_its_trust_region(tmp_path):
    surrogate, (x, values) = surrogate_of(plants()), pairs(9, 3)
    surrogate.save(tmp_path / "s.npz")
    again = n2.load_surrogate(tmp_path / "s.npz")
    assert np.array_equal(again.predict(x, values), surrogate.predict(x, values))
    assert np.array_equal(again.domain.prices, surrogate.domain.prices)
    arrays = dict(np.load(tmp_path / "s.npz"))
    arrays["maxout.decision.indices"] = arrays["maxout.decision.indices"] + 99
    np.savez(tmp_path / "s.npz", **arrays)
    with pytest.raises(n2.InputError, match="damaged"):
        n2.load_surrogate(tmp_path / "s.npz")


@pytest.fixture(scope="module")
def integer_totals():
    """By the forward pass, for each decision in a box that holds the optimum, in each scenario."""
    problem, values = plants(integer=True), pairs(20, 4)[1]
    surrogate = surrogate_of(problem)
    grid = np.stack(np.meshgrid(*[range(7)] * SIZE), axis=-1).reshape(-1, SIZE).astype(float)
    grid = grid[grid.sum(axis=1) == 14]  # Every unit pays, so the row binds.
    contexts = surrogate.network.contexts(n2.ScenarioSet(values))[0]
    return surrogate.network.head(grid[:, None], contexts) + (grid @ problem.first.cost)[:, None]


@pytest.mark.parametrize("risk", [n2.CVaR(0, 0), n2.CVaR(0.8, 0.5)])
def test_solve_finds_the_networks_best_integer_decision(risk, solver, integer_totals):
    problem, values = plants(integer=True), pairs(20, 4)[1]
    surrogate = surrogate_of(problem)
    found = n2.solve(problem, surrogate, values, risk=risk, solver=solver)
    best = risk.value(integer_totals, np.full(20, 1 / 20)).min()
    assert found.predicted_objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("count", "pieces"), [(2, 8), (9, 9), (30, 8)])
@pytest.mark.parametrize("risk", [None, n2.CVaR(0.8, 0.5)])
def test_an_embedded_network_equals_the_forward_pass_at_a_pinned_input(count, pieces, risk):
    surrogate, (points, values) = surrogate_of(plants()), pairs(count, 5)
    costs = np.array([surrogate.predict(points[0], row[None]) for row in values])
    expected = measure(costs, np.full(count, 1 / count), risk or n2.CVaR(0, 0))
    with gp.Model(env=gurobi_environment()) as model:
        x = model.addMVar(SIZE, ub=6)
        added = add_surrogate(model, surrogate, x, values, pieces=pieces, risk=risk, domain=False)
        model.addConstr(x == points[0])
        model.setObjective(added.output)
        model.optimize()
        assert expected + 1e-6 >= added.output.X and added.get_error() <= added.error_bound + 1e-6
        while added.tighten():
            model.optimize()
        assert pytest.approx(expected, rel=1e-3) == added.output.X


@pytest.mark.parametrize("name", ["epigraph", "aggregated", "maxout_cuts"])
def test_each_chosen_formulation_of_maxout_units_reaches_the_optimum(name):
    problem, values = plants(integer=True), pairs(4, 6)[1]
    with gp.Model(env=gurobi_environment()) as model:
        x = model.addMVar(SIZE, ub=6, vtype="I", obj=problem.first.cost)
        model.addConstr(x.sum() <= 14)
        added = add_surrogate(model, surrogate_of(problem), x, values, formulation=name)
        added.output.Obj = 1
        model.optimize()
        reached = n2.evaluate(problem, x.X.round(), values, fresh=0, workers=1).objective
    assert (added.formulation.name, added.formulation.exact) == (name, name != "maxout_cuts")
    assert reached <= 1.02 * n2.extensive(problem, values, workers=1).objective


def test_a_users_own_rows_and_costs_steer_the_embedded_decision():
    problem, values = plants(integer=True), pairs(40, 6)[1]
    surrogate = surrogate_of(problem)
    tight = replace(problem, first=replace(problem.first, row_upper=7, cost=[0.1] * 5 + [30]))
    with gp.Model(env=gurobi_environment()) as model:
        x = model.addMVar(SIZE, ub=6, vtype="I", obj=tight.first.cost)
        model.addConstr(x.sum() <= 7)
        added = add_surrogate(model, surrogate, x, values)
        added.output.Obj = 1
        model.optimize()
        reached = n2.evaluate(tight, x.X.round(), values, fresh=0, workers=1).objective
        assert added.get_error() < 0.01 * reached
    assert reached <= 1.01 * n2.extensive(tight, values, workers=1).objective


@pytest.mark.parametrize("seed", range(5))
def test_moves_are_feasible_and_their_estimates_exact_on_a_small_network(seed):
    rng, problem = np.random.default_rng(seed), plants(seed, integer=True)
    first, network = problem.first, surrogate_of(problem).network
    scenarios, x = n2.ScenarioSet(pairs(4, seed)[1]), rng.multinomial(14, [1 / 6] * 6).clip(0, 6)
    asked = SurrogateProblem(
        first, first.cost, scenarios, Predictor(network, *network.contexts(scenarios))
    )
    objective = PenalisedObjective(
        asked, (first.lower, first.upper), rng.random(SIZE), np.ones(SIZE)
    )
    moves, changes = objective.neighbours(x.astype(float))
    points = x + moves.toarray()
    assert first.feasible(points).all() and (np.diff(changes) >= 0).all()
    assert changes == pytest.approx([objective.value(p) - objective.value(x) for p in points])


def test_a_move_mends_the_rows_that_its_first_step_breaks():
    # One job sits in room 0 of 2, and a room must be open to hold it: [open_0, open_1, in_0, in_1].
    rows = [[0, 0, 1, 1], [-1, 0, 1, 0], [0, -1, 0, 1]]
    limits = {"row_lower": [1, -np.inf, -np.inf], "row_upper": [1, 0, 0]}
    first = n2.Stage(np.ones(4), rows, upper=1, integer=True, **limits)
    moves = Moves(first, (first.lower, first.upper), np.array([1.0, 0, 1, 0])).basic().toarray()
    assert sorted(moves.tolist()) == [[0, 1, -1, 1], [0, 1, 0, 0]]


def test_the_penalty_is_the_distance_to_the_pools_hull():
    first, pool = n2.Stage([1, 1], upper=9), np.array([[0.0, 4], [4, 0]])
    region = trust_region(None, pool, first, first.cost, np.ones(2, bool), 1.0, 1.0)
    for x, distance in (([1, 3], 0), ([3, 3], 2), ([9, 0], 5)):
        centre = nearest(region, np.array(x, float), SolverOptions())
        assert abs(x - centre).sum() == pytest.approx(distance) and centre.sum() == pytest.approx(4)


@pytest.mark.parametrize("constant", [0.0, 1e12])
def test_a_rough_table_keeps_the_differences_under_any_constant(constant):
    network, (points, values) = surrogate_of(plants()).network, pairs(30, 4)
    layer = replace(network.maxout, constant=network.maxout.constant + constant)
    scenarios = n2.ScenarioSet(values)
    rough = Predictor.of(replace(network, maxout=layer), scenarios).table(points, True)
    exact = network.head(points[:, None], network.contexts(scenarios)[0])
    assert rough - constant * len(layer.starts) == pytest.approx(exact, abs=5e-3)
