import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.recourse.matrix_oracle import MatrixOracle
from tests.builders import optimum, random_problem, true_objective
from tests.fitting.shops import fit, shop

QUICK = {"samples": 1200, "epochs": 120, "workers": 1}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    problem, folder = (
        random_problem(0, "binary", True, scenarios=12),
        tmp_path_factory.mktemp("fit"),
    )
    return problem, n2.fit(problem, folder, **QUICK), folder


@pytest.mark.parametrize(
    ("first", "integer", "maximize", "solver"),
    [
        ("continuous", False, True, "highs"),
        ("integer", False, False, "gurobi"),
        ("mixed", True, True, "gurobi"),
    ],
)
def test_verified_decisions_are_near_the_optimum(first, integer, maximize, solver):
    problem = random_problem(1, first, integer, maximize)
    recipe = replace(n2.RECIPES["fast"], rounds=2 if integer else 1)
    settings = QUICK | {"recipe": recipe} | ({} if integer else {"samples": 600, "configs": 1})
    surrogate, scenarios = n2.fit(problem, solver=solver, **settings), problem.own_scenarios()
    solution = n2.solve(problem, surrogate, verify=8, solver=solver, workers=1)
    assert surrogate.info["recourse_solves"] <= settings["samples"]
    assert surrogate.info["solver"] == solver
    assert solution.objective == pytest.approx(
        true_objective(problem, solution.x, scenarios), abs=1e-4
    )
    assert solution.objective == pytest.approx(
        optimum(problem, scenarios), abs=0.3 if integer else 1e-3
    )
    assert problem.sign * (solution.objective - solution.candidates[0]["objective"]) <= 1e-9


def test_binary_candidates_are_the_networks_best_and_the_truth_picks_among_them(fitted, solver):
    problem, surrogate, _ = fitted
    scenarios = problem.own_scenarios()
    corners = (np.arange(16)[:, None] >> np.arange(4)) & 1
    corners = corners[problem.first.feasible(corners)]
    ranking = np.sort(7 + corners @ problem.first.cost + surrogate.predict(corners, scenarios))
    solution = n2.solve(problem, surrogate, verify=4, solver=solver, workers=1)
    assert [c["predicted_objective"] for c in solution.candidates] == pytest.approx(ranking[:4])
    assert solution.objective == pytest.approx(optimum(problem, scenarios), abs=1e-4)
    assert len(n2.solve(problem, surrogate, verify=99, solver=solver, workers=1).candidates) == len(
        corners
    )
    assert (solution.status, n2.solve(problem, surrogate, certify=True, workers=1).status) == (
        "feasible",
        "optimal",
    )


def test_without_verify_no_recourse_is_solved_and_no_true_cost_is_claimed(fitted, monkeypatch):
    problem, surrogate, _ = fitted
    monkeypatch.delattr(MatrixOracle, "evaluate")
    values = problem.own_scenarios().values
    first, second = (n2.solve(problem, surrogate, part) for part in (values[:3], values[3:]))
    assert (first.objective, first.lower_bound, first.status) == (None, None, "feasible")
    assert abs(first.predicted_objective - second.predicted_objective) > 0.1


def test_the_first_stage_may_change_but_not_the_recourse(fitted):
    problem, surrogate, _ = fitted
    changed = n2.Stage([-900, 900, -900, 900], [[1, 0, 1, 0]], row_upper=1, upper=1, integer=True)
    assert n2.solve(replace(problem, first=changed), surrogate).x @ [1, 5, 1, 5] == 1
    with pytest.raises(n2.InputError, match="recourse problem"):
        n2.solve(random_problem(1, "binary", True), surrogate)
    with pytest.warns(n2.ExtrapolationWarning):
        assert "outside" in n2.solve(problem, surrogate, np.full((1, 8), 9.0)).notes[0]


