"""What every strategy provides, and what the loop of rounds makes of it."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax._base.clock import NEVER, Deadline
from neur2sp_jax.fitting import rounds
from neur2sp_jax.fitting.job import Drawing, Job, Sweep, open_job
from neur2sp_jax.fitting.schedule import Schedule
from neur2sp_jax.fitting.strategies import Sampled, Searched, strategy_for
from tests.compatibility.released import SPACE
from tests.fitting.shops import QUICK, fit, shop

DEMAND = np.random.default_rng(0).uniform(50, 150, (60, 1))
PACKS = shop(DEMAND, integer=True)  # Only whole units are rushed, so no cuts are exact.
SETS = replace(n2.RECIPES["paper"], samples=60, max_set_size=3, configs=1, epochs=3)
CASES = {
    "sampled": (Sampled, PACKS, replace(QUICK, rounds=1)),
    "searched, exact cuts": (Searched, shop(DEMAND), replace(QUICK, rounds=1, searches=2)),
    "searched, integers": (Searched, PACKS, replace(QUICK, rounds=1, searches=2)),
    "paper": (Sampled, shop(DEMAND), replace(SETS, space=SPACE)),
    "paper, searched": (Searched, shop(DEMAND), replace(SETS, space=SPACE, searches=2)),
}


def excess(surrogate, problem=PACKS):
    """The mean share by which instant orders miss the best, for a low, a high and all demands."""
    shares = []
    for demand in (DEMAND[DEMAND < 80], DEMAND[DEMAND > 120], DEMAND.ravel()):
        orders = np.append(n2.solve(problem, surrogate, demand[:, None]).x, np.arange(0, 200, 0.1))
        costs = 2 * orders + 7 * np.ceil(demand[:, None] - orders).clip(0).mean(axis=0)
        shares.append(costs[0] / costs.min() - 1)
    return np.mean(shares)


@pytest.mark.parametrize("case", CASES)
def test_the_contract(case, tmp_path):
    kind, problem, recipe = CASES[case]
    with open_job(problem, recipe, None, workers=1) as job:
        strategy, labels = strategy_for(job), rounds.first_labels(job)
        sweep = Sweep(job.recipe.draw(problem), job.head / "sweep", NEVER)
        networks = strategy.train(labels, sweep, ())
        assert type(strategy) is kind
        errors = [one.entry.validation_mae for one in networks]
        assert errors and errors == sorted(errors) and np.isfinite(errors).all()

        for earlier in [(), [networks]][: 1 + recipe.rounds]:
            drawings = (
                Drawing(job.recipe, 40, job.rng(7), NEVER, tmp_path / f"{len(earlier)}{copy}")
                for copy in "ab"
            )
            samples, again = (strategy.draw(drawing, earlier) for drawing in drawings)
            assert all(np.array_equal(value, vars(again)[k]) for k, value in vars(samples).items())
            assert 0 < samples.validation.sum() < len(samples) <= 40
            assert samples.sizes.max() <= recipe.max_set_size
            assert len(samples.scenarios) == samples.sizes.sum()
            assert ((samples.decisions >= 0) & (samples.decisions <= 200)).all()

            examples = strategy.examples(labels.dataset.usable, earlier)
            exact, true = ~examples.censored, labels.dataset.usable.labels
            assert exact.any() and np.array_equal(examples.labels[exact], true[exact])
            assert (examples.labels <= true).all()

        bounded = strategy.bounded(networks[0])
        assert bounded and all(one.network is networks[0].network for one in bounded)
        for one in bounded:
            assert problem.first.violation(n2.solve(problem, one.surrogate(problem)).x) is None


@pytest.mark.filterwarnings("ignore::neur2sp_jax.FitWarning")
def test_training_is_what_makes_the_decisions_good(monkeypatch):
    assert excess(fit(PACKS, epochs=300)) < 0.02
    monkeypatch.setattr("neur2sp_jax.learning.sweep.group.train_group_epoch", untrained)
    assert excess(fit(PACKS, epochs=1)) > 0.1


def untrained(program, states, *_):
    errors = np.ones(len(states.key))
    return states, (errors, errors)


@pytest.fixture
def last_sweep_out_of_time(monkeypatch):
    """The limit is long, but the last sweep meets its deadline before the first epoch ends."""
    sweep = Job.sweep

    def hurried(job, examples, own):
        return sweep(job, examples, own if own.effort < 1 else replace(own, deadline=Deadline(0)))

    monkeypatch.setattr(Job, "sweep", hurried)


@pytest.mark.filterwarnings("ignore::neur2sp_jax.FitWarning")
@pytest.mark.parametrize(("searches", "model"), [(0, "icnn"), (2, "relu")])
def test_a_timed_fit_keeps_its_best_round(last_sweep_out_of_time, searches, model):
    settings = {"searches": searches, "model": model, "samples": 600, "epochs": 750}
    surrogate = fit(PACKS, rounds=1, time_limit=1e6, **settings)
    assert "round-1" in surrogate.info["sweep"] and surrogate.info["hurried"]
    assert excess(surrogate) < 0.03


def test_a_timed_fit_keeps_exact_cuts_when_no_time_is_left_for_the_last(monkeypatch, tmp_path):
    monkeypatch.setattr(Schedule, "trained", Deadline(0))
    surrogate = fit(shop(DEMAND), tmp_path, rounds=1, time_limit=1e6)
    assert surrogate.info["validation_mae"] < 1e-6 and surrogate.info["hurried"]
    assert surrogate.info["expected_excess"]["worst"] < 1e-6


def test_a_failed_last_sweep_leaves_the_round_before(monkeypatch, caplog):
    sweep = Job.sweep

    def failing(job, examples, own):
        if own.effort == 1:
            raise n2.TrainingError("All 1 configurations diverged.")
        return sweep(job, examples, own)

    monkeypatch.setattr(Job, "sweep", failing)
    with warnings.catch_warnings(action="ignore"):
        assert "round-1" in fit(PACKS, rounds=1).info["sweep"]
    assert "keeps an earlier round" in caplog.text
    with pytest.raises(n2.TrainingError):
        fit(PACKS)
