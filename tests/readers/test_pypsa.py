"""Stochastic PyPSA networks, against PyPSA's own solve."""

import pickle

import numpy as np
import pandas as pd
import pytest

import neur2sp_jax as n2

pypsa = pytest.importorskip("pypsa")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def grid(risk=None, **gas):
    """No load can be shed, so the costliest hour's price must pay for the last plant."""
    n, rng, hours = pypsa.Network(), np.random.default_rng(0), 8
    n.set_snapshots(range(hours))
    n.snapshot_weightings["objective"] = 50.0
    n.add("Carrier", ["AC", "wind", "gas"], co2_emissions=[0, 0, 0.4])
    n.add("Bus", ["coast", "town"], carrier="AC")
    n.add("Line", "tie", bus0="coast", bus1="town", x=0.1, r=0.01, s_nom_extendable=True)
    n.lines["capital_cost"] = 300.0
    n.add("Load", "homes", bus="town", p_set=np.ones(hours))
    wind = {"carrier": "wind", "p_max_pu": np.ones(hours), "capital_cost": 5000, "p_nom": 10}
    n.add("Generator", "wind", bus="coast", p_nom_extendable=True, **wind)
    gas = {"p_nom_extendable": True, "capital_cost": 4000, "marginal_cost": 70} | gas
    n.add("Generator", "gas", bus="town", carrier="gas", **gas)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=500)
    n.set_scenarios({"calm": 0.2, "usual": 0.5, "stormy": 0.3})
    for name, wind, fuel in zip(n.scenarios, (0.4, 0.7, 1), (90, 70, 50), strict=True):
        n.loads_t.p_set[(name, "homes")] = rng.uniform(50, 100, hours)
        n.generators_t.p_max_pu[(name, "wind")] = rng.uniform(0.1, wind, hours)
        n.generators.loc[(name, "gas"), "marginal_cost"] = fuel
    if risk:
        n.set_risk_preference(*risk)
    return n


def solved(network, **arguments):
    """A copy, after PyPSA's own solve of its model. Building one takes most of a test's time."""
    network = network.copy()
    assert network.optimize.solve_model(log_to_console=False, **arguments)[0] == "ok"
    return network


def stored(solution):
    """It has lost the arguments of `from_pypsa`, so `to_pypsa` takes the model that is there."""
    return pickle.loads(pickle.dumps(solution))


@pytest.mark.parametrize("risk", [None, (0.6, 0.5)])
def test_the_network_ends_as_after_its_own_optimisation(risk):
    network = grid(risk)
    solution = n2.solve(n2.from_pypsa(network), None, improve=60, workers=1)
    reference = solved(network)
    assert solution.objective == pytest.approx(reference.objective, rel=1e-6)
    assert (solution.cvar_level, solution.cvar_weight) == (risk or (None, None))
    n2.to_pypsa(stored(solution), network, workers=1)
    assert network.objective == pytest.approx(reference.objective, rel=1e-6)
    prices = [each.buses_t.marginal_price.to_numpy() for each in (network, reference)]
    assert prices[0] == pytest.approx(prices[1], rel=1e-4, abs=1e-4)
    tables = [each.statistics().fillna(0).to_numpy() for each in (network, reference)]
    assert tables[0] == pytest.approx(tables[1], rel=1e-3, abs=1e-2)


def test_a_verb_may_set_the_risk_preference_aside_and_prices_may_fail(monkeypatch):
    network = grid((0.6, 1.0))
    problem = n2.from_pypsa(network)
    cautious, plain = (n2.extensive(problem, risk=r, workers=1) for r in (None, n2.CVaR(0, 0)))
    assert plain.cvar is None and cautious.objective == pytest.approx(cautious.cvar)
    assert plain.objective <= cautious.mean < cautious.objective
    again = n2.evaluate(problem, cautious, fresh=0, workers=1)
    assert again.objective == pytest.approx(cautious.objective)

    def fail(*_):
        raise n2.SolverError("No prices.")

    monkeypatch.setattr("neur2sp_jax.deciding.pypsa_results.extensive_duals", fail)
    n2.to_pypsa(stored(plain), network, workers=1)
    assert network.objective == pytest.approx(plain.objective)
    assert network.buses_t.marginal_price.isna().all(axis=None)
    assert network.generators_t.p.to_numpy().sum() == pytest.approx(network.loads_t.p.sum().sum())


