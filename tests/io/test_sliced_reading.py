"""Our npz files on several ranks, against the same file read whole by one."""

import logging
import tracemalloc
from dataclasses import asdict

from mpi4py import MPI

import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms.base.parallel import on_root
from support import lattice, save_npz

COMM = MPI.COMM_WORLD
pytestmark = [
    pytest.mark.mpi,
    pytest.mark.skipif(COMM.size == 1, reason="one rank reads any file whole"),
]


@pytest.fixture
def is_sliced(caplog):
    """Reads a file, checks it against one rank's reading, and tells how it was read."""

    def read(path, **options):
        caplog.clear()
        with caplog.at_level(logging.INFO, "dolfinx_netms"):
            ours = asdict(COMM.bcast(netms.read_network(path, **options).gather_data()))
        whole = asdict(netms.read_network(path, comm=MPI.COMM_SELF, **options).gather_data())
        np.testing.assert_allclose(ours.pop("void_volume"), whole.pop("void_volume"), rtol=1e-13)
        np.testing.assert_equal(ours, whole)
        return "read whole" not in caplog.text

    return read


@pytest.fixture
def _small_pieces(monkeypatch):
    monkeypatch.setattr("dolfinx_netms.io.sliced_reading._EDGES_IN_A_PIECE", 50)


def tubes(graph):
    radius = np.random.default_rng(0).uniform(0.01, 0.02, len(graph.edges))
    words = np.array([f"n{k}" for k in range(len(graph.x))])
    return graph.network(labels={"well": [3]}, edge_data={"radius": radius}, node_data={"w": words})


@pytest.mark.three_ranks
@pytest.mark.usefixtures("_small_pieces")
@pytest.mark.parametrize("options", [{}, {"viscosity": 2e-3}, {"diffusivity": 1e-9}])
def test_what_is_derived_from_the_edges_is_the_same(shared_tmp_path, is_sliced, options):
    path = shared_tmp_path / "net.npz"
    netms.io.write_network(path, tubes(lattice(6, 5, 4, spread=1.0)))
    assert is_sliced(path, **options)
    netms.io.write_network(path, netms.read_network(path, **options))
    assert is_sliced(path)


@pytest.mark.usefixtures("_small_pieces")
def test_plain_arrays_with_faces_of_their_own(shared_tmp_path, is_sliced):
    save_npz(shared_tmp_path / "net.npz", lattice(9, 8, spread=1.0), xmin=[0, 1], xmax=[71])
    assert is_sliced(shared_tmp_path / "net.npz")
    assert netms.read_network(shared_tmp_path / "net.npz").nodes("right").tolist() == [71]


def test_a_graph_without_coordinates(shared_tmp_path, is_sliced):
    netms.io.write_network(
        shared_tmp_path / "n.npz", netms.Network(None, lattice(5, 4).edges, 1, 1)
    )
    assert is_sliced(shared_tmp_path / "n.npz")


@pytest.mark.filterwarnings("ignore::dolfinx_netms.NetworkWarning")
@pytest.mark.parametrize(
    "name",
    [
        "statoil_F42A/F42A_node1.dat",
        "blinder_cortex/blinder_fig7a.npz",
        "secomb_mesentery/mesentery546.dat",
    ],
)
def test_a_real_network_that_is_converted_once(data_folder, shared_tmp_path, is_sliced, name):
    netms.io.write_network(shared_tmp_path / "net.npz", netms.read_network(data_folder / name))
    assert is_sliced(shared_tmp_path / "net.npz")


def test_what_needs_the_whole_is_left_to_rank_0(shared_tmp_path, is_sliced):
    path, graph = shared_tmp_path / "net.npz", lattice(10, 6)
    edges = np.vstack([graph.edges, [[54 + k, k] for k in range(6)]])
    order = np.random.default_rng(0).permutation(len(edges))
    netms.io.write_network(path, tubes(graph.changed(edges=edges[order], conductance=order + 1.0)))
    assert not is_sliced(path), "the periodic edges' lengths are still to be found"
    netms.io.write_network(path, netms.read_network(path))
    assert is_sliced(path)
    assert not is_sliced(path, length_unit="mm")


def test_errors_are_those_of_one_rank(shared_tmp_path):
    path, graph = shared_tmp_path / "net.npz", lattice(5, 4)
    graph.conductance[-2] = -1
    save_npz(path, graph)
    with pytest.raises(netms.InputError, match=r"edge 29 \(nodes 17 and 18\) has conductance -1"):
        netms.read_network(path)
    on_root(COMM, lambda: path.write_bytes(path.read_bytes()[:-300]))
    with pytest.raises(netms.InputError, match="damaged or cut short"):
        netms.read_network(path)


def test_rank_0_needs_no_more_memory_than_the_others(shared_tmp_path, monkeypatch):
    monkeypatch.setattr("dolfinx_netms.io.stored.slices._SLICE_BYTES", 2**14)
    path, saved = shared_tmp_path / "net.npz", shared_tmp_path / "space.npz"
    network = lattice(150, 120).network()
    netms.io.write_network(path, network)
    mesh = netms.create_coarse_mesh(network, 2)
    space = netms.multiscale_space(mesh, network, basis=netms.ProbeBasis(dirichlet=["left"]))
    for work in (
        lambda: netms.read_network(path),
        lambda: netms.io.write_network(path, network),
        lambda: netms.io.save_basis(saved, space),
        lambda: netms.io.load_basis(saved, network),
    ):
        tracemalloc.start()
        work()
        peaks = COMM.allgather(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert peaks[0] < 1.2 * peaks[1] + 2**17
