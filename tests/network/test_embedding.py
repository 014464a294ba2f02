"""Graphs without coordinates."""

import json

from mpi4py import MPI

import networkx as nx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import io as scipy_io
from scipy import sparse
from scipy.spatial.distance import pdist

import dolfinx_netms as netms
from support import approx, chain, graph_of, lattice, reference_solve, relative_error

COMM = MPI.COMM_WORLD


def unplaced(graph, **options):
    return netms.Network(None, graph.edges, graph.conductance, graph.capacity, **options)


@pytest.mark.parametrize("graph", [chain(30), lattice(20, 20), lattice(8, 8, 8)], ids="123")
def test_distances_follow_the_true_ones(graph):
    network = unplaced(graph)
    assert network.dim == graph.x.shape[1]
    assert np.corrcoef(pdist(network.gather(network.x)), pdist(graph.x))[0, 1] > 0.9


@pytest.mark.mpi
def test_coordinates_depend_on_neither_ranks_nor_the_order_of_edges():
    graph = lattice(14, 12, keep=0.55)
    network = unplaced(graph)
    alone = unplaced(graph.changed(edges=graph.edges[::-1, ::-1]), comm=MPI.COMM_SELF)
    assert np.array_equal(network.gather(network.x), alone.x)
    assert alone.num_clusters > 5
    assert (alone.degree == 0).any()
    assert alone.x[alone.cluster > 0, 0].min() > alone.x[alone.cluster == 0, 0].max()


@pytest.mark.mpi
@pytest.mark.parametrize(
    "edges",
    [[], [[0, 0]], [[0, 1], [2, 3]], [[0, k] for k in range(1, 6)], nx.complete_graph(6).edges],
    ids=["none", "loop", "pairs", "star", "complete"],
)
def test_any_graph_has_a_coarse_space_and_a_plot(edges):
    network = netms.Network(None, list(edges), 1.0, np.ones(6))
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 1), network, modes=6)
    run = netms.TransientProblem(space, source=1.0, dt=0.5).solve(2)
    assert run.gather() == approx(np.ones(6))
    assert (netms.plot.network(network, nodes=run.u) is None) == (COMM.rank > 0)


def errors_of_probes(network, inlet, grid, source):
    free = (network.cluster == 0) & ~network.mask(inlet)
    bcs = [netms.dirichletbc(0.0, inlet), netms.dirichletbc(0.0, lambda _: network.cluster > 0)]
    arrival = netms.SteadyProblem(
        network, bcs=bcs[: 1 + (network.num_clusters > 1)], source=network.capacity * free
    ).solve()
    t_end = np.average(arrival.u, weights=network.capacity * free) / 3
    basis = netms.ProbeBasis(dirichlet=[inlet], time_scale=t_end)
    space = netms.multiscale_space(netms.create_coarse_mesh(network, grid), network, basis=basis)
    errors = []
    for value, rate in ((1.0, 0.0), (0.0, source * free)):
        loads = {"bcs": [netms.dirichletbc(value, inlet)], "source": rate, "dt": t_end / 10}
        runs = [netms.TransientProblem(each, **loads).solve(10).u for each in (space, network)]
        errors.append(relative_error(*runs))
    return np.array(errors)


@pytest.mark.filterwarnings("ignore::dolfinx_netms.NetworkWarning")
@pytest.mark.parametrize(
    "name", ["lattice", "statoil_Berea/Berea_node1.dat", "blinder_cortex/blinder_fig7a.npz"]
)
def test_a_probe_space_is_nearly_as_good_as_with_true_coordinates(name, request):
    if name == "lattice":
        true = lattice(40, 40, spread=1.0, keep=0.8).network(comm=MPI.COMM_SELF)
    else:
        true = netms.read_network(request.getfixturevalue("data_folder") / name, comm=MPI.COMM_SELF)
    along = true.frame.coordinates(true.x) / true.frame.extent
    inlet = np.flatnonzero(along[:, 0] < 0.05)
    source = true.capacity * np.exp(-20 * np.sum((along - 0.4) ** 2, axis=1))
    made = unplaced(true, comm=MPI.COMM_SELF)
    ours, theirs = (errors_of_probes(each, inlet, 3, source) for each in (made, true))
    assert (ours < 3 * theirs).all()


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:.*floating")
@pytest.mark.parametrize("name", ["1_conductances", "2_conductances", "3_resistances"])
def test_circuitscape_s_resistances(data_folder, name):
    folder = data_folder / "circuitscape_graphs"
    network = netms.read_network(folder / f"graph{name}.txt")
    cluster = network.gather(network.cluster)
    for one, other, resistance in np.loadtxt(folder / f"graph{name[0]}_pairs.txt"):
        one, other = int(one), int(other)
        assert (cluster[one] != cluster[other]) == (resistance == -1)
        if resistance > 0:
            bcs = [netms.dirichletbc(1.0, [one]), netms.dirichletbc(0.0, [other])]
            rate = netms.SteadyProblem(network, bcs=bcs).solve().rate([one])
            assert 1 / rate == approx(resistance, rel=1e-9)


