"""What Python users hold, as distributions, scenarios, decisions and costs."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import neur2sp_jax as n2
from neur2sp_jax.problem import Derivation, Discrete, Independent, Uniform, names_in
from neur2sp_jax.readers.loading import resolve_scenarios, with_first_costs, write_scenario_table

# scipy has had its new kind of distribution since 1.15.
NEW_NORMAL = stats.Normal(mu=50, sigma=1) if hasattr(stats, "Normal") else stats.norm(50, 1)

HISTORY = {"tea": [40.0, 10, 75], "jam": [3.0, 9, 4]}


def shop(distribution=HISTORY, names=("jam", "tea"), **options):
    order = n2.Stage([1.0, 2.0], upper=200, names=["jars", "tins"])
    rush = n2.Stage([3.0, 10.0], np.eye(2), row_lower=0)
    random = [n2.RandomEntry(name, "rhs", row=row) for row, name in enumerate(names)]
    return n2.TwoStageProblem(order, rush, np.eye(2), random, distribution, **options)


@pytest.mark.parametrize(
    "distribution",
    [
        {"tea": stats.norm(50, 2), "Jam": stats.poisson(5)},
        {"tea": lambda rng: rng.normal(50), "jam": 5},
        {"tea": NEW_NORMAL, "jam": stats.rv_discrete(values=([4, 6], [0.5] * 2))},
        [stats.uniform(4, 2), stats.norm(50)],
        stats.norm([5, 50], 1),
        stats.multivariate_normal([5, 50]),
        stats.gaussian_kde([[4, 5, 6], [49, 52, 49]]),
        lambda rng: {"tea": rng.normal(50), "jam": 5},
        lambda rng: pd.Series({"tea": rng.normal(50), "jam": 5}),
        lambda rng, count: pd.DataFrame({"tea": rng.normal(50, 1, count), "jam": 5}),
        lambda rng, count: {"tea": rng.normal(50, 1, count), "jam": np.full(count, 5)},
        n2.ScenarioSet(
            pd.DataFrame({"year": [1, 2], "tea": [44, 68], "jam": 5, "p": [0.75, 0.25]})
        ),
        n2.ScenarioSet([[50, 5]], names=["tea", "jam"]),
        {"dry": {"tea": 40, "jam": 5}, "wet": {"jam": 5, "tea": 60}},
    ],
)
def test_distributions_are_read_by_name_and_drawn_by_seed(distribution):
    problem = shop(distribution)
    drawn = problem.test_set(np.int32(300), np.uint8(1)).values
    assert drawn.mean(0) == pytest.approx([5, 50], rel=0.06)
    assert np.array_equal(problem.test_set(300, 1).values, drawn)
    assert problem.test_set(1).values.shape == (1, 2)


def test_one_distribution_is_drawn_for_each_value_apart():
    drawn = shop(stats.gamma(9, scale=5)).test_set(500).values
    assert drawn.mean(0) == pytest.approx([45, 45], rel=0.06)
    assert abs(np.corrcoef(drawn.T)[0, 1]) < 0.15


def test_a_path_is_a_distribution_and_gives_its_names(tmp_path):
    (path := tmp_path / "h.csv").write_text("Sales\n\nday;tea;jam;p\nMo;1,5;2;0,2\nTu;3;4;0,8\n")
    assert shop(path).own_scenarios().values.tolist() == [[2, 1.5], [4, 3]]
    long = pd.DataFrame(HISTORY).reset_index(names="scenario").melt("scenario")
    for given in (
        str(path),
        HISTORY,
        long,
        dict.fromkeys(HISTORY, stats.norm()),
        lambda rng: {"tea": 1, "jam": 2},
    ):
        assert names_in(given) == ("tea", "jam")
    assert names_in(np.ones((3, 2))) is names_in(stats.norm()) is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shop(None), "distribution is None. Give a function"),
        (lambda: shop(stats.norm), "norm has no parameters"),
        (lambda: shop(stats.norm([1, 2, 3])), "distribution: cannot draw 2 values"),
        (lambda: shop({"tea": stats.norm()}), "distribution has no entry for 'jam'"),
        (lambda: shop({"tee": stats.norm(), "jam": 1}), r"'tee' is not .* \(is it 'tea'"),
        (lambda: shop({"tea": [1, 2], "jam": [1]}), "distribution: 'jam' has 1 values"),
        (lambda: shop([[1, 2], [3]]), "distribution has rows of different lengths"),
        (lambda: shop([[1, "x"]]), "distribution holds 'x'"),
        (lambda: shop(lambda rng: {"tea": 1}), "function's result: the header lacks .* 'jam'"),
        (lambda: shop("absent.csv"), "absent.csv does not exist"),
        (lambda: resolve_scenarios(shop(), 2.5), "scenarios is 2.5. Give an integer"),
        (lambda: resolve_scenarios(shop(), object()), "scenarios is <object.*a data frame"),
        (lambda: shop().decision({"jars": 1}), "has no (row|value) for 'tins'"),
        (lambda: shop().decision({"jars": 1, "tin": 2}), r"'tin' is not .* \(is it 'tins'"),
        (lambda: shop().decision(pd.Series([1, 2], ["a", "b"])), "'a' is not a first-stage"),
        (lambda: shop().decision(None), "The decision is None.*a dictionary"),
        (lambda: shop().decision(SimpleNamespace(x=None, names=())), "holds no decision"),
        (lambda: with_first_costs(shop(), {"cups": 1}), "first_costs.*'cups' is not"),
        (lambda: with_first_costs(shop(), [1.0]), "first_costs has shape"),
        (lambda: with_first_costs(shop(), {"tins": np.inf}), "not a finite number"),
    ],
)
def test_errors_name_the_argument(call, message):
    with pytest.raises(n2.InputError, match=message):
        call()


def test_probabilities_follow_their_labels():
    frame = pd.DataFrame(HISTORY, ["a", "b", "c"])
    scenarios = n2.ScenarioSet(frame, pd.Series({"c": 0.7, "a": 0.2, "b": 0.1}))
    assert shop().scenario_set(scenarios).probabilities == pytest.approx([0.2, 0.1, 0.7])


@pytest.mark.parametrize(
    "x",
    [
        {"tins": 7, "jars": np.float32(2)},
        SimpleNamespace(x=np.array([7, 2]), names=("tins", "jars")),
        pd.Series({"Tins": 7, "jars": 2}),
        pd.Series([2, 7]),
        pd.DataFrame({"tins": [7], "jars": [2]}),
        pd.DataFrame({"value": [7, 2], "name": ["tins", "jars"]}),
        pd.DataFrame({"amount": [7, 2]}, ["tins", "jars"]),
    ],
)
def test_decisions_are_read_by_name(x):
    assert shop().decision(x).tolist() == [2, 7]


def test_new_first_costs(tmp_path):
    (tmp_path / "c.csv").write_text("name;cost\ntins;2,5\n")
    (tmp_path / "c.json").write_text('{"tins": 2.5}')
    problem = shop(maximize=True)
    assert with_first_costs(problem, None) is problem
    for costs in (*tmp_path.iterdir(), {"tins": 2.5}, pd.Series({"tins": 2.5}), [1, 2.5]):
        changed = with_first_costs(problem, costs)
        assert changed.first.cost.tolist() == [1, 2.5]
        assert changed.recourse.fingerprint == problem.recourse.fingerprint
    built_in = n2.load_problem("invp_b_e")
    assert with_first_costs(built_in, [1, 2]).source == built_in.source


@pytest.mark.parametrize("distribution", [HISTORY, lambda rng: {"tea": rng.random(), "jam": 3}])
def test_a_derivation_converts_each_table_once(distribution, tmp_path):
    derivation = Derivation(("tea", "jam"), lambda v: np.column_stack([v.prod(1), v[:, 1] + 1]))
    original = shop(distribution, ("product", "more"), derivation=derivation)
    problem = n2.with_slack(dataclasses.replace(original, name="copy"), 99)
    for given in ([[5, 2]], {"jam": [2], "tea": [5]}, n2.ScenarioSet([[5, 2]])):
        converted = resolve_scenarios(problem, given)[0]
        assert resolve_scenarios(problem, converted)[0].values.tolist() == [[10, 3]]
    drawn = problem.test_set(4).subset(np.array([3, 1]))
    assert np.array_equal(problem.scenario_set(drawn).values, original.test_set(4).values[[3, 1]])
    write_scenario_table(tmp_path / "t.csv", problem.input_names, drawn)
    assert (tmp_path / "t.csv").read_text().startswith("probability,tea,jam")
    assert np.array_equal(n2.load_scenarios(tmp_path / "t.csv", problem).values, drawn.values)


def test_a_fingerprint_sees_every_value_and_probability():
    values = np.random.default_rng(0).random((5000, 1))
    edited, tilted = values.copy(), np.full(5000, 2e-4)
    edited[4321] += 1e-9
    tilted[:2] += [1e-6, -1e-6]
    sets = [(values,), (values.copy(),), (edited,), (values, tilted)]
    parts = [(Discrete(n2.ScenarioSet(*given)), Uniform(0, 1)) for given in sets]
    prints = [Independent(part).fingerprint for part in parts]
    assert prints[0] == prints[1]
    assert len({*prints, Independent(parts[0], (1, 0)).fingerprint}) == 4
    assert shop(lambda rng: rng.random(2)).distribution.fingerprint is None


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1, 1e8])
@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_feasibility_does_not_depend_on_units(unit, factor):
    sides = {"row_lower": 2 * factor * unit, "row_upper": 5 * factor * unit}
    stage = n2.Stage([1, 1], [[factor, factor]], **sides, upper=4 * unit)
    points = np.array([[1, 4], [1 + 1e-9, 4], [1.01, 4], [0, 0], [0, 4.01], [-0.01, 3]])
    assert stage.feasible(points * unit).tolist() == [True, True, False, False, False, False]


def test_a_big_constant_does_not_loosen_a_check():
    stage = n2.Stage([1, 1], [[1, -1e9]], row_upper=0, upper=[1e12, 1], integer=[0, 1])
    points = np.array([[0.01, 0], [-0.01, 1], [1e-9, 0]])
    assert stage.feasible(points).tolist() == [False, False, True]


def test_a_notebook_shows_names_as_text():
    shown = shop(name="<b>")._repr_html_()
    assert "&lt;b&gt;" in shown and "jars, tins" in shown
