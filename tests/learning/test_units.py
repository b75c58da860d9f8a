"""The paper's raw settings on standardised data, and floors at a cap."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.learning.config import Config, Training
from neur2sp_jax.learning.model import units
from neur2sp_jax.learning.model.loss import Hyper, penalty
from neur2sp_jax.learning.model.modules import Gates, Sets
from neur2sp_jax.learning.sweep.group import Task
from neur2sp_jax.learning.sweep.members import make_network
from neur2sp_jax.learning.sweep.run import run_sweep
from tests.builders import shortage_examples

SMALL = Config(32, 0.05, hidden=16, embed1=8, embed2=8, embed3=4)


@pytest.mark.parametrize("deviation", [1.0, 9.0, 350.0, 2e4])
def test_converted_penalties_weigh_as_much_against_the_mse_as_raw_ones(deviation):
    raw, weights = Config(l1=0.03, l2=0.07), np.random.default_rng(0).normal(size=50)
    own, grown = units.standardised(raw, Training(), deviation), weights * deviation**0.5
    ours = penalty({"kernel": weights}, Hyper(0, own.l1, own.l2, 0, 0, None))
    assert ours * deviation**2 == pytest.approx(
        0.03 * abs(grown).sum() + 0.07 * grown @ grown, rel=1e-4
    )


def test_rates_keep_their_order_and_level_off():
    given = np.geomspace(1e-5, 10, 20)
    rates = [
        units.standardised(Config(learning_rate=r), Training(), 5).learning_rate for r in given
    ]
    assert rates == sorted(set(rates)) and rates[-1] < units.RATE_CEILING
    assert rates[0] == pytest.approx(given[0], rel=0.01)


@pytest.mark.parametrize("model", ["icnn", "relu"])
def test_a_head_starts_as_small_beside_the_labels_as_in_raw_units(model):
    tasks = [Task(shortage_examples(), Training(model, raw_units=raw)) for raw in (True, False)]
    small, usual = (task.initial_state(SMALL, SMALL.widths).params["params"] for task in tasks)
    factor = tasks[0].scaling.label_deviation ** -0.5

    def outer(params):
        layer = params["head"]["hidden_1"]
        return np.logaddexp(0, layer["raw"]) if model == "icnn" else layer["kernel"]

    assert outer(small) == pytest.approx(factor * outer(usual), rel=0.06)
    assert jax.tree.all(jax.tree.map(np.array_equal, small["encoder"], usual["encoder"]))


def test_an_icnn_fits_capped_labels_only_as_floors():
    examples = shortage_examples(600)
    cap = float(np.quantile(examples.labels, 0.75))
    capped = replace(examples, labels=np.minimum(examples.labels, cap))
    recipe = replace(n2.RECIPES["paper"], label_cap=cap, epochs=150, halving=False)
    training = recipe.training(n2.load_problem("invp_b_e"), len(examples))
    floors, exact = (
        run_sweep(capped, {0: SMALL}, replace(training, floor=floor)).entries[0].validation_mae
        for floor in (training.floor, None)
    )
    assert floors < 0.5 * exact


@pytest.mark.parametrize(("pooling", "reached"), [("scenario", True), ("set", False)])
def test_dropout_reaches_the_layers_before_the_mean_only_for_sets_of_one(pooling, reached):
    network = make_network(SMALL.widths, 1, Training(pooling=pooling))
    x, sets = (
        np.ones((4, 3), np.float32),
        Sets(np.ones((4, 2, 2), np.float32), np.ones((4, 2), np.float32)),
    )
    params = jax.jit(network.init)(jax.random.key(0), x, sets)

    @jax.jit
    def second_layer(gates):
        found = network.apply(params, x, sets, gates, capture_intermediates=True)[1]
        return found["intermediates"]["encoder"]["psi1_1"]["__call__"][0]

    dropped = second_layer(Gates(SMALL.widths, np.float32(0.5), np.uint32(1)))
    assert np.array_equal(dropped, second_layer(Gates(SMALL.widths))) != reached
