import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_netms as netms
from dolfinx_netms.network.laplacian import edge_flux, laplacian_rows, outflow
from support import Graph, chain, graph_of, lattice

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"conductance": [1, -1, -2]}, r"edge 1 \(nodes 1 and 2\) has conductance -1.*\(2 of 3"),
        ({"conductance": [1, 1, np.nan]}, r"edge 2 .* nan.*\(1 of 3"),
        ({"conductance": [np.inf, 1, 1]}, r"edge 0 .* inf.*\(1 of 3"),
        ({"conductance": np.ones((3, 2))}, r"one per edge \(3\), not of shape \(3, 2\)"),
        ({"conductance": ["a", "b", "c"]}, "must be real numbers"),
        ({"capacity": [1, 1, -3, -1]}, r"node 2 has capacity -3.*\(2 of 4"),
        ({"edges": [[0, 1], [1, 4], [-1, 2]]}, r"edge 1 joins nodes 1 and 4.*0 to 3 \(2 of 3"),
        ({"edges": [[0, 1], [1, 1.5], [2, 3]]}, "edge 1 joins nodes 1 and 1.5"),
        ({"x": [0, 1, np.nan, 3]}, "node 2 has coordinates"),
        ({"x": np.zeros((3, 4))}, r"shape \(nodes, 1 to 3\)"),
    ],
)
def test_bad_arrays_name_the_first_fault_and_the_count(change, message):
    with pytest.raises(netms.InputError, match=message):
        chain(4).changed(**change).network()


@given(nodes=st.integers(1, 12), edges=st.integers(0, 30), seed=st.integers(0, 99))
def test_any_multigraph_has_scipys_laplacian(nodes, edges, seed):
    rng = np.random.default_rng(seed)
    conductance = rng.integers(0, 3, edges) * rng.random(edges)
    graph = Graph(rng.random((nodes, 3)), rng.integers(0, nodes, (edges, 2)), conductance, 1.0)
    network, u = graph.network(), rng.random(nodes)
    local, comm = u[network.node_ids], network.comm
    assert_allclose(network.gather(outflow(network, local)), graph.laplacian @ u, atol=1e-13)
    product = laplacian_rows(network) @ np.concatenate(comm.allgather(local))
    assert_allclose(network.gather(product), graph.laplacian @ u, atol=1e-13)
    flux = network.gather_edges(edge_flux(network, local))
    assert_allclose(flux, conductance * (u[graph.edges[:, 0]] - u[graph.edges[:, 1]]))
    assert_array_equal(graph_of(network).edges, graph.edges)


def test_ranks_keep_a_share_and_a_thin_halo_however_nodes_are_numbered():
    graph, order = lattice(30, 30), np.random.default_rng(0).permutation(900)
    network = graph.changed(x=graph.x[order], edges=np.argsort(order)[graph.edges]).network()
    assert len(network.x) == 900 // network.comm.size
    assert network.index_map.num_ghosts <= 40


def test_face_labels_of_lattices():
    graph = lattice(3, 4, 5)
    network = graph.changed(x=graph.x**3 * [1, 1e3, 1e-2]).network(labels={"left": [7]})
    assert_array_equal(network.nodes("left"), [7])
    for label, axis, side in [("right", 0, 1), ("front", 1, 0), ("back", 1, 1), ("top", 2, 1)]:
        assert_array_equal(network.nodes(label), np.flatnonzero(graph.x[:, axis] == side))
    flat = lattice(3, 4).network()
    assert_array_equal(flat.nodes("top"), flat.nodes(lambda x: x[1] == 1))
    assert list(chain(3).network().labels) == ["left", "right"]


def test_face_labels_of_a_jittered_lattice_are_its_outer_layer():
    graph = lattice(8, 8)
    jitter = np.random.default_rng(0).uniform(-0.02, 0.02, graph.x.shape)
    network = graph.changed(x=graph.x + jitter).network()
    assert_array_equal(network.nodes("bottom"), np.flatnonzero(graph.x[:, 1] == 0))


def test_bad_node_sets():
    network = chain(4).network()
    for nodes, message in [
        (lambda x: x[0] > 9, "empty"),
        (lambda x: x[0], "one boolean per node"),
        ([4], "names node 4"),
        ([0.5], "whole node numbers"),
    ]:
        with pytest.raises(netms.InputError, match=message):
            network.nodes(nodes)
