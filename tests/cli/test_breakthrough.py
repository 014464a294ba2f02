"""The breakthrough command, on a bundle of tubes whose curve is known."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import nbinom

from dolfinx_netms.cli import main
from support import approx, lattice

pytestmark = pytest.mark.mpi


@pytest.fixture
def tubes(shared_tmp_path, monkeypatch):
    monkeypatch.chdir(shared_tmp_path)
    graph = lattice(12, 3, 3)
    arrays = {"pore.coords": 1e-3 * graph.x, "throat.conns": graph.edges}
    arrays["pore.volume"] = np.full(len(graph.x), 1e-12)
    arrays["throat.radius"] = np.full(len(graph.edges), 5e-6)
    if MPI.COMM_WORLD.rank == 0:
        np.savez("tubes.npz", **arrays)
    MPI.COMM_WORLD.barrier()
    return ["breakthrough", "tubes.npz", "--json"]


def report(words, capsys):
    assert main(words) == 0
    return json.loads(MPI.COMM_WORLD.bcast(capsys.readouterr().out))


def test_without_diffusion_the_pores_are_tanks_in_series(tubes, capsys):
    options = ["--diffusivity", "0", "--steps", "30", "-o", "curve.csv", "--plot", "curve.png"]
    found = report(tubes + options, capsys)
    assert found["rate"] == approx(9 * np.pi * 5e-6**4 / (8e-3 * 1e-3) * 1e3)
    assert found["pore_volume"] == approx(90e-12)
    assert found["peclet"] is None
    # A step lasts as long as one pore takes to fill, so each of the ten passes on half.
    assert_allclose(found["concentration"], nbinom.cdf(np.arange(-1, 30), 10, 0.5), atol=1e-9)
    written = np.genfromtxt("curve.csv", delimiter=",", names=True)
    assert_allclose(written["concentration"], found["concentration"], rtol=1e-8)
    assert_allclose(written["pore_volumes"], np.linspace(0, 3, 31), atol=1e-8)
    with open("curve.png", "rb") as picture:
        assert picture.read(4) == b"\x89PNG"


def test_diffusion_brings_the_tracer_early(tubes, capsys):
    quick, slow = (
        report([*tubes, "--steps", "30", "--pressure-drop", p], capsys) for p in ("1e4", "1")
    )
    assert quick["peclet"] == approx(1e4 * slow["peclet"])
    assert slow["concentration"][3] > 5 * quick["concentration"][3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "curve.npz"], "as .csv"),
        (["--diffusivity", "-1"], "0 or more"),
        (["--inlet", "x"], "unknown"),
    ],
)
def test_refusals(tubes, capsys, options, message):
    assert main(tubes + options) == 2
    assert message in MPI.COMM_WORLD.bcast(capsys.readouterr().err)
