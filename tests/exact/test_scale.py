"""Bunching, kept bases, independent components, growing samples and Dask, against plain solves."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER
from neur2sp_jax.exact import sampling
from neur2sp_jax.exact.benders import duals, subproblems
from neur2sp_jax.exact.benders.engine import Engine
from neur2sp_jax.recourse.cuts.separability import summed
from neur2sp_jax.recourse.evaluation import Evaluator
from neur2sp_jax.recourse.oracle import solve_batch
from neur2sp_jax.recourse.workers import Workers
from neur2sp_jax.solvers import Session, SolverOptions, Status
from tests.builders import optimum, random_problem, recourse_cost, true_objective
from tests.exact.problems import siting


def fixed_recourse(seed, scenarios, slack=np.inf):
    """Random right-hand sides, bounds and technology, with ties that make bases degenerate."""
    problem = random_problem(seed, "continuous")
    random = [entry for entry in problem.random if entry.kind not in ("cost", "recourse")]
    second = replace(problem.second, upper=np.append(np.full(4, 3.0), np.full(8, slack)))
    table = np.random.default_rng(seed).uniform(0.5, 2, (scenarios, len(random))).round(1)
    return replace(problem, second=second, random=random, distribution=table)


def farm(seed, crops=6, scenarios=8):
    """Each crop sells up to a contract, and cheaply beyond it. A fee involves no decision."""
    rng = np.random.default_rng(seed)
    price, eye = rng.uniform(2, 4, crops), sp.eye_array(crops)
    second = n2.Stage(
        np.concatenate([-price, -0.2 * price, [3]]),
        sp.hstack([eye, eye, np.zeros((crops, 1))]),
        row_upper=0,
        lower=np.append(np.zeros(2 * crops), 1),
        upper=np.append(rng.uniform(5, 20, crops), np.full(crops + 1, np.inf)),
    )
    random = [n2.RandomEntry(f"yield{c}", "technology", c, c, scale=-1) for c in range(crops)]
    weights = rng.dirichlet(np.ones(scenarios - 1))
    table = n2.ScenarioSet(rng.uniform(1, 3, (scenarios, crops)), np.append(weights, 0))
    first = n2.Stage(rng.uniform(2, 3, crops), np.ones((1, crops)), row_upper=6 * crops)
    return n2.TwoStageProblem(first, second, np.zeros((crops, crops)), random, table)


@pytest.mark.parametrize("seed", range(4))
def test_bunching_gives_each_scenarios_own_value_with_few_solves(seed):
    problem = fixed_recourse(seed, 3000, slack=4 if seed == 3 else np.inf)
    x, values = np.full(4, 0.7), problem.own_scenarios().values
    evaluator = Evaluator(problem, SolverOptions(("highs", "gurobi")[seed % 2]))
    found = solve_batch(evaluator.batch(x[None], values))
    expected = np.array([recourse_cost(problem, x, row) for row in values[::60]], float)
    assert found.values[::60] == pytest.approx(expected, nan_ok=True)
    assert found.solver_calls < 300 + 3 * found.failed.sum()


@pytest.mark.parametrize("risk", [None, n2.CVaR(0.5, 0.5)])
def test_growing_samples_and_bunching_prove_the_extensive_forms_optimum(monkeypatch, risk):
    monkeypatch.setattr(sampling, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive._MOST_ENTRIES", 0)
    problem, sizes, separate = fixed_recourse(0, 600), [], Engine.separate

    def counted(engine, *arguments, **options):
        sizes.append(len(engine.scenarios))
        return separate(engine, *arguments, **options)

    monkeypatch.setattr(Engine, "separate", counted)
    found = n2.solve(problem, None, certify=True, risk=risk, workers=1)
    best = n2.extensive(problem, risk=risk, workers=1).objective
    assert (found.status, found.objective) == ("optimal", pytest.approx(best))
    assert sizes == sorted(sizes) and sizes[0] == 100


@pytest.mark.parametrize("seed", range(3))
def test_the_components_cuts_add_up_to_the_cost_and_prove_the_optimum(monkeypatch, seed, tmp_path):
    monkeypatch.setattr(
        "neur2sp_jax.recourse.cuts.separability._MOST_ESTIMATES", (4, 18, 100)[seed]
    )
    monkeypatch.setattr(subproblems, "_BLOCK_VALUES", 100)
    monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive._MOST_ENTRIES", 0)
    problem, x = farm(seed), np.arange(6.0)
    scenarios = problem.own_scenarios()
    with contextlib.closing(Engine(Evaluator(problem), scenarios, NEVER)) as engine:
        cuts = summed(list(engine.separate(x).separation.by_component))
    later = scenarios.probabilities @ [recourse_cost(problem, x, row) for row in scenarios.values]
    assert engine.subproblems.components.mass @ cuts.at(x) == pytest.approx(later)
    for _ in ("cold", "from kept duals"):
        found = n2.solve(problem, None, certify=True, workers=1, workdir=tmp_path)
        assert (found.status, found.objective) == (
            "optimal",
            pytest.approx(optimum(problem, scenarios)),
        )


@pytest.mark.parametrize(("held", "pivots"), [(0, 0), (1000, 0), (1000, 100)])
def test_scenarios_that_share_a_solver_model_start_from_their_own_bases_if_that_saves_pivots(
    solver, monkeypatch, held, pivots
):
    monkeypatch.setattr("neur2sp_jax.recourse.block_diagonal._RESTORING_PIVOTS", pivots)
    monkeypatch.setattr(subproblems, "_HELD_VALUES", held)
    monkeypatch.setattr(subproblems, "_MODEL_ENTRIES", 0)
    monkeypatch.setattr("neur2sp_jax.recourse.block_diagonal._LP_ENTRIES", 100)
    problem, bases, solve = random_problem(0, "continuous", scenarios=9), [], Session.solve
    monkeypatch.setattr(
        Session,
        "solve",
        lambda *given, **named: bases.append(named.get("basis")) or solve(*given, **named),
    )
    found = n2.solve(problem, None, certify=True, solver=solver, workers=1)
    assert found.objective == pytest.approx(optimum(problem, problem.own_scenarios()))
    assert any(basis is not None and basis[0] == solver for basis in bases) == (pivots == 0)


def test_kept_duals_shrink_to_a_size_that_can_be_read(monkeypatch, tmp_path):
    monkeypatch.setattr(duals, "_KEPT_VALUES", 60)
    problem = random_problem(0, "continuous")
    n2.solve(problem, None, certify=True, workers=1, workdir=tmp_path)
    assert 0 < duals.recall(tmp_path, problem).prices.size <= 60


def test_dask_workers_keep_their_scenarios_and_may_be_lost(monkeypatch):
    from distributed import Client

    monkeypatch.setattr(subproblems, "_SHARED_ENTRIES", 1)
    problem, built, block = siting(1), [], subproblems.Block
    monkeypatch.setattr(subproblems, "Block", lambda *given: built.append(1) or block(*given))
    scenarios, x = problem.own_scenarios(), np.ones(4)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with Client(processes=False, n_workers=2, threads_per_worker=1, **local) as client:
        evaluator = Evaluator(problem, workers=Workers(client=client))
        with contextlib.closing(Engine(evaluator, scenarios, NEVER)) as engine:
            costs = [engine.separate(x).cost for _ in range(3)]
            assert len(built) == 2
            for left in (1, 0):
                client.cluster.scale(left)
                client.cluster.sync(client.cluster._correct_state)
                costs.append(engine.separate(x).cost)
    assert costs == pytest.approx(costs[:1] * 5)
    assert "Dask worker" in evaluator.failures.notes()[0]


def test_a_search_with_integers_starts_from_a_samples_decision_if_passes_are_costly(monkeypatch):
    monkeypatch.setattr(sampling, "ENTRY_WORK", 1.0)
    monkeypatch.setattr(sampling, "_SMALLEST", 5)
    problem, sizes, evaluate = siting(2, integer=False, scenarios=60), [], Engine.evaluate
    monkeypatch.setattr(
        Engine,
        "evaluate",
        lambda engine, x: sizes.append(len(engine.scenarios)) or evaluate(engine, x),
    )
    found = n2.solve(problem, None, "all", certify=True, workers=1)
    best = n2.extensive(problem, "all", workers=1).objective
    assert (found.status, found.objective) == ("optimal", pytest.approx(best))
    assert sizes == sorted(sizes) and sizes[0] <= 5 < sizes[-1]


def without_complete_recourse():
    """Three stocks must cover twelve scenarios' needs. The mean's stocks fail in most of them."""
    rng = np.random.default_rng(0)
    second = n2.Stage(
        [1, 2, 3], np.vstack([np.eye(3), 1 - np.eye(3)]), row_upper=[0] * 3 + [99] * 3
    )
    random = [n2.RandomEntry(f"need{k}", "row_lower", row=3 + k) for k in range(3)]
    technology = np.vstack([-np.eye(3), np.zeros((3, 3))])
    first = n2.Stage([4, 3, 2], upper=50)
    return n2.TwoStageProblem(first, second, technology, random, rng.uniform(1, 9, (12, 3)))


def test_a_pass_ends_at_the_first_block_with_enough_scenarios_that_lack_a_recourse(monkeypatch):
    monkeypatch.setattr(subproblems, "_BLOCK_VALUES", 80)
    problem = without_complete_recourse()
    with contextlib.closing(Engine(Evaluator(problem), problem.own_scenarios(), NEVER)) as engine:
        short, ample = engine.separate(np.zeros(3)), engine.separate(np.full(3, 9.0))
    assert short.cost == np.inf and len(short.added)
    assert (short.separation.outcomes.status[4:] == Status.LIMIT).all()
    assert ample.cost == pytest.approx(
        true_objective(problem, np.full(3, 9.0), problem.own_scenarios())
    )


def test_a_few_large_scenarios_make_a_sample_whose_feasibility_cuts_carry_over(monkeypatch):
    monkeypatch.setattr(sampling, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(sampling, "_SMALLEST_ENTRIES", 1)
    monkeypatch.setattr("neur2sp_jax.exact.bounding.extensive._MOST_ENTRIES", 0)
    problem = without_complete_recourse()
    best, scenarios = n2.extensive(problem, workers=1), problem.own_scenarios()
    with contextlib.closing(Engine(Evaluator(problem), scenarios, NEVER)) as engine:
        cuts = sampling.from_samples(engine, np.zeros(3), NEVER, 0).feasibility_cuts
    assert (cuts.at(np.zeros(3)) > 0).any() and (cuts.at(best.x) <= 1e-7).all()
    found = n2.solve(problem, None, certify=True, workers=1)
    assert (found.status, found.objective) == (
        "optimal",
        pytest.approx(optimum(problem, scenarios)),
    )
