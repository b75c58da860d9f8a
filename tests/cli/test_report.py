"""The planner's report, on a newsvendor whose answers are known by hand."""

import json
import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path

import pytest

from tests.builders import ROOT

SHOP = """
import neur2sp_jax as n2

def build():
    first = n2.Stage([{sign} * 2.0], upper=100, names=["order"])
    second = n2.Stage([{sign} * {rush}], [[1]], row_lower=0, upper={most}, names=["rush"])
    random = [n2.RandomEntry("demand", "rhs", row=0)]
    days = n2.ScenarioSet([[30], [50], [{peak}]], [0.3, 0.6, 0.1])
    return n2.TwoStageProblem(first, second, [[1]], random, days, name="shop", maximize={sign} < 0)
"""
PROBLEM = ("--problem=shop.py:build", "--workdir=w", "--workers=1")
OLD = ROOT / "tests/compatibility/version_1"


def shop(sign=1, rush=7.0, peak=90, most=1000):
    """The best order is 50, at 100 + 0.1 * 280. The mean demand, 48, costs 96 + 8.4 + 29.4."""
    Path("shop.py").write_text(SHOP.format(sign=sign, rush=rush, peak=peak, most=most))


@pytest.fixture
def report(cli_json):
    def words(*flags, pixels=False):
        """Plots are always built, but turning them into `pixels` takes most of a report's time."""
        with pytest.MonkeyPatch.context() as patch:
            if not pixels:
                patch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
            cli_json("report", "--workdir=w", "--workers=1", *flags)
        page = Path("w/report.html").read_text()
        return " ".join(
            unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.S)).split()
        )

    return words


@pytest.mark.parametrize("sign", [1, -1])
def test_the_four_answers_and_the_trade_off_need_no_surrogate(cli_json, report, sign):
    shop(sign)
    cli_json("extensive", *PROBLEM)
    words, minus = report(pixels=True), "-" * (sign < 0)
    assert "What do I do? order: 50" in words
    assert f"{minus}100 now, {minus}28 later Worst case {minus}380" in words
    assert "What did I gain? 5.8 4.33% better" in words
    assert "How sure is it? Proved optimal" in words and "95% interval" in words
    assert "Each plan is proved optimal" in words
    assert f"A 0, 0.1 {minus}128 {minus}380 {minus}100" in words
    assert f"B 0.25, 0.5, 1 {minus}180 {minus}180 {minus}180" in words


RESIZING = """
import gurobipy as gp
import neur2sp_jax as n2

def day(scenario):
    m = gp.Model()
    order, rush = m.addVar(ub=100, name="order"), m.addVar(obj=7, name="rush")
    m.update()
    m.setPWLObj(order, [0, 40, 100], [0, 100, 220])
    m.addConstr(order + rush >= scenario["demand"])
    return m

def build():
    return n2.from_builder(day, "order", {"demand": [30] * 3 + [50] * 6 + [90]})
"""


def test_the_trade_off_starts_from_a_surrogate_whose_decision_has_auxiliaries(cli_json, report):
    """The shop, with a discount after 40 units: each plan costs 20 more."""
    Path("shop.py").write_text(RESIZING)
    assert cli_json("run", *PROBLEM, "--samples=200", "--certify")["names"] == ["order"]
    words = report()
    assert "A 0, 0.1 148 400 120" in words and "B 0.25, 0.5, 1 200 200 200" in words


def test_an_average_plan_without_recourse_is_said_to_fail(cli_json, report):
    shop(most=10)
    cli_json("extensive", *PROBLEM)
    assert "fails in 1 scenario, with probability 10%" in report()


def test_new_first_costs_and_labels_reach_the_report(cli_json, report):
    shop()
    Path("days.csv").write_text("id,demand,rain\nMonday,30,1\n<i>Fair</i>,80,2\n")
    Path("prices.csv").write_text("name,value\norder,4\n")
    flags = ("--scenarios=days.csv", "--ignore_columns=rain", "--first_costs=prices.csv")
    assert cli_json("extensive", *PROBLEM, *flags)["objective"] == pytest.approx(295)
    Path("days.csv").write_text("demand\n1\n")
    words = report()
    assert "<i>Fair</i> 50% 470" in words and "days.csv has changed" in words
    assert "Mean cost 295 307.5 12.5" in words  # Ordering the mean, 55, costs 220 + 87.5.


