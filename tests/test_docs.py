"""The manual's code runs as printed. `-k tutorial` runs one page."""

import dataclasses
import re
import shlex
import shutil

import filelock
import pytest

import neur2sp_jax as n2
from experiments.studies import lost_sales
from neur2sp_jax import embedding
from neur2sp_jax.cli import commands
from neur2sp_jax.learning.sweep.space import read_space
from tests.builders import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
[TUTORIALS_FIT] = re.findall(r"^neur2sp fit .*", (ROOT / "docs/tutorial.md").read_text(), re.M)


def blocks(page):
    return re.findall(r"```(sh|python|json)\n(.*?)```", page.read_text(), re.S)


DEMO = blocks(PAGES[0])[-1][1]


def test_the_demo_is_the_readmes_example_and_prints_what_it_shows(tmp_path, monkeypatch, capfd):
    """It runs just as a user's would, and its policy is within 2% of Zipkin's optimum."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert (ROOT / "examples/inventory.py").read_text().endswith(f'"""\n\n{DEMO}')
    exec(DEMO, names := {})
    printed, shown = (
        list(map(float, re.search(r"Order (\d+)\.\s+100 .*? (\d+), and (\d+)", text).groups()))
        for text in (capfd.readouterr().out, PAGES[0].read_text())
    )
    assert printed == pytest.approx(shown, rel=0.15)

    def order(state):
        known = {"stock": state["stock"], "due": state["due_1"]}
        return n2.solve(names["problem"], names["surrogate"], known=known).x[0]

    assert lost_sales.mean_cost(order, 2, 9) == pytest.approx(lost_sales.OPTIMA[9][1], rel=0.02)


@pytest.fixture
def small_defaults(monkeypatch):
    """A page's own numbers stand. What it leaves to the defaults is cut."""
    short = dataclasses.replace(n2.RECIPES["fast"], steps=300, configs=1, rounds=0)
    monkeypatch.setitem(n2.RECIPES, "fast", short)
    monkeypatch.setattr(commands, "REPORT_SECONDS", 2.0)


@pytest.fixture
def tutorials_fit(cli, tmp_path, tmp_path_factory, worker_id):
    """Runs the tutorial's `fit` once for all pages and workers, and copies what it wrote."""
    base = tmp_path_factory.getbasetemp()
    kept = (base if worker_id == "master" else base.parent) / "tutorial"
    with filelock.FileLock(f"{kept}.lock"):
        if kept.exists():
            shutil.copytree(kept, tmp_path / "runs")
        else:
            run_commands(cli, TUTORIALS_FIT)
            shutil.copytree(tmp_path / "runs", kept)


def run_commands(cli, code):
    for line in code.splitlines():
        status, _, error = cli(*shlex.split(line)[1:])
        assert status == 0, f"{line}\n{error}"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.stem)
def test_a_pages_code_runs(page, cli, tmp_path, request, monkeypatch, small_defaults):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    if any("runs/cflp_10_10" in code for _, code in blocks(page)):
        request.getfixturevalue("tutorials_fit")
    names = {}
    for language, code in blocks(page):
        if code == DEMO:  # It has a test of its own.
            continue
        if language == "python":
            exec(code, names)
        elif language == "sh":
            run_commands(cli, code)
        else:
            (tmp_path / "space.json").write_text(code)
            assert read_space(tmp_path / "space.json")


def test_the_manuals_code_is_found():
    assert sum(len(blocks(page)) for page in PAGES) >= 10


def test_links_lead_somewhere_and_the_api_is_documented():
    for page in PAGES:
        prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs/reference.md").read_text()
    assert [
        name for name in (*n2.__all__, *embedding.__all__) if f"`{name}`" not in reference
    ] == []
