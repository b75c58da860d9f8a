import csv

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.learning.config import Config
from neur2sp_jax.readers.benchmarks.configurations import PAPER_PROBLEMS, paper_configuration

BEST_CFLP = [0, 0, 0, 0, 1, 1, 1, 1, 0, 1]


@pytest.mark.parametrize(
    ("size", "checks"),
    [
        (10, (10641, 357, 2776, 8855.29)),
        (25, (24186, 1041, 2776, 61800.55)),
        (50, (49342, 1880, 2686, 247374.56)),
    ],
)
def test_cflp_is_the_papers_instance(size, checks):
    problem = n2.load_problem(f"CFLP_{size}_{size}")
    capacity, cost = -problem.technology[size : 2 * size].sum(), problem.second.cost
    found = (problem.first.cost.sum(), capacity, cost[-1], cost[:-size].sum())
    assert found == pytest.approx(checks, abs=0.006)


def test_cflp_costs_match_the_published_ones(solver):
    problem = n2.load_problem("cflp_10_10")
    solution = n2.evaluate(problem, BEST_CFLP, "100:0", fresh=0, solver=solver, workers=1)
    assert solution.objective == pytest.approx(7066.329, abs=5e-4)
    if solver == "gurobi":
        ten_sets = np.vstack([problem.test_set(500, k).values for k in range(10)])
        solution = n2.evaluate(problem, BEST_CFLP, ten_sets, fresh=0, workers=1)
        assert solution.objective == pytest.approx(7003.30, abs=5e-3)


def test_invp_optima(reference_dir, solver):
    with (reference_dir / "invp.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == 28
    for row in rows:
        problem, x = n2.load_problem(row["problem"]), [float(row["x1"]), float(row["x2"])]
        expected = pytest.approx(float(row["optimum"]), abs=1e-4)
        assert (
            n2.evaluate(problem, x, row["scenarios"], fresh=0, solver=solver, workers=1).objective
            == expected
        )
        if int(row["scenarios"]) <= 9:
            assert (
                n2.extensive(problem, row["scenarios"], solver=solver, workers=1).objective
                == expected
            )


def test_siplib_names_use_siplibs_data(smps_dir):
    named = n2.load_problem("sslp_5_25", smps_dir=smps_dir)
    stored = n2.load_problem(smps_dir / "sslp/sslp_5_25_100.cor")
    assert named.recourse.fingerprint == stored.recourse.fingerprint
    scenarios = n2.load_scenarios(smps_dir / "sslp/sslp_5_25_100.sto", named)
    assert np.array_equal(scenarios.values, stored.own_scenarios().values)
    assert np.array_equal(
        named.test_set(7, 2).values, np.random.RandomState(9).randint(0, 2, (7, 25))
    )


def test_missing_siplib_files_are_an_error_not_another_instance(tmp_path):
    with pytest.raises(n2.InputError, match=r"siplib.*`smps_dir`"):
        n2.load_problem("sslp_5_25", smps_dir=tmp_path)


def test_random_sslp_serves_each_present_client_at_its_best_server():
    problem = n2.load_problem("sslp_random_3_4", instance_seed=1)
    revenue = -problem.second.cost[:12].reshape(4, 3)
    solution = n2.evaluate(problem, [1, 1, 1], [[0, 1, 0, 0]], fresh=0)
    assert solution.objective == pytest.approx(problem.first.cost.sum() - revenue[1].max())


def test_the_twenty_published_configurations():
    configs = {
        (p, m): Config(**paper_configuration(p, m))
        for p in PAPER_PROBLEMS
        for m in ("icnn", "relu")
    }
    assert len(configs) == 20
    assert configs["sslp_15_45", "icnn"].widths == (256, 128, 16, 32)
    assert configs["invp_i_h", "relu"].learning_rate == 0.00433
