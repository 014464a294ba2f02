"""The examples in docstrings run as they are printed."""

import doctest
import pkgutil
from importlib import import_module
from pathlib import Path

import pytest

import dolfinx_netms as netms


def modules_with_examples():
    for found in pkgutil.walk_packages(netms.__path__, "dolfinx_netms."):
        if ">>>" in Path(found.module_finder.find_spec(found.name).origin).read_text():
            yield found.name


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_examples(name):
    outcome = doctest.testmod(import_module(name), extraglobs={"netms": netms})
    assert outcome.attempted and not outcome.failed
