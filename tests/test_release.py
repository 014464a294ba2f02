"""Programs that were written against a release keep working."""

import json
from pathlib import Path

import pytest

import dolfinx_netms as netms
from released_interface import describe, flags
from released_json import keys_of, write_tubes

RELEASES = sorted(Path(__file__).parent.glob("fixtures/release_*"))
INTERFACES = {each.name: json.loads((each / "interface.json").read_text()) for each in RELEASES}
#: Parameters that now default to None, which asks the input and otherwise means what it did.
WIDENED = {"read_network": ("viscosity", "diffusivity"), "Solver": ("network",)}


@pytest.mark.parametrize(
    ("release", "name"), [(key, name) for key, each in INTERFACES.items() for name in each["names"]]
)
def test_names_members_and_signatures_stay(release, name):
    now = describe(name)
    for member, old in INTERFACES[release]["names"][name].items():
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


@pytest.mark.parametrize("release", INTERFACES)
def test_commands_and_flags_stay(release):
    now = flags()
    for command, old in INTERFACES[release]["flags"].items():
        assert set(old) <= set(now[command])


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_json_keys_stay_for_each_command_and_method(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tubes()
    released = json.loads((release / "json_keys.json").read_text())
    lost = {command: set(old) - set(keys_of(command)) for command, old in released.items()}
    assert not any(lost.values()), lost