def sources(graph, folder):
    """The same graph in each form that needs no coordinates."""
    size = len(graph.x)
    matrix = sparse.coo_array((graph.conductance, graph.edges.T), (size, size))
    rows = [
        (*pair, g) for pair, g in zip(graph.edges.tolist(), graph.conductance.tolist(), strict=True)
    ]
    linked = nx.empty_graph(size)
    linked.add_weighted_edges_from(rows)
    arrays = {"edges": graph.edges, "conductance": graph.conductance}
    if COMM.rank == 0:
        (folder / "bare.txt").write_text("".join(f"{a} {b} {g}\n" for a, b, g in rows))
        from_one = "".join(f"{a + 1},{b + 1},{g}\n" for a, b, g in rows)
        (folder / "named.csv").write_text(f"from,to,weight\n{from_one}")
        (folder / "graph.json").write_text(json.dumps(nx.node_link_data(linked, edges="edges")))
        nx.write_graphml(linked, folder / "graph.graphml")
        np.savez(folder / "arrays.npz", **arrays)
        sparse.save_npz(folder / "matrix.npz", matrix)
        scipy_io.mmwrite(folder / "matrix.mtx", matrix + matrix.T)
        scipy_io.savemat(folder / "matrix.mat", {"A": matrix})
    COMM.barrier()
    dense = graph.laplacian.toarray()
    return [rows, np.array(rows), arrays, linked, matrix, dense, *sorted(folder.iterdir())]


@pytest.mark.mpi
def test_every_source_gives_the_same_network(shared_tmp_path):
    graph = lattice(4, 3, spread=1.0)
    expected = graph_of(unplaced(graph)).x
    bcs = [netms.dirichletbc(1.0, [0]), netms.dirichletbc(0.0, [11])]
    for source in sources(graph, shared_tmp_path):
        network = netms.read_network(source)
        assert not network.has_coordinates
        assert np.array_equal(network.gather(network.x), expected)
        u = netms.SteadyProblem(network, bcs=bcs).solve().gather()
        assert u == approx(reference_solve(graph, [0, 11], [1, 0]), abs=1e-12)


def test_tables_give_names_labels_and_lengths(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target,r (um),length (um)\nb,a,2,50\na,c,1,30\n")
    alone = netms.read_network(tmp_path / "edges.csv")
    assert alone.node_data["file_id"].tolist() == ["b", "a", "c"]
    assert alone.conductance == approx(np.pi / 8e-3 * np.array([16 / 50, 1 / 30]) * 1e-18)
    (tmp_path / "nodes.csv").write_text("id,boundary\na,\nb,inlet\nc,outlet\n")
    assert netms.read_network(tmp_path / "nodes.csv").nodes("inlet").tolist() == [1]
    (tmp_path / "nodes.csv").write_text("id,east\na,0.5\nb,2\nc,3\n")
    with pytest.raises(netms.InputError, match="coords=none"):
        netms.read_network(tmp_path / "nodes.csv")
    assert not netms.read_network(
        tmp_path / "nodes.csv", columns={"coords": "none"}
    ).has_coordinates


def test_a_table_without_a_header_is_not_always_a_list_of_edges(tmp_path):
    for name in ("nodes.txt", "edges.txt", "lone_nodes.txt"):
        (tmp_path / name).write_text("0 1 5\n1 2 5\n")
    for name in ("edges.txt", "lone_nodes.txt"):
        with pytest.raises(netms.InputError, match="one table"):
            netms.read_network(tmp_path / name)


def test_openpnm_passes_the_mark_on():
    network = unplaced(lattice(3, 3), comm=MPI.COMM_SELF)
    assert not netms.read_network(netms.io.to_openpnm(network), comm=MPI.COMM_SELF).has_coordinates


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: netms.Network(None, [], 1, 1), "no nodes"),
        (lambda: netms.Network(None, [[0, 2]], 1, [1, 1]), "edge 0 joins nodes 0 and 2"),
        (lambda: netms.Network(None, [[0, 10**12]], 1, 1), "nearly all nodes would be isolated"),
        (lambda: netms.Network(None, [[0, 1]], 1, 1, box=[[0], [1]]), "has no box"),
        (lambda: netms.read_network([[0, 1], [1, 2.5], [2, 3]]), "edge 1.*not whole numbers"),
        (
            lambda: netms.read_network({"edges": [[0, 1]], "radius": [1e-6]}),
            "lengths are not known",
        ),
        (lambda: netms.read_network(sparse.eye_array(2, 3)), "square"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(netms.InputError, match=message):
        make()


@pytest.mark.mpi
@pytest.mark.parametrize("suffix", [None, "npz", "csv", "vtp"])
def test_what_needs_true_lengths_is_refused(suffix, shared_tmp_path):
    graph = lattice(4, 4)
    radius = {"radius": np.full(len(graph.edges), 5e-6)}
    network = unplaced(graph, labels={"inlet": [0], "outlet": [15]}, edge_data=radius)
    network = network.with_conductance(2.0).with_capacity(3.0)
    if suffix:
        before = network.gather(network.x)
        netms.io.write_network(shared_tmp_path / f"net.{suffix}", network)
        network = netms.read_network(shared_tmp_path / f"net.{suffix}")
        assert np.array_equal(network.gather(network.x), before)
    assert list(network.labels) == ["inlet", "outlet"]
    mesh = netms.create_coarse_mesh(network, 2)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    a = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    bcs = [netms.dirichletbc(1.0, "inlet"), netms.dirichletbc(0.0, "outlet")]
    coupling = netms.coupling
    for work in (
        lambda: netms.permeability(network, length=1.0, area=1.0),
        lambda: netms.properties(network),
        lambda: netms.upscale(mesh, network),
        lambda: netms.blood_flow(network, bcs=bcs),
        lambda: network.subdivided(2),
        lambda: coupling.wall_conductance(network, 1.0),
        lambda: coupling.interpolation_matrix(V, network),
        lambda: coupling.CoupledSteadyProblem(
            a, None, network, coupling.Exchange(1.0), bcs=bcs
        ).solve(),
    ):
        with pytest.raises(netms.InputError, match="needs true lengths"):
            work()
    with pytest.raises(netms.InputError, match="has no faces"):
        network.mask("left")
