import chex
import jax
import numpy as np
import optax
import pytest

import neur2sp_jax as n2
from neur2sp_jax.learning.config import OPTIMIZERS, Config, Training, Widths
from neur2sp_jax.learning.model import noise, packing
from neur2sp_jax.learning.model.loss import Hyper, gather, penalty
from neur2sp_jax.learning.model.modules import Gates, RecourseNetwork, Sets
from neur2sp_jax.learning.sweep import members
from neur2sp_jax.learning.sweep.epoch import chosen_direction
from neur2sp_jax.learning.sweep.run import run_sweep
from tests.builders import shortage_examples


def test_the_flax_encoder_ignores_order_and_padding_and_counts_duplicates_as_weight():
    network, rng = RecourseNetwork(Widths(8, 8, 8, 4), linear_path=True), np.random.default_rng(0)
    values, x = rng.normal(size=(5, 2)).astype(np.float32), np.ones((3, 2), np.float32)
    rows = values[[[0, 1, 1, 2], [2, 1, 0, 4], [0, 1, 2, 3]]]
    sets = Sets(rows, np.float32([[1, 1, 1, 1], [1, 2, 1, 0], [1, 1, 1, 1]]))
    doubled, weighted, other = jax.jit(network.apply)(
        jax.jit(network.init)(jax.random.key(0), x, sets), x, sets
    )
    assert float(doubled) == pytest.approx(float(weighted), abs=1e-6)
    assert abs(doubled - other) > 1e-4


WIDTHS, ROWS, CHUNKS = Widths(4, 4, 4, 2), np.ones((3, 2)), np.ones((3, 8, 2))


@pytest.mark.parametrize(
    "arguments",
    [
        (ROWS, Sets(ROWS, ROWS)),
        (ROWS, Sets(CHUNKS, np.ones((3, 1)))),
        (ROWS[:1], Sets(CHUNKS, np.ones((3, 8)))),
        (ROWS[:2], Sets(CHUNKS, np.ones((3, 8)), np.arange(2))),
        (ROWS[:, 0], Sets(CHUNKS, np.ones((3, 8)))),
        (ROWS, Sets(CHUNKS, np.ones((3, 8))), Gates(Widths(*CHUNKS[0, :4]))),
    ],
)
def test_the_network_refuses_a_wrong_shape_at_its_entry(arguments):
    with pytest.raises(AssertionError, match="Chex"):
        jax.eval_shape(lambda key: RecourseNetwork(WIDTHS).init(key, *arguments), jax.random.key(0))


@pytest.mark.parametrize("widths", [Widths(1, 1, 1, 1), Widths(8, 7, 6, 5), Widths(3, 2, 3, 40)])
@pytest.mark.parametrize("convex", [True, False])
def test_blank_states_have_the_networks_own_shapes(widths, convex):
    network = RecourseNetwork(widths, 2, convex, linear_path=True)
    sets = Sets(CHUNKS, np.ones((3, 8)))
    traced = jax.eval_shape(network.init, jax.random.key(0), np.ones((3, 3)), sets)
    blank = members.blank_state(network, (3, 2))
    chex.assert_trees_all_equal_shapes_and_dtypes(traced, blank.params, blank.optimizer.nu)


@pytest.mark.parametrize("model", ["icnn", "relu"])
def test_a_trained_icnn_is_convex_along_chords_and_a_relu_network_is_not(model):
    examples = shortage_examples()
    config = Config(
        batch_size=32, learning_rate=0.1, hidden=16, embed1=8, embed2=8, embed3=4, depth=2
    )
    result = run_sweep(examples, {0: config}, Training(model=model, epochs=150))
    network, rng = result.network(result.entries[0]), np.random.default_rng(0)
    errors = []
    for i in np.flatnonzero(examples.validation):
        contexts = network.contexts(
            n2.ScenarioSet(examples.scenarios[slice(*examples.offsets[i : i + 2])])
        )
        errors.append(abs(network.expected(examples.decisions[i], *contexts) - examples.labels[i]))
    # The exported network is the best epoch's, in raw units, with dropout off.
    assert np.mean(errors) == pytest.approx(result.entries[0].validation_mae, rel=1e-3)
    assert np.mean(errors) < 0.2 * examples.labels.std()
    start, end = rng.uniform(-5, 15, (2, 3000, 3))
    a, b, middle = (network.expected(x, *contexts) for x in (start, end, (start + end) / 2))
    assert (middle <= (a + b) / 2 + 1e-8).all() == (model == "icnn")


def test_slopes_teach_what_few_values_cannot():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(40, 30)), rng.normal(size=30)
    inputs = (
        x,
        rng.normal(size=(40, 1)),
        np.arange(41),
        x @ weights,
        np.zeros(40, bool),
        np.arange(40) >= 10,
    )
    examples = type(shortage_examples())(*inputs, np.tile(weights, (40, 1)), np.zeros((40, 1)))
    configs = {
        i: Config(batch_size=16, hidden=8, embed1=4, embed2=4, embed3=2, slope_weight=i)
        for i in (0, 1)
    }
    training = Training(epochs=400, raw_units=False, halving=False, cosine=True)
    best, worst = run_sweep(examples, configs, training).entries
    assert best.config.slope_weight == 1 and best.validation_mae < 0.2 * worst.validation_mae


