from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

import dolfinx_netms as netms
from dolfinx_netms import gallery
from support import approx, graph_of, reference_solve


@pytest.mark.parametrize(
    ("name", "nodes", "edges", "capacity", "conductance"),
    [
        ("1a", 40000, 79600, (4.08e-6, 3.82e-5), (1e-4, 0.5085)),
        ("1b", 15625, 45000, (3.01e-6, 2.0), (2.58e-7, 2.0)),
        ("1c", 15625, 45000, (0.52, 523.6), (6.14, 6.14e4)),
        ("2a", 46006, 62538, (0.0007, 0.0309), (0.0007, None)),
        ("2b", 22092, 43075, (2.74e-6, 0.0587), (5.58e-7, 0.3073)),
        ("2c", 22092, 43075, (0.52, 523.6), (7.36, 7.36e4)),
        ("3a", 40000, 119297, (2.74e-6, 0.0588), (1.41e-7, 3.4619)),
        ("3b", 15625, 114147, (2.77e-6, 0.0588), (1.56e-8, 0.2330)),
    ],
)
def test_counts_and_ranges_are_the_papers(name, nodes, edges, capacity, conductance):
    network = gallery.case(name).network
    graph = graph_of(network)
    assert (network.num_nodes, network.num_edges) == approx((nodes, edges), rel=0.03)
    assert (network.dim, network.num_clusters) == (2 if name[1] == "a" else 3, 1)
    assert (graph.capacity.min(), graph.capacity.max()) == approx(capacity, rel=0.03)
    for ours, theirs in zip(
        (graph.conductance.min(), graph.conductance.max()), conductance, strict=True
    ):
        assert theirs is None or 0.5 < ours / theirs < 2


@pytest.mark.parametrize(("name", "scale"), [("1a", 0.1), ("2b", 0.3), ("2b", 0.7), ("3c", 0.4)])
@pytest.mark.mpi
def test_the_front_is_inside_at_the_end_time(name, scale):
    case = gallery.case(name, scale=scale)
    graph, top = graph_of(case.network), case.network.nodes("top")
    arrival = reference_solve(graph, top, 0.0, source=graph.capacity)
    assert case.t_end == approx(np.average(arrival, weights=graph.capacity) / 3, rel=0.05)
    assert 0.25 < reference_solve(graph, top, 1.0, dt=case.dt, steps=case.steps).mean() < 0.65


@pytest.mark.parametrize("topology", ["regular", "diluted", "delaunay"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.mpi
def test_a_seed_fixes_the_network_on_any_ranks(topology, dim):
    first = graph_of(gallery.pore_network(topology, 6, dim=dim, seed=1))
    again = graph_of(gallery.pore_network(topology, 6, dim=dim, seed=1, comm=MPI.COMM_SELF))
    other = graph_of(gallery.pore_network(topology, 6, dim=dim, seed=2))
    assert all(np.array_equal(array, vars(again)[name]) for name, array in vars(first).items())
    assert not np.array_equal(first.capacity, other.capacity)


def test_inclusions_are_separate_and_follow_the_formulas():
    network = gallery.pore_network("regular", 20, diameters="inclusions", viscosity=2.0)
    graph, radius = graph_of(network), network.gather_edges(network.edge_data["radius"])
    large = graph.capacity > 1
    assert np.unique(graph.capacity) == approx([np.pi / 6, 1000 * np.pi / 6])
    assert 2 * radius == approx(np.array([1, 20 / 11, 10])[large[graph.edges].sum(axis=1)])
    assert graph.conductance == approx(np.pi * radius**4 / (8 * 2.0 / 20))
    assert csgraph.connected_components(sparse.csr_array(graph.laplacian[large][:, large]))[0] == 8


def test_cases_b_and_c_share_their_graph():
    b, c = (graph_of(gallery.case(name, scale=0.3).network) for name in ("2b", "2c"))
    assert np.array_equal(b.edges, c.edges)


def test_nothing_global_is_touched():
    import openpnm

    projects, state = list(openpnm.Workspace()), np.random.get_state()  # noqa: NPY002
    for name in ("1a", "2a", "3a"):
        gallery.case(name, scale=0.05)
    assert list(openpnm.Workspace()) == projects
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


def test_the_notes_say_where_a_field_came_from(data_folder):
    assert "log-normal" in gallery.case("1b", scale=0.2).network.notes[0]
    notes = " ".join(gallery.case("1b", scale=0.2, spe10=data_folder / "spe10").network.notes)
    assert "layers 2-3, 9-25; it is derived" in notes
    assert "log-normal" not in notes


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("4a", {}, "the cases are: 1a, 1b"),
        ("2b", {"scale": 0.01}, "fewer than 3 nodes"),
        ("2b", {"scale": np.nan}, "scale must be"),
        ("2b", {"scale": 1e300}, "GB of memory"),
        ("1a", {"seed": -1}, "seed must be"),
        ("1a", {"spe10": "no-such-folder"}, "no such file"),
    ],
)
@pytest.mark.mpi
def test_bad_input_is_named(name, options, message):
    with pytest.raises(netms.InputError, match=message):
        gallery.case(name, **options)


def test_an_unknown_topology_lists_the_known():
    with pytest.raises(netms.InputError, match="diluted"):
        gallery.pore_network("voronoi", 5)