@pytest.mark.parametrize("edit", [{"rush": 9.0}, {"peak": 95}])
def test_an_edited_problem_hides_its_old_solution(cli_json, report, edit):
    shop()
    cli_json("extensive", *PROBLEM)
    assert "128" in report("--time_limit=0") and Path("w/plots/distribution.png").exists()
    shop(**edit)
    words = report()
    assert "128" not in words and "changed since" in words
    assert not Path("w/plots/distribution.png").exists()


def test_of_two_problems_in_one_folder_only_the_later_is_shown(cli_json, report):
    shop()
    cli_json("extensive", *PROBLEM)
    shutil.copytree(OLD, "w", dirs_exist_ok=True, ignore=shutil.ignore_patterns("solution.json"))
    words = report()
    assert "shop" not in words and "a different problem" in words and "Leaderboard" in words
    cli_json("extensive", *PROBLEM)
    words = report("--time_limit=0")
    assert "128" in words and "fit is not shown" in words and "Leaderboard" not in words


def test_a_problem_that_is_gone_leaves_what_was_stored(cli_json, report):
    shop()
    cli_json("extensive", *PROBLEM)
    Path("shop.py").unlink()
    words = report()
    assert "could not be loaded again" in words and "100 now, 28 later" in words


def test_evaluating_the_stored_decision_keeps_its_proof(cli_json, report):
    shop()
    cli_json("extensive", *PROBLEM, "--output=x.json")
    cli_json("evaluate", "--workdir=w", "--decision=x.json", "--workers=1")
    words = report("--time_limit=0")
    assert "Proved optimal" in words and "on 100 fresh scenarios" in words
    Path("x.json").write_text('{"order": 60}')
    cli_json("evaluate", "--workdir=w", "--decision=x.json", "--workers=1")
    words = report()
    assert "Not proved" in words and "a better decision, at 128 against 141" in words


def test_a_damaged_record_is_refused(cli, cli_json):
    shop()
    cli_json("extensive", *PROBLEM)
    record = json.loads(Path("w/solution.json").read_text())
    Path("w/solution.json").write_text(json.dumps(record | {"origin": {"source": 3}}))
    status, _, error = cli("report", *PROBLEM)
    assert status == 2 and "damaged" in error


MEASURE = """<script>onload = () => document.title = JSON.stringify({
  spare: innerWidth - document.documentElement.scrollWidth,
  answers: [...document.querySelectorAll("nav a")].map(a => a.getBoundingClientRect().bottom),
  images: [...document.images].map(image => image.naturalWidth),
  open: document.querySelectorAll("details[open]").length})</script>"""


def test_a_browser_shows_the_four_answers_on_its_first_screen(cli_json, report, tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        pytest.skip("no Chromium is on the PATH")
    shop()
    cli_json("extensive", *PROBLEM)
    report(pixels=True)
    page = Path("w/report.html").read_text()
    allowed = page.replace("default-src 'none'", "default-src 'none'; script-src 'unsafe-inline'")
    (tmp_path / "measured.html").write_text(allowed + MEASURE)
    quiet = "gpu quic background-networking component-update sync"
    command = [browser, "--headless", "--no-first-run", *(f"--disable-{w}" for w in quiet.split())]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--window-size=500,800", "--dump-dom"]
    command.append((tmp_path / "measured.html").as_uri())
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    seen = json.loads(re.search("<title>(.*?)</title>", shown)[1])
    assert seen["spare"] >= 0 and seen["open"] == 0
    assert len(seen["answers"]) == 4 and max(seen["answers"]) < 600
    assert len(seen["images"]) >= 2 and all(seen["images"])


def test_a_decision_that_fails_on_fresh_scenarios_gets_a_warning(cli_json, report):
    shop(most=10)
    Path("calm.csv").write_text("demand\n30\n50\n")
    cli_json("extensive", *PROBLEM, "--scenarios=calm.csv")
    failed, drawn = re.search(r"no feasible recourse in (\d+) of ([\d,]+) new", report()).groups()
    assert 0 < int(failed) < int(drawn.replace(",", "")) / 3  # One day in ten is the peak.