def test_each_epoch_sees_every_sample_once_with_little_padding():
    examples = shortage_examples(3000, 100)
    data = packing.pack(examples, scaling := packing.fit_scaling(examples))
    batches = packing.shuffled(packing.make_batches(examples, 128, validation=False), 0, 3)
    used = batches.table[batches.table < len(examples)]
    assert sorted(used) == np.flatnonzero(~examples.validation).tolist()
    assert (
        len(batches.owner) * packing.CHUNK * batches.steps
        < 1.15 * np.diff(examples.offsets)[used].sum()
    )
    batch = jax.jit(gather)(data, batches, 2)
    own = examples.scenarios[slice(*examples.offsets[batches.table[2, 70] :][:2])]
    rows = np.asarray(batch.sets.values)[batches.owner == 70][
        np.asarray(batch.sets.weights)[batches.owner == 70] > 0
    ]
    assert np.array_equal(rows, scaling.scenario(own))


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimisers_follow_pytorchs_formulas(name):
    gradients = np.float32([[1e-3, 2], [-3e-3, 0.5], [2e-3, 1]])
    state, mean, square = optax.scale_by_adam().init(gradients[0]), 0.0, 0.0
    for step, g in enumerate(gradients, 1):
        direction, state = jax.jit(chosen_direction)(OPTIMIZERS.index(name), g, state)
        mean = 0.9 * mean + 0.1 * g
        decay, gain = {"adam": (0.999, 0.001), "rmsprop": (0.99, 0.01), "adagrad": (1, 1)}[name]
        square = decay * square + gain * g**2
        corrected = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
        assert direction == pytest.approx(
            corrected if name == "adam" else g / np.sqrt(square), rel=2e-4
        )


@pytest.mark.parametrize(
    ("name", "optimizer"),
    [
        ("adam", optax.scale_by_adam()),
        ("adagrad", optax.scale_by_rss(initial_accumulator_value=0.0, eps=1e-20)),
        ("rmsprop", optax.scale_by_rms(decay=0.99, eps=1e-8, eps_in_sqrt=False)),
    ],
)
def test_the_shared_formula_follows_each_optax_optimiser(name, optimizer):
    gradients = np.float32(np.random.default_rng(0).normal(size=(9, 5)) * [0, 1e-5, 1e-3, 1, 1e3])
    own, shared = optimizer.init(gradients[0]), optax.scale_by_adam().init(gradients[0])
    for g in gradients:
        expected, own = jax.jit(optimizer.update)(g, own)
        direction, shared = jax.jit(chosen_direction)(OPTIMIZERS.index(name), g, shared)
        assert direction == pytest.approx(np.array(expected), rel=2e-4)
    chex.assert_trees_all_close(shared.nu, own[-1], rtol=1e-4)


def test_tuning_for_a_device_changes_no_gradient_also_of_slopes():
    rng, network = np.random.default_rng(0), RecourseNetwork(WIDTHS, linear_path=True)
    values, weights = np.float32(rng.normal(size=(5, 8, 2))), np.float32(rng.random((5, 8)))
    sets, x = Sets(values, weights, np.array([0, 0, 1, 2, 2])), np.float32(rng.normal(size=(3, 2)))
    params = jax.jit(network.init)(jax.random.key(0), x, sets)

    def gradients(network):
        def value(params, values):
            return (network.apply(params, x, sets._replace(values=values)) ** 3).mean()

        def misses(params, values):
            return value(params, values) + 1e3 * (jax.grad(value, 1)(params, values) ** 2).sum()

        lowered = jax.jit(jax.grad(misses)).lower(params, values)
        assert ("scatter" in lowered.as_text()) == network.scatter
        return lowered.compile()(params, values)

    on_cpu, on_gpu = network.clone(tall=True), network.clone(scatter=False)
    chex.assert_trees_all_close(gradients(on_cpu), gradients(on_gpu), atol=1e-5)


def test_the_penalty_is_on_softplus_weights_and_spares_biases():
    params = {"raw": np.float32([-4]), "kernel": np.float32([-2]), "bias": np.float32([9])}
    weight = np.log1p(np.exp(-4))
    expected = 3 * (weight + 2) + 5 * (weight**2 + 4)
    assert penalty(params, Hyper(0, 3.0, 5.0, 0, 0, None)) == pytest.approx(expected)


def test_noise_is_uniform_uncorrelated_and_independent_of_shape():
    uniform = jax.jit(noise.uniform, static_argnums=(1, 2))
    table = np.asarray(uniform(np.uint32(5), 300, 300))
    assert np.array_equal(table[:7, :9], uniform(np.uint32(5), 7, 9))
    assert np.histogram(table, 10, (0, 1))[0] == pytest.approx([9000] * 10, rel=0.04)
    for other in (
        np.roll(table, 1, 0),
        np.roll(table, 1, 1),
        uniform(np.uint32(6), 300, 300),
    ):
        assert abs(np.corrcoef(table.ravel(), np.ravel(other))[0, 1]) < 0.015
