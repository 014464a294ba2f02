"""The demos of leaky walls and of a free flow show what they say."""

import runpy
from pathlib import Path

import pytest

from support import approx

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def run(shared_tmp_path, monkeypatch):
    def run_demo(name):
        monkeypatch.chdir(shared_tmp_path)
        found = runpy.run_path(str(DEMOS / f"demo_{name}.py"))
        found["comm"].barrier()
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        return found

    return run_demo


def test_tumour(run):
    found = run("tumour")
    (pressure, in_core), (_, at_rim) = found["core"], found["rim"]
    # Filtration stops at the blood's pressure less the osmotic pressure that the wall holds.
    assert pressure == approx(20 - 0.8 * 5, rel=0.05)
    assert at_rim > 2 * in_core > 0
    assert abs(found["balance"].imbalance) < 1e-9 * found["balance"].inflow


def test_stokes(run):
    found = run("stokes")
    assert found["outflow"] == approx(found["inflow"], rel=1e-9)
    assert found["fed"][15:].sum() > 1.3 * found["fed"][:15].sum() > 0
