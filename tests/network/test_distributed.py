"""Networks of which each rank gives a block, against the same arrays whole."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import dolfinx_netms as netms
from dolfinx_netms.base.parallel import global_median
from dolfinx_netms.network.partition import bisect
from dolfinx_netms.network.sample import sample_size, wrapping_edges
from dolfinx_netms.spaces.multiscale.fingerprint import fingerprint
from support import approx, chain, lattice, steady_reference

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]
COMM = MPI.COMM_WORLD


def block(values, layout):
    """This rank's rows: an even share, or all on the first or the last rank."""
    if layout == "even":
        return np.array_split(values, COMM.size)[COMM.rank]
    return values if COMM.rank == {"first": 0, "last": COMM.size - 1}[layout] else None


def distributed(graph, nodes="even", edges="even", **options):
    return netms.Network.from_distributed(
        block(graph.x, nodes),
        block(graph.edges, edges),
        block(graph.conductance, edges),
        block(graph.capacity, nodes),
        **options,
    )


def shuffled(graph, jitter=0.0):
    rng = np.random.default_rng(1)
    order = rng.permutation(len(graph.x))
    x = graph.x + jitter * rng.random(graph.x.shape)
    return graph.changed(x=x[order], edges=np.argsort(order)[graph.edges])


@pytest.mark.filterwarnings("ignore:.*floating")
@pytest.mark.parametrize("layouts", [("even", "even"), ("last", "first"), ("even", "last")])
def test_the_blocks_make_the_network_of_the_whole_arrays(layouts):
    graph = shuffled(lattice(9, 8, 5, spread=1.0, keep=0.4))
    network = distributed(graph, *layouts)
    bcs = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
    u = netms.SteadyProblem(network, bcs=bcs).solve().gather()
    np.testing.assert_allclose(u, steady_reference(graph), atol=1e-9)
    count, cluster = connected_components(graph.laplacian != 0)
    by_size = np.argsort(np.argsort(-np.bincount(cluster), kind="stable"))
    assert network.num_clusters == count
    assert np.array_equal(network.gather(network.cluster), by_size[cluster])
    assert np.array_equal(network.gather_edges(network.conductance), graph.conductance)
    alone = graph.network(comm=MPI.COMM_SELF)
    assert fingerprint(network, network.box) == fingerprint(alone, alone.box)
    assert network.has_graph_of(graph.network())


@pytest.mark.parametrize("graph", [chain(1), chain(2), lattice(7, 7), lattice(31, 29, 23)])
def test_the_parts_are_those_of_a_serial_bisection(graph):
    graph = shuffled(graph)
    owner = bisect(graph.x, np.ones(len(graph.x)), COMM.size)
    assert np.array_equal(distributed(graph).node_ids, np.flatnonzero(owner == COMM.rank))


def test_medians_without_gathering():
    values = np.random.default_rng(0).lognormal(size=50_000).round(3)
    for count in (1, 2, 49_999, 50_000):
        assert global_median(COMM, block(values[:count], "even")) == np.median(values[:count])


@pytest.mark.parametrize("jitter", [0.0, 0.02])
def test_faces_and_size_of_a_periodic_lattice(jitter):
    graph = lattice(10, 6)
    around = [[54 + k, k] for k in range(6)]
    edges = np.vstack([graph.edges, around])
    graph = shuffled(graph.changed(edges=edges, conductance=np.ones(len(edges))), jitter)
    network = distributed(graph)
    assert np.array_equal(network.nodes("top"), np.flatnonzero(graph.x[:, 1] >= 1))
    wraps = network.gather_edges(wrapping_edges(network)[: len(network.edges), 0])
    assert np.flatnonzero(wraps).tolist() == list(range(len(edges) - 6, len(edges)))
    assert sample_size(network) == approx([10 / 9, 6 / 5, 0], abs=1e-12 + jitter)


def test_labels_and_data_join_up():
    graph = lattice(5, 4)
    names = np.array([f"n{k}" for k in range(20)])
    labels = {"odd": block(np.arange(20) % 2 == 1, "even"), "each": [19 - COMM.rank]}
    labels |= {"last": [0, 7]} if COMM.rank == COMM.size - 1 else {}
    own = block(graph.edges, "last")
    network = distributed(
        graph,
        edges="last",
        labels=labels,
        node_data={
            "name": block(names, "even").tolist(),
            "any": block(names.astype(object), "even"),
        },
        edge_data=None if own is None else {"ends": own},
    )
    assert network.nodes("odd").tolist() == list(range(1, 20, 2))
    assert network.nodes("each").tolist() == list(range(20 - COMM.size, 20))
    assert network.nodes("last").tolist() == [0, 7]
    for values in network.node_data.values():
        assert values.tolist() == names[network.node_ids].tolist()
    assert np.array_equal(network.edge_data["ends"], graph.edges[network.edge_ids])


def test_without_coordinates():
    graph = lattice(6, 5)
    network = netms.Network.from_distributed(None, block(graph.edges, "even"), 1.0, 1.0)
    alone = netms.Network(None, graph.edges, 1.0, 1.0, comm=MPI.COMM_SELF)
    assert np.array_equal(network.gather(network.x), alone.x)


@pytest.mark.parametrize(
    ("name", "value"),
    [("x", np.inf), ("edges", 20), ("edges", -1), ("conductance", -1.0), ("capacity", np.nan)],
)
def test_errors_are_the_constructor_s(name, value):
    graph = lattice(5, 4)
    getattr(graph, name)[[-1, 12]] = value
    with pytest.raises(netms.InputError) as whole:
        graph.network(comm=MPI.COMM_SELF)
    with pytest.raises(netms.InputError) as in_blocks:
        distributed(graph)
    assert str(in_blocks.value) == str(whole.value)


@pytest.mark.skipif(COMM.size == 1, reason="needs ranks that disagree")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [[0, 0], [1, 1]]}, "have 1 and 2 coordinates"),
        ({"capacity": [1, 2, 3]}, r"one per node \(2\), not of shape \(3,\), on rank 1"),
        ({"labels": {"a": [99]}}, "names node 99"),
        ({"labels": {"a": [True]}}, "on rank 1 is a mask of shape"),
        ({"node_data": {"r": [1, 2]}}, "every rank with nodes must give the node data 'r'"),
        ({"box": [[0], [5]]}, "different boxes"),
    ],
)
def test_one_rank_s_fault_is_raised_on_all(change, message):
    given = {"x": [0, 1], "edges": [[0, 1]], "conductance": 1, "capacity": 1, "box": [[0], [1]]}
    with pytest.raises(netms.InputError, match=message):
        netms.Network.from_distributed(**given | (change if COMM.rank == 1 else {}))
