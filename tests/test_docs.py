"""The manual's code and the examples."""

import re
import runpy
import shlex
import sys

import pytest
from scipy.stats import lognorm

import neur2sp_jax as n2
from neur2sp_jax import embedding
from neur2sp_jax.learning.sweep.space import read_space
from tests.builders import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def check_the_readmes_shop(page, names):
    """The best order covers all but 2/9 of the demand, which is lognormal about 4 * 27."""
    order = names["plan"].decision()["order"]
    assert order == pytest.approx(108 * lognorm(0.2).ppf(7 / 9) - 12, rel=0.08)
    assert names["bound"] - 1e-6 <= names["cost"] <= 1.02 * names["bound"]
    shown = re.search(r"Order (\d+) for.*true expected cost is ([\d.]+\d)", page, re.S).groups()
    assert list(map(float, shown)) == pytest.approx([order, names["cost"]], rel=0.05)


def test_the_demo_is_the_readmes_example():
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    assert (ROOT / "examples/shop.py").read_text().endswith(f'"""\n\n{code}')


def test_the_code_in_the_manual_runs(cli, tmp_path):
    ran = 0
    for page in sorted(PAGES, key=lambda page: page.stem != "tutorial"):
        names = {}
        for language, code in re.findall(r"```(sh|python|json)\n(.*?)```", page.read_text(), re.S):
            ran += 1
            if language == "python":
                exec(code, names)
                if page.stem == "README":
                    check_the_readmes_shop(page.read_text(), names)
            elif language == "json":
                (tmp_path / "space.json").write_text(code)
                assert read_space(tmp_path / "space.json")
            for line in code.splitlines() if language == "sh" else ():
                status, _, error = cli(*shlex.split(line)[1:])
                assert status == 0, f"{page.name}: {line}\n{error}"
    assert ran >= 10


def test_links_lead_somewhere_and_the_api_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs/reference.md").read_text()
    assert [
        name for name in (*n2.__all__, *embedding.__all__) if f"`{name}`" not in reference
    ] == []


def example(name, capfd):
    names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return names, capfd.readouterr().out


def test_the_bakery_examples_agree(capfd, tmp_path, monkeypatch):
    runs = [example(name, capfd) for name in ("arrays", "gurobi_model", "smps")]
    profits = [float(re.search(r"true profit (?:of )?([\d.]+)", out)[1]) for _, out in runs]
    assert profits[0] == pytest.approx(profits[1], abs=0.5)
    assert profits[2] == pytest.approx(
        profits[1], rel=0.06
    )  # SMPS draws its sample in another order.
    runs[0][0]["surrogate"].save(tmp_path / "bakery.npz")
    monkeypatch.setattr(sys, "argv", ["own_model.py", str(tmp_path / "bakery.npz")])
    names, _ = example("own_model", capfd)
    true = n2.evaluate(runs[0][0]["problem"], names["x"].X, names["scenarios"], fresh=0).objective
    assert names["model"].ObjVal == pytest.approx(true, rel=0.1)


def test_unit_commitment_follows_the_forecast(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, out = example("unit_commitment", capfd)
    costs = dict(re.findall(r"(forecast_\w+): true cost ([\d,]+)", out))
    assert len(costs) == 3
    for day, cost in costs.items():
        best = n2.extensive(names["problem"], ROOT / "examples" / "data" / f"{day}.csv")
        assert float(cost.replace(",", "")) == pytest.approx(best.objective, rel=0.03)
