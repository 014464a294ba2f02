"""Objects and files that OpenPNM itself makes, and networks handed back to it."""

from mpi4py import MPI

import numpy as np
import openpnm as op
import pytest

from dolfinx_netms import InputError
from dolfinx_netms.io import read_network, to_openpnm
from support import graph_of, lattice, reference_solve

# OpenPNM's demo network has a third of its volume in the throats.
pytestmark = pytest.mark.filterwarnings("ignore:the throats hold")


@pytest.fixture
def water():
    network = op.network.Demo([3, 3, 2], spacing=10)
    network["pore.coords"] = np.round(network["pore.coords"])
    phase = op.phase.Phase(network=network, name="water")
    phase["throat.viscosity"] = phase["pore.viscosity"] = 1e-3
    model = op.models.physics.hydraulic_conductance.generic_hydraulic
    phase.add_model("throat.hydraulic_conductance", model)
    yield phase
    op.Workspace().clear()


def assert_same(network, phase):
    graph, theirs = graph_of(network), phase.network
    np.testing.assert_array_equal(graph.x, theirs.coords)
    np.testing.assert_array_equal(graph.edges, theirs.conns)
    np.testing.assert_allclose(graph.conductance, phase["throat.hydraulic_conductance"], rtol=1e-13)
    np.testing.assert_allclose(graph.capacity, theirs["pore.volume"], rtol=1e-13)
    np.testing.assert_array_equal(network.nodes("xmin"), theirs.pores("xmin"))


def test_objects(water):
    # The bare dictionary has only the size factors, from which OpenPNM's own model starts.
    for source in (water, water.network, water.project, dict(water.network)):
        assert_same(read_network(source), water)
    water["throat.diffusive_conductance"] = 2.0
    assert_same(read_network(water.network), water)
    assert_same(read_network(op.algorithms.StokesFlow(network=water.network, phase=water)), water)


def test_two_phases_are_told_apart(water):
    oil = op.phase.Phase(network=water.network, name="oil")
    oil["throat.hydraulic_conductance"] = 1.0
    with pytest.raises(InputError, match=r"'water\.hydraulic_conductance', 'oil\."):
        read_network(water.network)
    assert_same(read_network(water), water)
    columns = {"conductance": "water.hydraulic_conductance"}
    assert_same(read_network(water.network, columns=columns), water)


def test_files(water, tmp_path):
    op.io.project_to_csv(water.project, tmp_path / "project.csv")
    op.io.network_to_csv(water.network, tmp_path / "network.csv")
    op.io.project_to_vtk(water.project, tmp_path / "project.vtp")
    retyped = (tmp_path / "network.csv").read_text().replace("throat.h", "Throat.H")
    (tmp_path / "retyped.csv").write_text(retyped.replace("pore.coords", "PORE.COORDS"))
    for name in ("project.csv", "network.csv", "retyped.csv", "project.vtp"):
        assert_same(read_network(tmp_path / name), water)


def test_geometry_files(water, tmp_path):
    network = water.network
    tubes = np.pi * network["throat.diameter"] ** 4 / (128e-3 * network["throat.length"])
    op.io.network_to_jsongraph(network, tmp_path / "net.json")
    with np.printoptions():
        op.io.network_to_pergeos(network, tmp_path / "net.am")
    for name in ("net.json", "net.am"):
        graph = graph_of(read_network(tmp_path / name, law="hagen-poiseuille"))
        np.testing.assert_array_equal(graph.edges, network.conns)
        np.testing.assert_array_equal(graph.x, network.coords)
        np.testing.assert_allclose(graph.conductance, tubes, rtol=1e-12)


def test_a_vtk_file_with_as_many_throats_as_pores(tmp_path):
    network = op.network.Cubic([2, 2, 1])
    network["throat.conductance"] = [1.0, 2.0, 3.0, 4.0]
    op.io.project_to_vtk(network.project, tmp_path / "ring.vtp")
    assert read_network(tmp_path / "ring.vtp").conductance.tolist() == [1, 2, 3, 4]


def test_a_csv_that_openpnm_cut_short(tmp_path):
    op.io.network_to_csv(op.network.Cubic([4, 1, 1]), tmp_path / "chain.csv")
    with pytest.raises(InputError, match="more pores than throats"):
        read_network(tmp_path / "chain.csv")


@pytest.mark.mpi
def test_openpnm_solves_on_what_it_is_given():
    graph = lattice(4, 3, spread=1.0)
    graph = graph.changed(edges=graph.edges[:, ::-1])
    network = graph.network()
    left, right = network.nodes("left"), network.nodes("right")
    made = to_openpnm(network, edge_fields={"number": network.edge_ids})
    assert (made is None) == (MPI.COMM_WORLD.rank > 0)
    if made is not None:
        phase = op.phase.Phase(network=made)
        phase["throat.hydraulic_conductance"] = made["throat.conductance"]
        flow = op.algorithms.StokesFlow(network=made, phase=phase)
        flow.set_value_BC(made.pores("left"), 1.0)
        flow.set_value_BC(made.pores("right"), 0.0)
        flow.run(solver=op.solvers.ScipySpsolve())
        expected = reference_solve(graph, np.r_[left, right], np.repeat([1.0, 0.0], 3))
        np.testing.assert_allclose(flow.x, expected, atol=1e-12)
        np.testing.assert_array_equal(made["throat.number"], np.arange(len(graph.edges)))


@pytest.mark.mpi
def test_fields_go_back_into_a_phase(water):
    network = read_network(water)
    to_openpnm(network, node_fields={"pressure": network.x[:, 0]}, into=water)
    with pytest.raises(InputError, match="is not this network"):
        to_openpnm(lattice(3, 3).network(), into=water)
    if network.comm.rank == 0:
        np.testing.assert_array_equal(water["pore.pressure"], water.network.coords[:, 0])
