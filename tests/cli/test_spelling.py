"""Messages name Python arguments, and the command line shows flags in their place."""

import pytest

from neur2sp_jax.cli.spelling import as_flags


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
