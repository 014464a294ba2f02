"""The blood command."""

import json
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from dolfinx_netms.cli import main
from support import approx, lattice

PRESSURES = ["--dirichlet", "left=4000", "--dirichlet", "right=1000"]


@pytest.fixture
def command(shared_tmp_path, monkeypatch):
    monkeypatch.chdir(shared_tmp_path)
    graph = lattice(6, 5, spread=0.2)
    arrays = {"coords": 400 * graph.x, "edges": graph.edges, "radius": 4 * graph.conductance}
    if MPI.COMM_WORLD.rank == 0:
        np.savez("bed.npz", **arrays, hematocrit=np.full(len(graph.edges), 0.1))
    MPI.COMM_WORLD.barrier()
    return ["blood", "bed.npz", "--length-unit", "um"]


def report(words, capsys):
    assert main([*words, "--json"]) == 0
    out, err = MPI.COMM_WORLD.bcast(tuple(capsys.readouterr()))
    return json.loads(out), err


@pytest.mark.mpi
def test_the_output_is_a_network_whose_flow_carries_a_solute(command, capsys):
    found, said = report([*command, *PRESSURES, "--hematocrit", "0.3", "-o", "out.npz"], capsys)
    assert found["settled"] and not said
    assert found["inflow"] == approx(found["rates"]["left"])
    network = netms.read_network("out.npz")
    flow, hematocrit = (network.gather_edges(network.edge_data[n]) for n in ("flow", "hematocrit"))
    assert np.average(hematocrit[5:10], weights=flow[5:10]) == approx(0.3)
    assert found["hematocrit"][2] == approx(hematocrit.max())
    bcs = [netms.dirichletbc(4000.0, "left"), netms.dirichletbc(1000.0, "right")]
    assert_allclose(netms.SteadyProblem(network, bcs=bcs).solve().u, network.node_data["pressure"])
    lumen = network.with_conductance(1e-20)
    tracer = netms.SteadyProblem(lumen, bcs=[netms.dirichletbc(1.0, "left")], flow="flow").solve()
    assert tracer.rate("left") == approx(found["inflow"])

    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    assert found.keys() <= set(re.findall(r"`(\w+)`", page.split("## blood")[1].split("## ")[0]))


def test_a_file_with_its_own_conditions(data_folder, tmp_path, capsys):
    file = data_folder / "secomb_mesentery" / "mesentery546.dat"
    found, _ = report(["blood", str(file), "-o", str(tmp_path / "out.npz")], capsys)
    published = netms.read_network(file)
    written = netms.read_network(tmp_path / "out.npz")
    assert_allclose(written.edge_data["hematocrit"], published.edge_data["hematocrit"], atol=1e-3)
    assert found["inflow"] == approx(published.node_data["boundary_inflow"].clip(min=0).sum())


def test_an_unsettled_run_is_reported(command, capsys):
    assert main([*command, *PRESSURES, "--max-iterations", "2"]) == 0
    out, err = capsys.readouterr()
    assert "2, not settled" in out and "worst of all edge" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "no boundary conditions"),
        ([*PRESSURES, "--viscosity", "3e-3"], "takes no --viscosity"),
        ([*PRESSURES, "--hematocrit", "45"], "must be a fraction"),
        ([*PRESSURES, "-o", "bed.npz"], "would overwrite"),
    ],
)
def test_refusals(command, capsys, options, message):
    assert main(command + options) == 2
    assert message in capsys.readouterr().err
