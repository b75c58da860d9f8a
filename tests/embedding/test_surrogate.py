import io
import json
import zipfile
from dataclasses import replace

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding import add_surrogate, load_surrogate
from neur2sp_jax.embedding.surrogate import file as surrogate_module
from neur2sp_jax.embedding.surrogate.domain import Domain, ScenarioRange
from neur2sp_jax.solvers.licence import gurobi_environment
from tests.builders import python, random_network, surrogate_of

SCENARIOS = np.random.default_rng(0).normal(size=(5, 3))
CONTAINERS = {
    "mvar": lambda model: model.addMVar(4, vtype="B"),
    "list": lambda model: [model.addVar(vtype="B") for _ in range(4)],
    "tupledict": lambda model: model.addVars(2, 2, vtype="B"),
}
CORNERS = (np.arange(16)[:, None] >> np.arange(4)) & 1


@pytest.fixture
def model():
    with gp.Model(env=gurobi_environment()) as made:
        yield made


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("kind", ["icnn", "relu"])
@pytest.mark.parametrize("maximize", [False, True])
def test_add_solve_report_and_remove(model, container, kind, maximize):
    surrogate = surrogate_of(random_network(0, kind, pooling="scenario"), maximize=maximize)
    recourse = add_surrogate(model, surrogate, CONTAINERS[container](model), SCENARIOS)
    with pytest.raises(n2.InputError, match="optimize"):
        recourse.get_error()
    model.setObjective(recourse.output, gp.GRB.MAXIMIZE if maximize else gp.GRB.MINIMIZE)
    model.optimize()
    assert model.ObjVal == pytest.approx(
        (max if maximize else min)(surrogate.predict(CORNERS, SCENARIOS))
    )
    assert recourse.get_error() < 1e-6
    recourse.print_stats(stream := io.StringIO())
    assert f"{model.NumBinVars - 4} binary variables" in stream.getvalue()
    recourse.remove()
    assert (model.NumVars, model.NumConstrs) == (4, 0)


def test_get_error_shows_an_icnn_pushed_the_wrong_way(model):
    recourse = add_surrogate(
        model, surrogate_of(random_network(0)), model.addMVar(4, ub=1), SCENARIOS
    )
    model.addConstr(recourse.output == 1000)
    model.optimize()
    assert recourse.get_error() > 900


def test_errors_name_the_variable_and_the_sizes(model):
    surrogate, x = (
        surrogate_of(random_network(0, "relu")),
        model.addMVar(4, ub=[1, 1, np.inf, 1], name="buy"),
    )
    with pytest.raises(n2.InputError, match=r"buy\[2\]"):
        add_surrogate(model, surrogate, x, SCENARIOS)
    with pytest.raises(n2.InputError, match=r"expects 4 .* given 3"):
        add_surrogate(model, surrogate, x[:3], SCENARIOS)
    with pytest.raises(n2.InputError, match="has 2 values; expected 3"):
        add_surrogate(model, surrogate, x, SCENARIOS[:, :2])
    assert model.NumVars == 4


def test_the_domain_can_be_turned_off(model):
    surrogate = surrogate_of(random_network(0), domain=Domain.box(np.eye(4), np.arange(4)))
    x = model.addMVar(4, ub=5)
    for domain, expected in ((True, 1), (False, 5)):
        recourse = add_surrogate(model, surrogate, x, SCENARIOS, domain=domain)
        model.setObjective(recourse.output - 1000 * x.sum())
        model.optimize()
        assert x.X.tolist() == pytest.approx([expected] * 4)
        recourse.remove()


def test_labelled_decisions_are_read_by_name():
    pd, surrogate = pytest.importorskip("pandas"), surrogate_of(random_network(0))
    frame = pd.DataFrame(CORNERS, columns=surrogate.names).iloc[:, ::-1]
    expected = surrogate.predict(CORNERS, SCENARIOS)
    assert surrogate.predict(frame, SCENARIOS) == pytest.approx(expected)
    assert surrogate.predict(frame.iloc[1].to_dict(), SCENARIOS) == pytest.approx(expected[1])