def test_committed_plants_get_prices_with_their_status_fixed(caplog):
    gas = {"p_nom_extendable": False, "p_nom": 120, "committable": True, "p_min_pu": 0.2}
    network = grid(**gas)
    solution = n2.extensive(n2.from_pypsa(network), workers=1)
    reference = solved(network, solver_options={"mip_rel_gap": 0})
    assert solution.objective == pytest.approx(reference.objective, rel=1e-6)
    n2.to_pypsa(stored(solution), network, workers=1)
    assert "integers fixed" in caplog.text
    assert network.buses_t.marginal_price.to_numpy().max() >= 0.5 * 70
    other = n2.extensive(n2.load_problem("invp_b_e"), 4, workers=1)
    with pytest.raises(n2.InputError, match="not one of this network"):
        n2.to_pypsa(other, network)


def test_what_is_not_supported_is_refused_by_name():
    with pytest.raises(n2.InputError, match=r"(?i)PyPSA could not build.*quadratic"):
        n2.from_pypsa(grid((0.6, 0.5), marginal_cost_quadratic=0.1))
    with pytest.raises(n2.InputError, match="set_scenarios"):
        n2.from_pypsa(pypsa.Network())
    network = town()
    network.loads.loc[(slice(None), "homes"), "bus"] = "Town"
    with pytest.raises(n2.InputError, match=r"(?s)buses which are not defined.*homes"):
        n2.from_pypsa(network)


def town(periods=()):
    """Gas at 30 a unit of capacity, or imports at 100, for a load of 80, or of 120 if cold."""
    n = pypsa.Network()
    if periods:
        n.snapshots = pd.MultiIndex.from_product([periods, [0]])
        n.investment_periods = periods
        n.investment_period_weightings["objective"] = [1, 0.5]
    n.add("Carrier", "AC", soot=0.3)
    n.add("Bus", "town")
    n.add("Load", "homes", bus="town", p_set=80)
    n.add("Generator", "gas", bus="town", p_nom_extendable=True, capital_cost=30)
    n.add("Generator", "imports", bus="town", p_nom=500, marginal_cost=100)
    n.set_scenarios({"mild": 0.8, "cold": 0.2})
    n.loads.loc[("cold", "homes"), "p_set"] = 120
    return n


def curfew(network, _snapshots=None):
    gas = network.model["Generator-p"].sel(name="gas")
    network.model.add_constraints(gas <= 50, name="curfew")


def test_a_changed_network_is_dispatched_as_it_is_now_with_the_same_constraints():
    network = town()
    solution = n2.extensive(n2.from_pypsa(network, extra_functionality=curfew), workers=1)
    assert solution.x == pytest.approx([50])
    network.loads.loc[("cold", "homes"), "p_set"] = 200
    n2.to_pypsa(solution, network, workers=1)
    assert network.generators_t.p["cold"].to_numpy().tolist() == [[50, 150]]
    assert network.objective == pytest.approx(30 * 50 + 100 * (0.8 * 30 + 0.2 * 150))
    n2.to_pypsa(stored(solution), network, workers=1)
    with pytest.raises(n2.InputError, match="does not have the model"):
        n2.to_pypsa(stored(solution), town(), workers=1)


@pytest.mark.parametrize("create", [n2.from_pypsa, lambda n: n.optimize.create_model()])
def test_a_model_of_the_users_is_neither_discarded_nor_used_when_stale(create):
    network = town()
    create(network)
    curfew(network)  # Adding to a model makes it the user's, as creating it does.
    with pytest.raises(n2.InputError, match="`include_objective_constant` is an option"):
        n2.from_pypsa(network, include_objective_constant=False)
    solution = n2.extensive(n2.from_pypsa(network), workers=1)
    assert solution.x == pytest.approx([50])
    changed, cleaner = network.copy(), network.copy()
    for _ in "12":
        n2.to_pypsa(solution, network, workers=1)
        assert network.objective == pytest.approx(solution.objective)
    cleaner.carriers["soot"] = 0.1
    for each in (changed, network):
        each.loads.loc[("cold", "homes"), "p_set"] = 200
    for each in (changed, network, cleaner):
        with pytest.raises(n2.InputError, match="changed since"):
            n2.to_pypsa(solution, each, workers=1)


def test_investment_periods_reach_a_network_that_has_no_model_yet():
    periods, options = [2030, 2040], {"multi_investment_periods": True}
    reference = town(periods)
    solution = n2.extensive(n2.from_pypsa(reference, **options), workers=1)
    assert reference.optimize.solve_model(log_to_console=False)[0] == "ok"
    with pytest.raises(n2.InputError, match="multi_investment_periods"):
        n2.to_pypsa(stored(solution), town(periods), workers=1)
    for given, more in ((solution, {}), (stored(solution), options)):
        network = town(periods)
        n2.to_pypsa(given, network, workers=1, **more)
        assert network.objective == pytest.approx(reference.objective)
        prices = [each.buses_t.marginal_price["cold"].to_numpy() for each in (network, reference)]
        assert prices[0] == pytest.approx(prices[1])
