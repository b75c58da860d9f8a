"""Assignment recourse: what is recognised, and its values and bounds against scipy's MIP."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.recourse.integer.batched_tabu import pack
from neur2sp_jax.recourse.integer.generalised_assignment import Assignment
from neur2sp_jax.recourse.integer.oracle import IntegerSolver
from neur2sp_jax.solvers import LinearModel, Result, SolverOptions, Status
from tests.builders import scipy_optimum

KINDS = ("penalty", "must", "prizes", "at least", "negated")


def packing(seed, kind, jobs=20, resources=7, room=1.05):
    """Jobs of sizes that depend on the resource. The last columns leave one out at a penalty."""
    rng = np.random.default_rng(seed)
    size = rng.integers(5, 30, (jobs, 1)) + rng.integers(0, 3, (jobs, resources))
    shares = rng.dirichlet(np.full(resources, 20))
    capacity = np.floor(room * size.mean(axis=1).sum() * shares) + 8 * (kind == "must")
    cost = rng.uniform(1, 40, (jobs, resources)) - 45 * (kind == "prizes")
    picks = np.kron(np.eye(jobs), np.ones(resources))
    loads = np.tile(np.eye(resources), jobs) * size.ravel()
    matrix, cost = np.vstack([picks, loads]), cost.ravel()
    if kind not in ("must", "prizes"):
        matrix = np.hstack([matrix, np.eye(jobs + resources, jobs)])
        cost = np.append(cost, rng.uniform(500, 520, jobs))
    low = np.repeat([-np.inf if kind == "prizes" else 1, -np.inf], [jobs, resources])
    high = np.append(np.full(jobs, np.inf if kind == "at least" else 1), capacity)
    if kind == "negated":
        matrix[jobs:], low[jobs:], high[jobs:] = -matrix[jobs:], -capacity, np.inf
    ones = np.ones(len(cost))
    return LinearModel(cost, sp.csr_array(matrix), low, high, 0 * ones, ones, ones > 0)


def solved(model, options):
    return IntegerSolver(options).solve_all([model], NEVER)[0]


def reference(model):
    limits, bounds = (model.row_lower, model.row_upper), (model.lower, model.upper)
    return scipy_optimum(model.cost, model.matrix, *limits, *bounds, model.integer)


def assert_is_a_solution(model, result):
    used = model.matrix @ result.x
    assert set(result.x) <= {0, 1} and result.objective == pytest.approx(model.cost @ result.x)
    assert (used >= model.row_lower - 1e-9).all() and (used <= model.row_upper + 1e-9).all()


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_a_brief_and_a_full_solve_enclose_and_reach_the_optimum(solver, seed, kind):
    model = packing(seed, kind, room=1.15)
    best = reference(model)
    assert Assignment.of(model) is not None
    brief = solved(model, SolverOptions(solver, work_limit=0.15))
    assert_is_a_solution(model, brief)
    assert brief.bound - 1e-6 <= best <= brief.objective + 1e-6 <= best + 0.15 * abs(best)
    full = solved(model, SolverOptions(solver))
    assert_is_a_solution(model, full)
    assert (full.status, full.objective) == (Status.OPTIMAL, pytest.approx(best, rel=1e-4))


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
def test_a_small_shortage_costs_a_full_penalty_in_any_units(solver, unit):
    sizes = np.append(np.full(19, 10.0), 13)
    model = packing(0, "penalty", resources=10)
    matrix = model.matrix.toarray()
    matrix[20:] = (matrix[20:] > 0) * np.append(np.repeat(sizes, 10), np.zeros(20)) / unit**0.5
    model = replace(
        model,
        cost=unit * model.cost,
        matrix=sp.csr_array(matrix),
        row_upper=np.append(np.ones(20), np.full(10, 20 / unit**0.5)),
    )
    found = solved(model, SolverOptions(solver, work_limit=0.15))
    assert_is_a_solution(model, found)
    assert found.x[200:].sum() == 1 and 500 * unit < found.bound <= found.objective < 1000 * unit


def test_no_packing_is_reported_as_infeasible(solver):
    model = packing(1, "must", room=0.5)
    found = solved(model, SolverOptions(solver, work_limit=0.15))
    assert (found.status, found.x) == (Status.INFEASIBLE, None)


def test_other_structures_are_left_to_the_solver():
    model = packing(0, "penalty")
    second_capacity = model.with_rows(np.arange(160.0)[None], upper=900)
    least_load = replace(model, row_lower=np.where(np.isinf(model.row_lower), 3, 1))
    relaxed, wide = model.relaxed(), replace(model, upper=2 * model.upper)
    several_pay = replace(packing(0, "at least"), cost=model.cost - 20)
    for other in (second_capacity, least_load, relaxed, wide, several_pay):
        assert Assignment.of(other) is None


@pytest.mark.parametrize("work", [0.003, 0.3])
def test_a_result_depends_on_its_problem_alone_and_not_on_its_company(solver, work):
    models = [
        packing(3, "penalty", jobs=12, resources=10, room=0.9),
        packing(4, "penalty", jobs=12, resources=11, room=0.98),
        packing(5, "prizes", jobs=12, resources=12),
        packing(6, "must", jobs=24, room=1.5),
    ]
    options = SolverOptions(solver, work_limit=work)
    for model, among in zip(models, IntegerSolver(options).solve_all(models, NEVER), strict=True):
        alone = solved(model, options)
        assert np.array_equal(among.x, alone.x) and among.bound == alone.bound


@pytest.mark.parametrize("kind", KINDS)
def test_packing_many_at_once_encloses_each_optimum(kind):
    rooms = (1.1, 1.5) if kind == "must" else (0.5, 0.8, 1.0, 1.5)
    models = [packing(seed, kind, 8, 3, room) for seed in range(3) for room in rooms]
    found = [Assignment.of(model) for model in models]
    packings = pack(found, [assignment.fewest_left_out() for assignment in found], 400, NEVER)
    excesses = []
    for model, assignment, places in zip(models, found, packings, strict=True):
        y, best = assignment.solution(places, len(model.cost)), reference(model)
        assert_is_a_solution(model, Result(Status.LIMIT, "", y, model.cost @ y))
        assert assignment.bound(assignment.fewest_left_out()) <= best + 1e-6
        excesses.append((model.cost @ y - best) / abs(best))
    assert min(excesses) >= -1e-6 and np.median(excesses) < 0.01


def test_brief_costs_are_the_same_on_any_number_of_workers():
    problem = n2.load_problem("cflp_25_25")
    x, scenarios = np.arange(25) % 2, problem.test_set(6)
    one, two = (
        n2.evaluate(problem, x, scenarios, fresh=0, work_limit=0.003, workers=w) for w in (1, 2)
    )
    assert one.objective == two.objective and one.unproven == two.unproven > 0


def test_the_search_ends_at_its_deadline():
    model = packing(0, "must", room=0.5)
    assert pack([Assignment.of(model)], [0], 10**12, Deadline.after(0)) == [None]