def test_unfamiliar_scenarios_warn_and_familiar_ones_do_not(model):
    rng = np.random.default_rng(0)
    seen, names = ScenarioRange.of(rng.random((5000, 40))), ("v",) * 40
    assert seen.complaint(n2.ScenarioSet(rng.random((50_000, 40))), names) is None
    assert "together far higher" in seen.complaint(n2.ScenarioSet(np.full((1, 40), 0.95)), names)
    surrogate = surrogate_of(random_network(0), scenario_range=ScenarioRange.of(SCENARIOS))
    with pytest.warns(n2.ExtrapolationWarning, match="v1 is 99"):
        add_surrogate(model, surrogate, model.addMVar(4), [[0, 99, 0]])


def test_the_encoder_ignores_order_and_padding_and_counts_duplicates_as_weight():
    encode = random_network(0).encoder.encode_set
    doubled = encode(n2.ScenarioSet(SCENARIOS[[0, 1, 1, 2]]))
    assert encode(n2.ScenarioSet(SCENARIOS[::-1], [0, 0, 0.25, 0.5, 0.25])) == pytest.approx(
        doubled
    )


@pytest.fixture
def saved(tmp_path):
    extras = {
        "domain": Domain.hull(np.eye(4), np.arange(3)),
        "scenario_range": ScenarioRange.of(SCENARIOS),
    }
    surrogate = surrogate_of(random_network(0, widths=[5, 4]), info={"a": 1}, **extras)
    surrogate.save(tmp_path / "surrogate.npz")
    return surrogate, tmp_path / "surrogate.npz"


def test_the_file_round_trips_without_jax(saved):
    surrogate, path = saved
    loaded = load_surrogate(path.parent)
    assert np.array_equal(loaded.predict(CORNERS, SCENARIOS), surrogate.predict(CORNERS, SCENARIOS))
    assert (loaded.info, loaded.domain.kind, loaded.names) == ({"a": 1}, "hull", surrogate.names)
    code = (
        "import sys, neur2sp_jax.embedding as e; e.load_surrogate(sys.argv[1]); print(*sys.modules)"
    )
    assert not {"jax", "flax", "orbax", "optax"} & set(python("-c", code, path).split())


def rewritten(path, change):
    arrays = dict(np.load(path))
    change(arrays)
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda a: a.update(header=json.dumps(json.loads(str(a["header"])) | {"version": 99})),
            "newer",
        ),
        (lambda a: a.pop("header"), "no header"),
        (lambda a: a.pop("head.1.bias"), "damaged"),
        (lambda a: a.update({"head.1.hidden": -a["head.1.hidden"]}), "negative"),
        (lambda a: a.update({"psi1.0.bias": np.nan * a["psi1.0.bias"]}), "not finite"),
        (lambda a: a.update({"domain.columns": np.array([9, 9, 9])}), "damaged"),
        (lambda a: a.update(pool=np.ones((2, 5))), "pool"),
        (lambda a: a.update({"feasibility.constant": np.ones(2)}), "damaged"),
        (lambda a: a.update(extra=np.array([{}], object)), "pickle"),
    ],
)
def test_bad_files_are_refused(saved, change, message):
    rewritten(saved[1], change)
    with pytest.raises(n2.InputError, match=message):
        load_surrogate(saved[1])


def test_damaged_bytes_end_in_our_error_or_the_same_surrogate(saved):
    (surrogate, path), rng = saved, np.random.default_rng(0)
    clean = path.read_bytes()
    for place in rng.integers(len(clean), size=300):
        path.write_bytes(clean[:place] + (rng.bytes(1) + clean[place + 1 :]) * int(place % 4 > 0))
        try:
            loaded = load_surrogate(path)
        except n2.InputError:
            continue
        assert np.array_equal(
            loaded.predict(CORNERS, SCENARIOS), surrogate.predict(CORNERS, SCENARIOS)
        )


def test_a_file_that_expands_absurdly_is_refused(saved, monkeypatch):
    monkeypatch.setattr(surrogate_module, "MAX_BYTES", 1 << 20)
    with zipfile.ZipFile(saved[1], "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("big.npy", bytes(2 << 20))
    with pytest.raises(n2.InputError, match="expands beyond"):
        load_surrogate(saved[1])


def test_variables_with_the_surrogates_names_may_come_in_any_order(model):
    surrogate = replace(surrogate_of(random_network(0)), names=tuple("abcd"))
    x = [
        model.addVar(lb=value, ub=value, name=name)
        for name, value in zip("dcba", (4, 3, 2, 1), strict=True)
    ]
    model.setObjective(add_surrogate(model, surrogate, x, SCENARIOS).output)
    model.optimize()
    assert model.ObjVal == pytest.approx(surrogate.predict([1, 2, 3, 4], SCENARIOS))
