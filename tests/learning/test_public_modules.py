"""`neur2sp_jax.nn`, against the paper's equations written out in numpy."""

import itertools
import runpy

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2
from neur2sp_jax.learning.config import Widths
from neur2sp_jax.learning.model.modules import Gates, RecourseNetwork, Sets
from neur2sp_jax.nn import ICNN, DeepSets, export
from tests.builders import ROOT

RNG = np.random.default_rng(0)
X, SETS, WEIGHTS = RNG.normal(size=(9, 2)), RNG.normal(size=(9, 4, 3)), RNG.random((9, 4))
MODEL = ICNN((5, 5), DeepSets((7, 6), (4,), linear_path=True))


def drawn(model, *inputs):
    """Weights of either sign, with no bias at zero."""
    rng, shapes = np.random.default_rng(1), jax.eval_shape(model.init, jax.random.key(0), *inputs)
    return jax.tree.map(lambda leaf: np.float32(rng.normal(size=leaf.shape)), shapes)


PARAMS = drawn(MODEL, X, SETS)


def test_the_modules_compute_the_papers_equations():
    head, coder = PARAMS["params"], PARAMS["params"]["encoder"]

    def layer(name, h):
        return np.maximum(h @ coder[name]["kernel"] + coder[name]["bias"], 0)

    def mean(h):
        return np.array([np.average(own, 0, p) for own, p in zip(h, WEIGHTS, strict=True)])

    context = layer("psi2_0", mean(layer("psi1_1", layer("psi1_0", SETS))))
    context += mean(SETS) @ coder["linear"]["kernel"]
    z = None
    for k in range(3):
        skip = np.vstack([head[f"decision_{k}"]["kernel"], head[f"context_{k}"]["kernel"]])
        before = np.maximum(z, 0) @ np.log1p(np.exp(head[f"hidden_{k}"]["raw"])) if k else 0
        z = before + np.hstack([X, context]) @ skip + head[f"decision_{k}"]["bias"]
    assert np.allclose(jax.jit(MODEL.apply)(PARAMS, X, SETS, WEIGHTS), z[:, 0], 1e-4, 1e-4)


def test_a_padded_member_of_a_sweep_is_the_public_modules_on_its_weights():
    head = dict(PARAMS["params"])
    own = {"params": {"encoder": head.pop("encoder"), "head": head}}
    network, sets = RecourseNetwork(Widths(8, 9, 10, 11), 2, linear_path=True), Sets(SETS, WEIGHTS)
    padded = drawn(network, X, sets)
    for room, leaf in zip(*map(jax.tree.leaves, (padded, own)), strict=True):
        room[tuple(map(slice, leaf.shape))] = leaf
    member = jax.jit(network.apply)(padded, X, sets, Gates(Widths(5, 7, 6, 4)))
    chex.assert_trees_all_close(member, jax.jit(MODEL.apply)(PARAMS, X, SETS, WEIGHTS), rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "scenarios", "pooling"),
    [
        (MODEL, SETS, "set"),
        (ICNN([5], DeepSets([4], [])), SETS[:, 0], "scenario"),
        (ICNN((5,)), SETS[:, 0], "scenario"),
    ],
)
def test_an_export_predicts_as_its_model_does_in_raw_units(model, scenarios, pooling, tmp_path):
    def read(sets):
        return sets[:, None] if model.encoder and pooling == "scenario" else sets

    params = drawn(model, X, read(scenarios))
    scales = {"decision_scale": ([5, -1], [2, 300]), "scenario_scale": (7, 0.1)}
    x, raw = X * [2, 300] + [5, -1], 7 + 0.1 * scenarios
    export(model, params, x, raw, **scales, cost_scale=(-40, 8)).save(tmp_path / "own.npz")
    surrogate = n2.load_surrogate(tmp_path / "own.npz")
    costs = -40 + 8 * np.asarray(jax.jit(model.apply)(params, 0 * X + X[0], read(scenarios)))
    given, expected = (raw[0], costs[0]) if pooling == "set" else (raw, costs.mean())
    assert surrogate.predict(x[0], given) == pytest.approx(expected, rel=1e-4)
    assert surrogate.network.pooling == pooling and surrogate.names == ("x0", "x1")
    assert np.array_equal(surrogate.domain.upper, x.max(axis=0))


def test_data_frames_name_the_inputs():
    model, x = ICNN((5,)), pd.DataFrame(X, columns=["a", "b"])
    values = pd.DataFrame(SETS[:, 0], columns=["u", "v", "w"])
    surrogate = export(model, drawn(model, X, SETS[:, 0]), x, values, decision_scale=(x.mean(), 2))
    assert (surrogate.names, surrogate.scenario_names) == (("a", "b"), ("u", "v", "w"))
    turned = export(
        model, drawn(model, X, SETS[:, 0]), x, values, decision_scale=(x.mean()[::-1], 2)
    )
    assert np.array_equal(turned.predict(X, values), surrogate.predict(X, values))


