"""What a program written against a release may use. Never regenerate a release's record."""

import json
from pathlib import Path

import pytest

from tests.compatibility.released import printed_keys, public_api

RELEASES = [
    json.loads((Path(__file__).parent / f"{commit}.json").read_text())
    for commit in ("a679783", "efb33b2", "04a36fc", "32b825e")
]


def assert_accepts(old, new, what):
    positional = [p[0] for p in old if p[1] != "KEYWORD_ONLY"]
    assert [p[0] for p in new if p[1] != "KEYWORD_ONLY"][: len(positional)] == positional, what
    before, after = ({p[0]: p[2] for p in parameters} for parameters in (old, new))
    assert before.keys() <= after.keys(), what
    for name, kind, default in new:
        optional = default is not None or kind.startswith("VAR_")
        required_before = name in before and before[name] is None
        assert optional or required_before, f"{what}: {name} is newly required"
        assert before.get(name) in (None, default), f"{what}: {name} has another default"


@pytest.mark.parametrize("released", RELEASES)
def test_every_released_name_member_and_argument_is_accepted(released):
    names = public_api()["names"]
    for name, members in released["names"].items():
        assert members.keys() <= names[name].keys(), name
        for member, parameters in members.items():
            if parameters is not None:
                assert_accepts(parameters, names[name][member], f"{name}.{member}")


@pytest.mark.parametrize("released", RELEASES)
def test_every_released_command_and_flag_is_accepted(released):
    api = public_api()
    assert released["flags"].items() <= api["flags"].items()
    for command, flags in released["commands"].items():
        assert set(flags) <= set(api["commands"][command]), command


def test_every_released_json_key_is_printed(cli_json, monkeypatch):
    monkeypatch.setattr("neur2sp_jax.fitting.diagnosis._STEPS", 2)
    monkeypatch.setattr("neur2sp_jax.cli.commands.REPORT_SECONDS", 0)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    printed = printed_keys(cli_json)
    for released in RELEASES:
        for command, keys in released["keys"].items():
            assert set(keys) <= set(printed[command]), command
