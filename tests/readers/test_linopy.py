"""linopy models, against linopy's own solve."""

import numpy as np
import pytest

import neur2sp_jax as n2

linopy = pytest.importorskip("linopy")
pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

YEARS = pd.Index(["dry", "mild", "wet"], name="scenario")
PLANTS = pd.Index(["coal", "wind"], name="plant")
WEIGHTS = pd.Series([0.2, 0.5, 0.3], YEARS)


def plants(seed=0, sense="min", integer=False, freeze=False):
    """Every kind of entry is random, and the scenario is not always the first dimension."""
    rng, m = np.random.default_rng(seed), linopy.Model()

    def drawn(low, high, *axes):
        return xr.DataArray(rng.uniform(low, high, [len(axis) for axis in axes]), axes)

    size = m.add_variables(0, 50, [PLANTS], name="size", integer=integer)
    made = m.add_variables(0, drawn(20, 40, PLANTS, YEARS), name="made")
    short = m.add_variables(drawn(0, 1, YEARS), name="short")
    m.add_constraints(made - drawn(0.3, 1, PLANTS, YEARS) * size <= 0, name="room", freeze=freeze)
    supply = (drawn(0.8, 1, PLANTS, YEARS) * made).sum("plant") + short
    m.add_constraints(supply == drawn(10, 40, YEARS), name="demand")
    m.add_constraints(size.sum() <= 60, name="land")
    running = (drawn(1, 4, PLANTS, YEARS) * made).sum("plant") + 30 * short
    cost = (drawn(1, 3, PLANTS) * size).sum() + (xr.DataArray(WEIGHTS) * running).sum()
    m.add_objective(cost if sense == "min" else -cost, sense=sense)
    return m


def optimum(model):
    assert model.solve("highs", io_api="direct", output_flag=False, mip_rel_gap=0)[0] == "ok"
    return model.objective.value


def ours(model, **arguments):
    return n2.extensive(n2.from_linopy(model, **arguments), workers=1)


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_the_models(seed):
    model = plants(seed, ("min", "max")[seed % 2], seed > 1, freeze=seed == 3)
    solution = ours(model, probabilities=WEIGHTS[::-1])
    assert solution.objective == pytest.approx(optimum(model), rel=1e-6)
    assert solution.decision() == pytest.approx(
        {f"size[{plant}]": model.solution["size"].sel(plant=plant).item() for plant in PLANTS}
    )
    plans = solution.plans()
    assert list(plans["scenario"]) == list(YEARS)
    assert plans["probability"] == pytest.approx(WEIGHTS.to_numpy())
    assert plans["short"] == pytest.approx(model.solution["short"].values, abs=1e-6)


def test_probabilities_are_divided_out_of_the_costs():
    model = plants()
    for given in (WEIGHTS.to_dict(), WEIGHTS.tolist(), xr.DataArray(WEIGHTS), WEIGHTS.to_frame()):
        assert "short:cost" not in n2.from_linopy(model, probabilities=given).scenario_names
    assert "short:cost" in n2.from_linopy(model).scenario_names
    assert ours(model).objective == pytest.approx(optimum(model))


def test_what_only_some_scenarios_have():
    model, wet = plants(), xr.DataArray([False, False, True], [YEARS])
    size, made, short = (model.variables[name] for name in ("size", "made", "short"))
    sold = model.add_variables(1, xr.DataArray([np.inf, 3, 4], [YEARS]), name="sold", mask=~wet)
    model.add_constraints(sold.fillna(0) - made.sum("plant") / 3 <= 0, name="surplus", mask=~wet)
    model.add_constraints(short >= 2, name="drought", mask=wet)
    model.add_constraints(made.sel(plant="wind") <= xr.DataArray([np.inf, 5, 6], [YEARS]))
    model.add_constraints(size.sel(plant="wind") >= xr.DataArray([3, 31, 7], [YEARS]), name="law")
    model.add_constraints(size.sum() >= xr.DataArray([3, 55, 70], [YEARS]), name="aim", mask=~wet)
    for year, most in zip(YEARS, (9, 8, 7), strict=True):
        model.add_constraints(made.loc["coal", year] <= most, name=f"smoke-{year}")
    model.objective = model.objective.expression - 5 * sold.sum()
    problem = n2.from_linopy(model)
    assert problem.first.lower.tolist() == [0, 31]
    assert problem.first.row_names == ("land", "aim")
    assert "smoke-*" in problem.second.row_names
    assert n2.extensive(problem, workers=1).objective == pytest.approx(optimum(model))


