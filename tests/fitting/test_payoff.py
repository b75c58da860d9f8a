"""A fit does only the work that pays, and says whether it did."""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding.surrogate.quality import Quality
from neur2sp_jax.fitting.calibration import calibrated
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.rounds import run_rounds
from neur2sp_jax.report.training import fit_facts
from tests.embedding.shops import exact_network
from tests.fitting.shops import QUICK, shop

HISTORY = np.random.default_rng(0).uniform(50, 150, (300, 1))

EXACT_FIT = """
import sys
from tests.fitting.test_payoff import HISTORY, n2, shop
n2.fit(shop(HISTORY), sys.argv[1], samples=1000, workers=1)
assert "jax" not in sys.modules
"""


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exact")
    subprocess.run([sys.executable, "-c", EXACT_FIT, folder], check=True)
    return folder


def test_exact_cuts_end_the_rounds_and_need_no_training(workdir):
    surrogate = n2.load_surrogate(workdir)
    assert [path.name for path in workdir.glob("fast/icnn/round-*")] == ["round-1"]
    assert "2 cuts in 1 maxout unit, no trained neurons" in repr(surrogate)
    assert surrogate.info["made_of"] in " ".join(fit_facts(surrogate.info).text().split())
    order = n2.solve(shop(HISTORY), surrogate, HISTORY[:20]).x[0]
    assert order == pytest.approx(np.sort(HISTORY[:20, 0])[14])  # The quantile at 1 - 2 / 7.


def test_the_lead_and_the_decisions_that_repay_the_fit_agree(workdir):
    info = n2.load_surrogate(workdir).info
    saved = info["search_seconds"] * (1 - 1 / info["lead"])
    if info["lead"] > 2:
        assert info["pays_after"] == pytest.approx(info["seconds"]["total"] / saved, rel=0.5, abs=1)
    assert info["lead"] > 0 and "times as long" in " ".join(fit_facts(info).text().split())


@pytest.mark.parametrize(
    ("excess", "timing", "payoff", "advised"),
    [
        (0.001, (40.0, False, 2.0, 55), "pays after 55 decisions", False),
        (0.001, (90.0, True, 3.0, 30), "at least 90 times .* at most 30 decisions", False),
        (0.001, (1.5, False, 0.03, 900), "better tool", False),
        (0.001, (0.4, False, 0.01, None), "better tool", False),
        (0.3, (8.0, False, 0.9, 200), "better tool", True),
        (0.03, (90.0, True, 3.0, 30), "at most 30", False),
        (0.3, (90.0, True, 3.0, 30), "better tool", True),
    ],
)
def test_a_search_is_advised_where_it_serves_better(excess, timing, payoff, advised):
    quality = Quality({"mean": excess, "worst": excess, "sets": 8}, 0.9, 0, False, *timing)
    assert re.search(payoff, quality.payoff)
    assert ("better tool" in (quality.warning or "")) == advised


@pytest.mark.parametrize("helpful", [True, False])
def test_neurons_stay_only_if_their_decisions_cost_less(helpful):
    """Exact neurons either stand in for cuts that are lost, or count the shortage twice."""
    with open_job(shop(HISTORY, rush=10.0), QUICK, None, workers=1) as job:
        job = replace(job, recipe=replace(job.recipe, searches=6))
        (cuts,) = run_rounds(job)[1][-1]
        layer = cuts.network.maxout
        if helpful:
            layer = replace(layer, decision=0 * layer.decision)
        trained = replace(cuts, network=replace(exact_network(np.ones((1, 1))), maxout=layer))
        best, quality = calibrated(job, [trained])
    assert best.neurons == helpful and quality.expected_excess["worst"] < 1e-3
    with open_job(job.problem, replace(job.recipe, time_limit=0), None, workers=1) as job:
        best, quality = calibrated(job, [trained])
    assert (best.neurons, best.effort, quality.lead) == (True, "thorough", None)


def test_many_sets_get_the_decisions_of_single_calls(workdir):
    problem, sets = shop(HISTORY), [HISTORY[start : start + 20] for start in range(34)]
    for count in (2, 34):
        found = n2.solve_many(problem, workdir, sets[:count], workers=1, first_costs=[3.0])
        alone = n2.solve(problem, workdir, sets[count - 1], first_costs=[3.0])
        assert len(found) == count and found[-1].x == pytest.approx(alone.x)
        assert (found[-1].notes, found[-1].scenarios) == (alone.notes, alone.scenarios)
    for wrong in (
        {},
        {"scenario_sets": sets, "known": [{}]},
        {"scenario_sets": "a.csv"},
        {"known": 3},
    ):
        with pytest.raises(n2.InputError, match="`scenario_sets`"):
            n2.solve_many(problem, workdir, **wrong)
