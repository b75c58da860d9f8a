import itertools
from dataclasses import replace

import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding import formulate
from neur2sp_jax.embedding.formulations.formulation import FORMULATORS, network_rows
from neur2sp_jax.embedding.formulations.rows import RowRequest
from neur2sp_jax.embedding.surrogate.domain import Domain
from neur2sp_jax.embedding.surrogate.prediction import Predictor
from neur2sp_jax.minimise.model import with_network
from neur2sp_jax.solvers import SolverOptions, solve_model
from tests.builders import random_network
from tests.embedding.shops import measure
from tests.embedding.test_maxout import plants, surrogate_of


def embedded(network, contexts, stage, /, **options):
    added = formulate(network, *contexts, stage.lower, stage.upper, **options)
    return with_network(stage, stage.cost, added), added


def pinned(model, x, sign=1):
    lower, upper = (np.append(x, side[len(x) :]) for side in (model.lower, model.upper))
    return replace(model, lower=lower, upper=upper, cost=sign * model.cost)


def looped_forward(network, x, contexts, weights):
    total = 0.0
    for context, weight in zip(contexts, weights, strict=True):
        z = np.zeros(0)
        for layer in network.layers:
            stacked = np.vstack([layer.hidden, layer.decision, layer.context])
            output = np.concatenate([z, x, context]) @ stacked + layer.bias
            z = np.maximum(output, 0)
        total += weight * output[0]
    return total


def random_case(seed, kind):
    rng = np.random.default_rng(seed)
    widths, inputs = rng.integers(1, 7, rng.integers(1, 4)).tolist(), int(rng.integers(1, 6))
    network = random_network(seed, kind, widths, inputs, ("set", "scenario")[seed % 2])
    scenarios = n2.ScenarioSet(rng.normal(size=(3, 3)), rng.dirichlet(np.ones(3)))
    return rng, network, network.contexts(scenarios), inputs


@pytest.fixture(scope="module")
def requests():
    """Each kind of head, with few scenarios and with many, under the mean and under a CVaR."""
    heads = [("icnn", [5]), ("icnn", [3, 2]), ("relu", [2])]
    networks = [random_network(0, *head, 6, "scenario", values=8) for head in heads]
    rng, found = np.random.default_rng(0), []
    for network, count, risk in itertools.product(
        [*networks, surrogate_of(plants()).network], (1, 3, 40), (n2.CVaR(0, 0), n2.CVaR(0.7, 0.5))
    ):
        scenarios = n2.ScenarioSet(rng.random((count, 8)), rng.dirichlet(np.ones(count)))
        predictor = Predictor(network, *network.contexts(scenarios), risk)
        found.append(RowRequest(predictor, (np.zeros(6), np.full(6, 3.0))))
    return found


def test_the_default_is_exact_unless_a_smaller_formulation_serves_many_scenarios(requests):
    by_head = [  # With 1, 3 and 40 scenarios, each under the mean and under a CVaR.
        ["epigraph", "epigraph", "aggregated", "epigraph", "aggregated", "cvar_cuts"],
        ["epigraph"] * 6,
        ["big_m"] * 6,
        ["aggregated", "cvar_cuts", "aggregated", "cvar_cuts", "maxout_cuts", "cvar_cuts"],
    ]
    assert [network_rows(request).name for request in requests] == np.ravel(by_head).tolist()


@pytest.mark.parametrize("formulator", FORMULATORS, ids=lambda one: one.name)
def test_a_formulator_is_below_the_network_by_at_most_its_error_bound(formulator, requests):
    accepted, stage = list(filter(formulator.accepts, requests)), n2.Stage(np.zeros(6), upper=3)
    assert accepted
    for request, x in zip(accepted, np.random.default_rng(1).uniform(0, 3, (99, 6)), strict=False):
        added = network_rows(replace(request, formulation=formulator.name))
        model, predictor = pinned(with_network(stage, stage.cost, added), x), request.predictor
        costs = predictor.network.head(x, predictor.contexts)
        lost = measure(costs, predictor.weights, predictor.risk)
        lost -= solve_model(model, SolverOptions("highs", gap=0)).objective
        assert -1e-6 <= lost <= added.error_bound + 1e-6
        ranged = np.isfinite(added.row_upper - added.row_lower)
        assert (added.row_lower == added.row_upper)[ranged].all()
        exact = {"epigraph": True, "big_m": True, "aggregated": len(costs) < 40}
        assert added.name == formulator.name
        assert added.exact == exact.get(added.name, added.exact and lost < 1e-6)


def test_an_icnn_as_a_mip_equals_the_network_even_when_it_is_pushed_up():
    network, x = random_network(0, "icnn", [4, 3], 2, "set"), np.array([0.5, -1])
    contexts = network.contexts(n2.ScenarioSet(np.ones((1, 3))))
    stage = n2.Stage(np.zeros(2), lower=-2, upper=3)
    model = pinned(embedded(network, contexts, stage, formulation="big_m")[0], x, -1)
    most = -solve_model(model, SolverOptions("highs", gap=0)).objective
    assert most == pytest.approx(looped_forward(network, x, *contexts), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lp", "'lp', which is unknown. Choose from 'big_m'"),
        ("epigraph", "which needs an ICNN"),
        ("maxout_cuts", "with maxout units. Choose from 'big_m'"),
    ],
)
def test_a_formulation_that_does_not_apply_is_refused_with_those_that_do(name, message):
    _, network, contexts, inputs = random_case(0, "relu")
    with pytest.raises(n2.InputError, match=message):
        formulate(network, *contexts, np.zeros(inputs), np.ones(inputs), formulation=name)


