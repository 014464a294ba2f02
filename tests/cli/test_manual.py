"""The manual's page on the command line keeps up with the program."""

import argparse
import json
import re
import shlex
from pathlib import Path

import pytest

from dolfinx_netms.cli import main
from dolfinx_netms.cli.program import build_parser

PAGE = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
PARSER = build_parser()
(COMMANDS,) = (a.choices for a in PARSER._actions if isinstance(a, argparse._SubParsersAction))
SECTIONS = dict(re.findall(r"(?ms)^## (.+?)\n(.*?)(?=^## |\Z)", PAGE))
SHARED = SECTIONS["Every command"] + SECTIONS["Reading a network"]


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--?[a-z][a-z0-9-]*", text))


def flags_of(parser):
    return {flag for action in parser._actions for flag in action.option_strings}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_in_the_commands_section(command):
    wanted = flags_of(COMMANDS[command]) | flags_of(PARSER)
    assert not wanted - flags_in(SECTIONS[command] + SHARED)


def test_the_page_names_no_flag_that_is_gone():
    known = flags_of(PARSER).union(*map(flags_of, COMMANDS.values()))
    assert not flags_in(PAGE) - known - {"-n", "-m"}  # mpiexec's and Python's


def test_the_examples_run_and_their_json_keys_are_explained(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lines = re.findall(r"(?m)^\$ dolfinx-netms (.*net\.npz.*)", PAGE.replace("\\\n", ""))
    examples = [shlex.split(line) for line in lines]
    assert {words[0] for words in examples} == {"breakthrough", "generate", "info", "solve"}
    for words in [*examples, ["permeability", "net.npz"], ["properties", "net.npz"]]:
        assert main([*words, "--json"]) == 0
        values = json.loads(capsys.readouterr().out)
        keys = {*values, *(f"seconds.{stage}" for stage in values.get("seconds", ()))} - {"seconds"}
        assert not keys - set(re.findall(r"`([\w.]+)`", SECTIONS[words[0]]))