def test_an_unfinished_fit_resumes_to_the_same_surrogate(fitted, tmp_path):
    problem, surrogate, folder = fitted
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    head = tmp_path / "fast" / "icnn"
    for path in (head / "surrogate.npz", head / "round-3/data/labels-0001.npz"):
        path.unlink()
    for path in (head / "round-4", head / "final-sweep"):
        shutil.rmtree(path)
    resumed = n2.fit(problem, tmp_path, **QUICK)
    assert np.array_equal(resumed.network.layers[0].decision, surrogate.network.layers[0].decision)
    with pytest.raises(n2.InputError, match="epochs was 120, now 5"):
        n2.fit(problem, tmp_path, **QUICK | {"epochs": 5})


def test_a_spent_time_limit_still_gives_a_surrogate(fitted):
    surrogate = n2.fit(fitted[0], time_limit=0, **QUICK)
    assert surrogate.info["recourse_solves"] <= 50
    assert fitted[0].first.violation(n2.solve(fitted[0], surrogate).x) is None


def test_the_papers_recipe_solves_siplibs_smallest_instance(smps_dir, tmp_path):
    problem = n2.load_problem(smps_dir / "sslp/sslp_5_25_50.cor")
    space = {
        "optimizer": "adam",
        "batch_size": 32,
        "hidden": 64,
        "embed1": 16,
        "embed2": 16,
        "embed3": 8,
        "dropout": 0,
    }
    options = {"samples": 200, "configs": 2, "epochs": 200, "halving": False, "workers": 1}
    recipe = replace(n2.RECIPES["paper"], max_set_size=8)
    for model in ("icnn", "relu"):  # They share the labels.
        surrogate = n2.fit(problem, tmp_path, recipe=recipe, model=model, space=space, **options)
        assert n2.solve(problem, surrogate, verify=8, workers=1).objective == pytest.approx(-121.6)


@pytest.fixture
def short_training(monkeypatch):
    monkeypatch.setattr("neur2sp_jax.fitting.diagnosis._STEPS", 1500)


def test_diagnose_tells_convex_from_not_convex(short_training):
    # One unit of the recourse is needed unless x lies near 0 or 4, so the cost has a hump.
    second = n2.Stage(
        [10, 0],
        [[4, 4], [-4, 4]],
        row_lower=[0, -np.inf],
        row_upper=[np.inf, 0],
        upper=1,
        integer=True,
    )
    random = [n2.RandomEntry("w", "rhs", 0, scale=-1), n2.RandomEntry("w", "rhs", 1)]
    hump = n2.TwoStageProblem(
        n2.Stage([0], upper=4), second, [[-1], [-1]], random, lambda rng: rng.uniform(0.9, 1.1)
    )
    found = n2.diagnose(hump, 5, samples=500, workers=1)
    assert (found.convex, found.best_model, found.convexity_case) == (False, "relu", 3)
    assert (
        found.violated_chords > 0
        and found.relative_errors["negated_icnn"] < found.relative_errors["icnn"]
    )


def test_diagnose_finds_lands_convex_and_too_easy_for_a_surrogate(smps_dir, short_training):
    found = n2.diagnose(n2.load_problem(smps_dir / "lands/lands.cor"), samples=400, workers=1)
    assert (found.verdict, found.recommendation, found.violated_chords) == ("convex", "none", 0)
    assert (
        found.chords > 0 and found.relative_errors["icnn"] < found.relative_errors["negated_icnn"]
    )


def test_nothing_is_trained_where_the_cuts_are_exact(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "neur2sp_jax.learning.sweep.run", None)
    demand = np.random.default_rng(0).uniform(50, 150, (40, 1))
    fit(shop(demand), tmp_path, rounds=1)
    surrogate, orders = n2.load_surrogate(tmp_path), np.linspace(0, 200, 9)
    shortages = np.maximum(demand - orders, 0).mean(axis=0)
    assert surrogate.predict(orders[:, None], demand) == pytest.approx(7 * shortages, abs=1e-6)
    best = np.quantile(demand, 5 / 7, method="inverted_cdf")
    assert n2.solve(shop(demand), surrogate).x == pytest.approx([best])
    assert surrogate.info["validation_mae"] < 1e-6 and "train" not in surrogate.info["seconds"]