def test_a_builder_may_return_a_linopy_model():
    def build(scenario):
        m = linopy.Model()
        size, short = (
            m.add_variables(0, 50, [PLANTS], name="size"),
            m.add_variables(0, name="short"),
        )
        m.add_constraints(size.sum() + short >= scenario["demand"], name="demand")
        m.add_objective((pd.Series([2, 3], PLANTS) * size).sum() + 7 * short)
        return m

    problem = n2.from_builder(build, "size", {"demand": [30, 45, 60, 80]})
    solution = n2.extensive(problem, workers=1)
    assert solution.decision() == pytest.approx({"size[coal]": 50, "size[wind]": 10})
    assert solution.objective == pytest.approx(100 + 30 + 7 * 20 / 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m, v: m.add_constraints(v.sum() <= 9, name="all"), "all joins .* dry and wet"),
        (lambda m, v: m.add_constraints(v - v.roll(scenario=1) <= 9, name="ramp"), "ramp joins"),
        (
            lambda m, v: m.add_objective((v * v.roll(scenario=1)).sum(), overwrite=True),
            "short.* joins two scenarios",
        ),
        (lambda m, v: m.add_sos_constraints(m.variables["size"], 1, "plant"), "size has an SOS"),
    ],
)
def test_what_cannot_be_sliced_is_refused_by_name(change, message):
    model = plants()
    change(model, model.variables["short"])
    with pytest.raises(n2.InputError, match=message):
        n2.from_linopy(model)


def test_wrong_arguments_are_explained():
    model = plants()
    for arguments, message in [
        ({"dimension": "year"}, "No variable has the dimension 'year'.*'scenario'"),
        ({"probabilities": [0.5, 0.5]}, "expected 3 values"),
        ({"probabilities": {"dry": 0.5, "hot": 0.5}}, "dry, mild, wet"),
        ({"probabilities": [0, 0.5, 0.5]}, "dry has the probability 0, yet it has costs"),
    ]:
        with pytest.raises(n2.InputError, match=message):
            n2.from_linopy(model, **arguments)
    with pytest.raises(n2.InputError, match="must be a linopy Model"):
        n2.from_linopy("model.nc")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sliced", [False, True])
def test_slack_leaves_a_piecewise_curve_as_it_is(sliced):
    """No unit costs over 50, but a weight on a breakpoint is worth far more than the penalty."""

    def build(demand, coords=()):
        m = linopy.Model()
        order = m.add_variables(0, 20, name="order")
        bought, bill = (m.add_variables(0, coords=coords, name=name) for name in ("bought", "bill"))
        m.add_constraints(order + bought >= demand, name="cover")
        curve = (bought, [0, 500, 1000]), (bill, [0, 25_000, 30_000])
        m.add_piecewise_formulation(*curve, method="incremental")
        m.add_objective(30 * order + bill.sum() / bill.size)
        return m

    demands = pd.Series([300, 450]).rename_axis("scenario")
    if sliced:
        problem = n2.from_linopy(build(demands, [demands.index]))
    else:
        problem = n2.from_builder(lambda day: build(day["d"]), "order", {"d": demands}, workers=1)
    solution = n2.extensive(n2.with_slack(problem, 1000), workers=1)
    assert solution.objective == pytest.approx(600 + 50 * 355)
