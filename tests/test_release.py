"""Programs that were written against release 0.1 keep working."""

import json
from pathlib import Path

import pytest

import dolfinx_netms as netms
from released_interface import describe, flags

RELEASED = json.loads((Path(__file__).parent / "fixtures/release_0_1/interface.json").read_text())
#: Parameters that now default to None, which asks the input and otherwise means what it did.
WIDENED = {"read_network": ("viscosity", "diffusivity"), "Solver": ("network",)}


@pytest.mark.parametrize("name", RELEASED["names"])
def test_names_members_and_signatures_stay(name):
    now = describe(name)
    for member, old in RELEASED["names"][name].items():
        assert member in now
        if old is not None:
            new = now[member]
            widened = WIDENED.get(name.rpartition(".")[2], ())
            old = [[key, kind, "None" if key in widened else default] for key, kind, default in old]
            assert all(each in new for each in old)
            by_position = [each for each in old if each[1] != "KEYWORD_ONLY"]
            assert new[: len(by_position)] == by_position
            assert all(each[2] is not None for each in new if each not in old)


def test_a_fluid_that_is_left_out_is_the_released_one():
    tube = {"coords": [0.0, 1e-4], "edges": [[0, 1]], "radius": [5e-6]}
    for law, fluid in (
        ("hagen-poiseuille", {"viscosity": 1e-3}),
        ("diffusion", {"diffusivity": 1e-9}),
    ):
        by_default = netms.read_network(tube, law=law).conductance
        assert by_default == netms.read_network(tube, law=law, **fluid).conductance


def test_commands_and_flags_stay():
    now = flags()
    for command, old in RELEASED["flags"].items():
        assert set(old) <= set(now[command])