@pytest.mark.parametrize("kind", ["icnn", "relu"])
@pytest.mark.parametrize("seed", range(16))
def test_the_model_equals_the_forward_pass_and_brute_force(solver, kind, seed):
    rng, network, contexts, inputs = random_case(seed, kind)
    options, x = SolverOptions(solver, gap=0), rng.uniform(-2, 3, inputs)
    model, _ = embedded(network, contexts, n2.Stage(np.zeros(inputs), lower=-2, upper=3))
    expected = looped_forward(network, x, *contexts)
    assert network.expected(x, *contexts) == pytest.approx(expected, abs=1e-9)
    for sign in (1, -1) if kind == "relu" else (1,):
        assert sign * solve_model(pinned(model, x, sign), options).objective == pytest.approx(
            expected, abs=1e-6
        )
    stage = n2.Stage(rng.normal(size=inputs), upper=1, integer=True)
    corners = np.array(list(itertools.product((0, 1), repeat=inputs)))
    best = min(
        stage.cost @ corner + looped_forward(network, corner, *contexts) for corner in corners
    )
    assert solve_model(embedded(network, contexts, stage)[0], options).objective == pytest.approx(
        best, abs=1e-6
    )


@pytest.mark.parametrize("seed", range(12))
def test_tightened_constants_keep_every_decision_that_meets_the_rows(solver, seed):
    rng, network, contexts, inputs = random_case(seed, "relu")
    budget = {"matrix": np.ones((1, inputs)), "row_upper": inputs // 2} if seed % 3 else {}
    stage = n2.Stage(np.zeros(inputs), upper=1, **budget)
    model, _ = embedded(network, contexts, stage, stage=stage)
    corners = rng.integers(0, 2, (6, inputs)).astype(float)
    for x in np.vstack([corners[stage.feasible(corners)], np.zeros(inputs)]):
        for sign in (1, -1):
            found = solve_model(pinned(model, x, sign), SolverOptions(solver, gap=0))
            expected = looped_forward(network, x, *contexts)
            assert sign * found.objective == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("widths", "budget"), [([30], 2), ([20, 20], None)])
def test_tightening_saves_binaries_and_raises_the_relaxation(widths, budget):
    network = random_network(1, "relu", widths, 8)
    contexts = network.contexts(n2.ScenarioSet(np.ones((1, 3))))
    rows = {"matrix": np.ones((1, 8)), "row_upper": budget} if budget else {}
    stage = n2.Stage(np.zeros(8), upper=1, **rows)
    plain, tight = (embedded(network, contexts, stage, stage=s)[0] for s in (None, stage))
    assert tight.integer.sum() < plain.integer.sum()
    weak, strong = (solve_model(m.relaxed(), SolverOptions("highs")) for m in (plain, tight))
    assert strong.objective > weak.objective + 0.1


def test_sizes_are_the_papers():
    scenarios, stage = n2.ScenarioSet(np.ones((2, 3))), n2.Stage(np.zeros(50), upper=1)
    sizes = {}
    for kind in ("icnn", "relu"):
        network = random_network(0, kind, [512], 50)
        integer = embedded(network, network.contexts(scenarios), stage)[1].integer
        sizes[kind] = ((~integer).sum(), integer.sum())
    assert sizes["icnn"] == (513, 0)
    assert sizes["relu"][0] <= 1025 and 0 < sizes["relu"][1] <= 512


def test_neurons_that_never_change_sign_get_no_binary(solver):
    _, network, contexts, inputs = random_case(2, "relu")
    model, added = embedded(network, contexts, n2.Stage(np.zeros(inputs), lower=1, upper=1))
    assert not added.integer.any()
    expected = looped_forward(network, np.ones(inputs), *contexts)
    assert solve_model(model, SolverOptions(solver)).objective == pytest.approx(expected)


@pytest.mark.parametrize("count", [17, 300, 20_000])
def test_pooling_has_a_fixed_size_and_stays_within_its_reported_error(solver, count):
    rng, network = np.random.default_rng(count), random_network(1, widths=[10], pooling="scenario")
    contexts = network.contexts(
        n2.ScenarioSet(rng.normal(size=(count, 3)), rng.dirichlet(np.ones(count)))
    )
    stage = n2.Stage(np.zeros(4), lower=-3, upper=3)
    model, added = embedded(network, contexts, stage)
    assert added.matrix.shape[0] <= 10 * 8 + 11 and len(added.lower) == 21
    assert embedded(network, contexts, stage, pieces=16)[1].error_bound < added.error_bound
    for x in rng.uniform(-1, 1, (10, 4)):
        lost = (
            network.expected(x, *contexts)
            - solve_model(pinned(model, x), SolverOptions(solver)).objective
        )
        assert -1e-7 <= lost <= added.error_bound + 1e-7
    assert count > 300 or embedded(network, contexts, stage, pieces=count)[1].error_bound == 0


def test_copies_have_a_clear_limit():
    network = random_network(0, "relu", [50], pooling="scenario")
    contexts = network.contexts(n2.ScenarioSet(np.random.default_rng(0).normal(size=(401, 3))))
    with pytest.raises(n2.InputError, match="at most 400 scenarios"):
        formulate(network, *contexts, np.zeros(4), np.ones(4))


def test_a_domain_holds_the_decision(solver):
    network, points = random_network(3, inputs=2), np.array([[0.0, 0], [1, 0], [0, 1]])
    contexts, stage = network.contexts(n2.ScenarioSet([[0, 0, 0]])), n2.Stage([-100, -101])
    for make, expected in ((Domain.box, [1, 1]), (Domain.hull, None)):
        model, _ = embedded(network, contexts, stage, domain=make(points, np.arange(2)))
        x = solve_model(model, SolverOptions(solver)).x[:2]
        assert x == pytest.approx(expected) if expected else x.sum() == pytest.approx(1)
