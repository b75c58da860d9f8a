"""Messages name Python arguments, and the command line shows flags in their place."""

import json
from pathlib import Path

import pytest

import neur2sp_jax as n2
from neur2sp_jax.cli.spelling import as_flags
from tests.cli.test_report import PROBLEM, shop


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Raise `time_limit`.", "Raise --time_limit."),
        (
            "`verify=8`, `improve=SECONDS` or `certify=True`",
            "--verify=8, --improve=SECONDS or --certify",
        ),
        ("Lift it (`domain=False`).", "Lift it (--nodomain)."),
        (
            "The sets' `solver=\"highs\"`, or a user's `seed`",
            "The sets' --solver=highs, or a user's --seed",
        ),
        ("Drop 'a' with `ignore`, or 'b'.", "Drop 'a' with --ignore_columns, or 'b'."),
        ("Use `with_slack`.", "Use --slack_penalty=COST."),
        ("Use `risk=CVaR(0.9, W)`.", "Use --cvar_level=0.9 --cvar_weight=W."),
        ("Try `solve(improve=60, certify=True)`.", "Try `neur2sp solve --improve=60 --certify`."),
        ("Run `fit()` first.", "Run `neur2sp fit` first."),
    ],
)
def test_an_argument_becomes_its_flag(message, shown):
    assert as_flags(message) == shown


@pytest.mark.parametrize(
    "message",
    [
        "`first_stage` has no such name.",
        "List it in `from_builder(known=...)`.",
        "Try `solve(patient=True)`, or `pip install highspy`.",
        f"The column {'use `verify` here'!r} is empty.",
        "The column " + repr("Ann's `seed` stock") + " is empty.",
        "data/`seed` does not exist, nor does `seed`.csv.",
    ],
)
def test_anything_else_stays(message):
    assert as_flags(message) == message


def test_one_remedy_reaches_each_reader_in_their_own_terms(cli, cli_json):
    shop()
    Path("x.json").write_text('{"order": 50}')
    thin = ("evaluate", *PROBLEM, "--decision=x.json", "--cvar_level=0.9999")
    assert "--fresh=250000" in cli_json(*thin)["notes"][0] and "--fresh=250000" in cli(*thin)[1]
    cli_json("report", *PROBLEM, "--time_limit=0")
    assert "<code>--fresh=250000</code>" in Path("w/report.html").read_text()
    assert "--fresh is 1" in cli(*thin, "--fresh=1")[2]
    with pytest.raises(n2.InputError, match="`fresh` is 1"):
        n2.evaluate(n2.load_problem("shop.py:build"), [50], fresh=1)


def test_a_users_names_and_paths_are_not_spelled(cli):
    shop()
    Path("my `seed` days.csv").write_text("id,demand\nthe `seed` day,30\n")
    words = ("extensive", *PROBLEM, "--scenarios=my `seed` days.csv")
    assert "the `seed` day" in cli(*words)[1]
    assert (
        json.loads(cli(*words, "--json")[1])["worst_scenarios"][0]["scenario"] == "the `seed` day"
    )
    assert "my `seed` x.json" in cli("evaluate", *PROBLEM, "--decision=my `seed` x.json")[2]
