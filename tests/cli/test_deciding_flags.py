"""Risk, new prices, plans and the search, on every command that takes them."""

import csv
from pathlib import Path

import pandas
import pytest

from neur2sp_jax._base.errors import RecourseError
from neur2sp_jax.cli import commands
from neur2sp_jax.deciding import solving
from tests.cli.test_report import PROBLEM, shop

COMMANDS = [("extensive",), ("solve", "--improve=20"), ("evaluate", "--decision=x.json")]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda words: words[0])
def test_risk_prices_and_plans(cli_json, command):
    shop()
    Path("x.json").write_text('{"order": 50}')
    Path("prices.csv").write_text("name,value\norder,3\n")
    risk = ("--cvar_level=0.8", "--cvar_weight=0.5")
    result = cli_json(*command, *PROBLEM, *risk, "--first_costs=prices.csv", "--plans=p.csv")
    keys = ("first_stage_cost", "mean", "cvar", "objective")
    assert [result[key] for key in keys] == pytest.approx([150, 178, 290, 234])
    header, *rows = csv.reader(Path("p.csv").read_text().splitlines())
    assert header == ["scenario", "probability", "cost", "second_stage_cost", "rush"]
    assert len(rows) == 3 and list(map(float, rows[2])) == pytest.approx([3, 0.1, 430, 280, 40])


@pytest.mark.parametrize(
    ("suffix", "read"), [("xlsx", pandas.read_excel), ("parquet", pandas.read_parquet)]
)
def test_every_table_comes_in_every_format(cli_json, suffix, read):
    shop()
    cli_json("inspect", PROBLEM[0], f"--template=t.{suffix}")
    table = f"--scenarios=t.{suffix}"
    solved = cli_json("extensive", *PROBLEM, table, f"--output=x.{suffix}", f"--plans=p.{suffix}")
    plans = read(f"p.{suffix}")
    judged = cli_json("evaluate", *PROBLEM, table, f"--decision=x.{suffix}")
    assert plans["probability"] @ plans["cost"] == pytest.approx(solved["objective"])
    assert judged["objective"] == pytest.approx(solved["objective"])


@pytest.mark.parametrize(
    ("flags", "improve", "patient"),
    [
        ("", 60, False),
        ("--time_limit=7", 7, False),
        ("--improve=90 --time_limit=7", 90, True),
        ("--certify", None, False),
    ],
)
def test_run_searches_when_missing_recourse_stops_the_fit(
    cli_json, monkeypatch, flags, improve, patient
):
    def failing_fit(job):
        raise RecourseError("No recourse.")

    def watched(*arguments, real=solving.solve, **settings):
        seen.update(settings)
        return real(*arguments, **settings)

    shop()
    seen = {}
    monkeypatch.setattr(commands, "run_fit", failing_fit)
    monkeypatch.setattr(solving, "solve", watched)
    result = cli_json("run", *PROBLEM, *flags.split())
    assert (seen["improve"], seen["patient"]) == (improve, patient)
    assert result["objective"] == pytest.approx(128) and "No surrogate" in result["notes"][-1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cvar_weight=0.5", "needs --cvar_level"),
        ("--cvar_level=95", "level is 95"),
        ("--cvar_level=0.9 --recipe=paper", "--recipe=fast"),
        ("--improve=-1", "--improve is -1"),
        ("--plans=p.txt", "p.txt"),
        ("--plans=shop.py/p.csv", "Cannot write"),
        ("--output=shop.py/x.json", "Cannot write"),
        ("--plans=x.csv --output=x.csv", "both name"),
        ("--first_costs=absent.csv", "absent.csv"),
    ],
)
def test_bad_flags_are_refused_before_any_work(cli, flags, message):
    shop()
    status, out, error = cli("run", *PROBLEM, *flags.split())
    assert (status, out) == (2, "") and message in error and not Path("w").exists()