def test_a_vanishing_weight_is_projected_to_zero():
    params = jax.tree.map(np.copy, PARAMS)
    params["params"]["hidden_1"]["raw"][0] = -30
    hidden = export(MODEL, params, X, SETS).network.layers[1].hidden
    assert not hidden[0].any() and (hidden[1:] > 0).all()


def test_solve_takes_a_surrogate_that_was_exported_for_its_problem():
    problem, model = n2.load_problem("invp_b_e"), ICNN((6,))
    x, scenarios = np.array([[0, 0], [5, 5.0]]), problem.test_set(4)
    params = drawn(model, x, scenarios.values[:2])
    surrogate = export(model, params, x, scenarios.values[[0, -1]], problem=problem)
    grid = np.array(list(itertools.product(np.linspace(0, 5, 21), repeat=2)))
    found = np.array(n2.solve(problem, surrogate, scenarios, workers=1).x)
    least, *others = (points := np.vstack([found, grid])) @ problem.first.cost + surrogate.predict(
        points, scenarios
    )
    assert least <= min(others) + 1e-6
    with pytest.raises(n2.InputError, match="exported without `problem`"):
        n2.solve(problem, export(model, params, x, scenarios.values[:2]), scenarios)
    with pytest.raises(n2.InputError, match="the problem's, in order"):
        export(model, params, pd.DataFrame(x, columns=["b", "a"]), x, problem=problem)


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (MODEL, (X, SETS[:, 0]), "set of one"),
        (MODEL, (X, SETS, WEIGHTS[:, :2]), r"`weights` \(9, 2\)"),
        (ICNN(), (X, SETS), "Without"),
        (ICNN(), (X, SETS[:, 0], WEIGHTS), "no `weights`"),
        (ICNN(64), (X, X), r"as in \(64,\), and not 64"),
        (DeepSets((8, 0)), (SETS,), "a positive width"),
        (DeepSets(), (SETS[0, 0],), "sets of S"),
    ],
)
def test_a_wrong_shape_is_named(model, inputs, message):
    with pytest.raises(n2.InputError, match=message):
        drawn(model, *inputs)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"model": MODEL.clone(activation=jax.nn.softplus)}, "a ReLU"),
        ({"model": MODEL.encoder}, "must be an ICNN"),
        ({"model": ICNN(encoder=DeepSets(()))}, "a layer in `psi1`"),
        ({"model": ICNN()}, "With an `encoder`"),
        ({"params": PARAMS["params"]}, "`params` are not those"),
        ({"params": jax.tree.map(lambda leaf: leaf * np.nan, PARAMS)}, "diverged"),
        ({"decisions": X[:, :1]}, "for 1 decision variables"),
        ({"decisions": X[:3]}, r"has shape \(3, 2\)"),
        ({"scenarios": SETS * np.nan}, "finite"),
        ({"decision_scale": ({"x0": 1, "b": 2}, 1)}, "no entry for x1"),
        ({"cost_scale": 3.0}, "must be a pair"),
        ({"decision_scale": (0, [1, 0])}, "above zero"),
        ({"scenario_scale": (0, [1, 1])}, "expected 3 values"),
        ({"problem": "cflp_10_10"}, "must be a TwoStageProblem"),
        ({"names": "ab"}, "2 distinct"),
        ({"names": ["a", "a"]}, "distinct"),
        ({"names": ["a", "b", "b"]}, "distinct"),
    ],
)
def test_export_says_what_is_wrong(changed, message):
    with pytest.raises(n2.Neur2SPError, match=message):
        export(**{"model": MODEL, "params": PARAMS, "decisions": X, "scenarios": SETS} | changed)


def test_the_example_staffs_within_a_percent_of_the_true_optimum():
    example, page = ROOT / "examples/own_network.py", (ROOT / "docs/own-network.md").read_text()
    assert example.read_text().partition('"""\n\n')[2] in page
    names = runpy.run_path(str(example))

    def true(staff):
        missed = np.maximum(names["calls"] - 8 * np.array(staff), 0)
        return 20 * sum(staff) + (missed**2).sum(axis=1).mean() / 10

    best = min(true((day, night)) for day in range(41) for night in range(41 - day))
    assert true(names["x"].X) <= 1.01 * best
    assert names["model"].ObjVal == pytest.approx(best, rel=0.02)
