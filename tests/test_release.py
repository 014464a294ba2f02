"""Programs that were written against release 0.1 keep working."""

import json
from pathlib import Path

import pytest

from released_interface import describe, flags

RELEASED = json.loads((Path(__file__).parent / "fixtures/release_0_1/interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["names"])
def test_names_members_and_signatures_stay(name):
    now = describe(name)
    for member, old in RELEASED["names"][name].items():
        assert member in now
        if old is not None:
            new = now[member]
            assert [each for each in new if each in old] == old
            by_position = [each for each in old if each[1] != "KEYWORD_ONLY"]
            assert new[: len(by_position)] == by_position
            assert all(each[2] is not None for each in new if each not in old)


def test_commands_and_flags_stay():
    now = flags()
    for command, old in RELEASED["flags"].items():
        assert set(old) <= set(now[command])
