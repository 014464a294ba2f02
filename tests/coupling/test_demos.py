"""The demos run, write their files, and print numbers that hold."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import dolfinx_netms as netms
from support import approx, lattice

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def run(shared_tmp_path, monkeypatch):
    def run_demo(name, *arguments):
        monkeypatch.chdir(shared_tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        found = runpy.run_path(str(DEMOS / f"demo_{name}.py"))
        found["comm"].barrier()
        written = {path.suffix for path in Path("out").glob(f"{name}*") if path.stat().st_size}
        assert written >= {".png", ".vtp", ".pvd"}
        return found

    return run_demo


@pytest.fixture
def even_lattice(shared_tmp_path):
    """A file of 9³ nodes, 1 mm across, whose edges all have the conductance 1e-14."""
    graph = lattice(9, 9, 9)
    graph = graph.changed(x=1e-3 * graph.x, conductance=1e-14 * graph.conductance)
    network = graph.network(edge_data={"radius": np.full(len(graph.edges), 5e-6)})
    netms.io.write_network(shared_tmp_path / "lattice.npz", network)
    return shared_tmp_path / "lattice.npz"


@pytest.mark.mpi
def test_perfusion(run):
    found = run("perfusion")
    fine, network = found["fine"], found["network"]
    ends = np.concatenate([found["arterial"], found["venous"]])
    along_the_bed = network.gather(fine.nodal_transfer())[
        np.setdiff1d(range(len(found["u"])), ends)
    ]
    assert along_the_bed.sum() == approx(fine.on_network.rate(ends), rel=1e-9, abs=0)
    assert 0 < found["leakage"] < found["inflow"]
    assert max(found["pressure_error"], found["leakage_error"]) < 0.01
    assert found["unknowns"] < network.num_nodes / 10


@pytest.mark.mpi
def test_interface(run):
    found = run("interface")
    assert found["inflow"] / found["outflow"] == approx(1, abs=1e-10)
    assert 0.9 < found["inflow"] / found["in_series"] < 1


@pytest.mark.mpi
def test_darcy_upscaling(run):
    found = run("darcy_upscaling")
    assert found["darcy_rate"] / found["network_rate"] == approx(1, abs=0.1)
    assert found["difference"] < 0.05


def test_each_demo_on_a_file(run, even_lattice):
    found = run("perfusion", even_lattice)
    assert found["network"].num_nodes == 729
    assert found["pressure_error"] < 0.01
    found = run("interface", even_lattice)
    assert found["inflow"] / (81e-14 / 8 / 3) == approx(1, abs=0.03)
    found = run("darcy_upscaling", even_lattice, "--grid", 1)
    assert found["darcy_rate"] / (81e-14 / 8) == approx(1, abs=1e-6)
