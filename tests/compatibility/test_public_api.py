"""What a program written against a release may use. Never regenerate a release's record."""

import json
from pathlib import Path

from tests.compatibility.released import printed_keys, public_api

RELEASED = json.loads((Path(__file__).parent / "a679783.json").read_text())


def assert_accepts(old, new, what):
    positional = [p[0] for p in old if p[1] != "KEYWORD_ONLY"]
    assert [p[0] for p in new if p[1] != "KEYWORD_ONLY"][: len(positional)] == positional, what
    before, after = ({p[0]: p[2] for p in parameters} for parameters in (old, new))
    assert before.keys() <= after.keys(), what
    for name, default in after.items():
        required_before = name in before and before[name] is None
        assert default is not None or required_before, f"{what}: {name} is newly required"
        assert before.get(name) in (None, default), f"{what}: {name} has another default"


def test_every_released_name_member_and_argument_is_accepted():
    names = public_api()["names"]
    for name, members in RELEASED["names"].items():
        assert members.keys() <= names[name].keys(), name
        for member, parameters in members.items():
            if parameters is not None:
                assert_accepts(parameters, names[name][member], f"{name}.{member}")


def test_every_released_command_and_flag_is_accepted():
    api = public_api()
    assert RELEASED["flags"].items() <= api["flags"].items()
    for command, flags in RELEASED["commands"].items():
        assert set(flags) <= set(api["commands"][command]), command


def test_every_released_json_key_is_printed(cli_json):
    for command, keys in printed_keys(cli_json).items():
        assert set(RELEASED["keys"][command]) <= set(keys), command
