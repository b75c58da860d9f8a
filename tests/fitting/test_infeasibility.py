import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.rounds import first_labels
from neur2sp_jax.fitting.sampling.infeasibility import PILOT
from tests.fitting.shops import fit, shop

DEMAND = [[60], [100], [150]]


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_infeasible_pairs_are_kept_give_cuts_and_are_then_avoided(recipe, integer):
    problem = shop(DEMAND, most_rushed=10, integer=integer)
    chosen = make_recipe(recipe, samples=200, rounds=0)
    with open_job(problem, chosen, None, workers=1) as job:
        labels = first_labels(job)
    dataset, examples, cuts = labels.dataset, labels.examples, labels.cuts
    samples = dataset.samples
    short = samples.scenarios[:, 0] - samples.decisions[samples.owners, 0]
    assert np.array_equal(dataset.infeasible, short > 10 + 1e-6)
    assert dataset.infeasible.any() and samples.owners[dataset.infeasible].max() < PILOT
    assert np.isfinite(examples.labels).all()
    assert len(examples.scenarios) == (~dataset.infeasible).sum()
    assert cuts.admits(np.array([[139.0], [140.0]]), problem.own_scenarios()).tolist() == [0, 1]


def test_a_refined_surrogate_keeps_its_decisions_feasible_for_each_new_set():
    problem = shop(DEMAND, rush=1.0, most_rushed=10)  # Rushing is cheap, so the limit binds.
    surrogate = fit(problem, rounds=1, epochs=150)
    assert surrogate.info["infeasible_solves"] > 0 and surrogate.info["feasibility_cuts"] == 1
    for scenarios, least in ((DEMAND, 140), (DEMAND[:2], 90)):
        assert n2.solve(problem, surrogate, scenarios, workers=1).x == pytest.approx([least])


@pytest.mark.parametrize("chance", [0.5, 0.01])
def test_a_problem_without_any_feasible_decision_is_named(chance):
    demand = n2.ScenarioSet([[60], [300]], [1 - chance, chance])
    with pytest.raises(n2.InputError, match="infeasible: no decision"):
        fit(shop(demand, most_rushed=10))


def test_an_unbounded_pair_is_an_error_and_earlier_labels_are_kept(tmp_path):
    rare = n2.ScenarioSet([[1], [-1]], [0.9995, 0.0005])
    second, price = n2.Stage([1], [[1]], row_lower=5), [n2.RandomEntry("p", "cost", column=0)]
    problem = n2.TwoStageProblem(n2.Stage([1], upper=20), second, [[1]], price, rare)
    with pytest.raises(n2.RecourseError, match=r"unbounded.*p=-1"):
        n2.fit(problem, tmp_path, recipe="paper", samples=300, seed=1, workers=1)
    assert list(tmp_path.glob("paper/data/labels-*.npz"))
