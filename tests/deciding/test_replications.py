"""`gap_interval` and `all`, on a newsvendor whose optimum is known."""

import numpy as np
import pytest
from scipy import stats

import neur2sp_jax as n2
from neur2sp_jax.problem.scenarios.distributions import latin_hypercube


def newsvendor(demand):
    """Buy at 1 and sell at 4. With demand uniform on [0, 100], 75 is best and earns 112.5."""
    sell = n2.Stage([4], [[1]], row_upper=0)
    random = [n2.RandomEntry("demand", "upper", column=0)]
    return n2.TwoStageProblem(
        n2.Stage([-1], upper=100), sell, [[-1]], random, demand, maximize=True
    )


def interval(problem, order, **options):
    options = {"replications": 5, "fresh": 0, "workers": 1, "solver": "highs"} | options
    return n2.evaluate(problem, [order], 20, **options).gap_interval


@pytest.mark.parametrize(
    "demand", [stats.uniform(0, 100), lambda rng: rng.uniform(0, 100)], ids=["latin", "plain"]
)
def test_nine_in_ten_intervals_cover_the_optimum_and_the_gap(demand):
    found = [interval(newsvendor(demand), 65, seed=seed) for seed in range(20)]
    earned = 3 * 65 - 65**2 / 50
    assert np.mean([each["lower"] <= 112.5 <= each["upper"] for each in found]) >= 0.9
    assert np.mean([each["gap"] >= 112.5 / earned - 1 for each in found]) >= 0.9
    assert np.median([each["gap"] for each in found]) < (0.15 if callable(demand) else 0.025)


def test_the_interval_covers_the_optimum_under_cvar():
    # The worse half of demand is uniform on [0, 50], so 37.5 is best and earns 56.25.
    found = interval(newsvendor(stats.uniform(0, 100)), 37.5, risk=n2.CVaR(0.5), replications=10)
    assert 50 < found["lower"] <= 56.25 <= found["upper"] < 60


def test_a_latin_hypercube_has_one_draw_in_each_stratum():
    parts = [stats.norm(5, 2), n2.ScenarioSet([[1], [2], [3]], [0.5, 0.2, 0.3])]
    normal, listed = (
        latin_hypercube(newsvendor(part).distribution, np.random.default_rng(0), 10).values[:, 0]
        for part in parts
    )
    assert sorted((10 * parts[0].cdf(normal)).astype(int)) == list(range(10))
    assert np.bincount(listed.astype(int)).tolist() == [0, 5, 2, 3]


def test_the_command_shows_the_interval_and_the_report_keeps_it(cli, cli_json, tmp_path):
    (tmp_path / "x.csv").write_text(
        "name,value\n"
        + "".join(f"{name},1\n" for name in n2.load_problem("sslp_random_2_3").first.names)
    )
    flags = "--problem=sslp_random_2_3", "--scenarios=4", "--workers=1", "--workdir=w"
    found = cli_json("evaluate", *flags, "--decision=x.csv", "--replications=2", "--fresh=0")
    assert found["gap_interval"]["lower"] <= found["gap_interval"]["upper"]
    assert cli("report", "--workdir=w", "--time_limit=0")[0] == 0
    assert "optimum for the distribution" in next((tmp_path / "w").glob("*.html")).read_text()
    status, _, error = cli("evaluate", *flags, "--decision=x.csv", "--replications=1")
    assert status == 2 and "at least 2" in error


def test_all_takes_every_outcome_and_a_sample_says_that_it_is_one():
    problem = newsvendor(np.linspace(0, 100, 20_001))
    sampled, every = (n2.solve(problem, None, s, certify=True, workers=1) for s in (None, "all"))
    assert "drawn from 20,001 outcomes" in sampled.scenarios
    assert (every.scenarios, every.status) == ("all 20,001", "optimal")
    assert every.objective == pytest.approx(112.5, rel=1e-4)
    with pytest.raises(n2.InputError, match="no finite list"):
        n2.load_scenarios("all", newsvendor(stats.uniform(0, 100)))
