"""Inputs that trip network solvers, for every method and on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from support import Graph, approx, chain, lattice, reference_solve

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


@pytest.fixture(params=["fine", "multigrid", "spectral", "probe", "iterative"])
def pose(request):
    """Poses a problem by one of the methods. Small networks get enough modes to be exact."""
    method = request.param

    def pose(kind, network, *, grid=2, modes=8, **options):
        if method == "multigrid":
            options["petsc_options"] = {"pc_type": "gamg"}
        if method in ("fine", "multigrid"):
            return kind(network, **options)
        basis = None
        if method == "probe":
            basis = netms.ProbeBasis(dirichlet=[bc.nodes for bc in options.get("bcs", [])])
        mesh = netms.create_coarse_mesh(network, grid)
        space = netms.multiscale_space(mesh, network, modes=modes, basis=basis)
        if method == "iterative":
            return kind(network, preconditioner=netms.TwoLevelPreconditioner(space), **options)
        return kind(space, **options)

    return pose


def ends(first, last):
    return [netms.dirichletbc(1.0, first), netms.dirichletbc(0.0, last)]


def chain_and_pair():
    return chain(5).changed(edges=[[0, 1], [1, 2], [3, 4]], conductance=np.ones(3))


def test_floating_pair_is_nan_with_one_warning(pose):
    problem = pose(netms.SteadyProblem, chain_and_pair().network(), bcs=ends([0], [2]))
    with pytest.warns(netms.NetworkWarning, match="^2 floating nodes") as caught:
        solution = problem.solve(record={"in": netms.Rate([0, 3]), "mean": netms.Average([1, 3])})
    assert len(caught) == 1
    assert_allclose(solution.gather(), [1, 0.5, 0, np.nan, np.nan], atol=1e-9)
    assert_allclose([solution.rate([0]), solution.rate([2])], [0.5, -0.5], atol=1e-9)
    assert_allclose([solution.records["in"], solution.records["mean"]], [[0.5], [np.nan]])


@pytest.mark.parametrize("dt", [1.0, 1e12, 1e30])
def test_floating_pair_keeps_its_mass(pose, dt):
    network = chain_and_pair().network()
    problem = pose(
        netms.TransientProblem, network, bcs=ends([0], [2]), initial=[0, 0, 0, 1, 0], dt=dt
    )
    solution = problem.solve(30, record={"pair": netms.Average([3, 4])})
    assert_allclose(solution.gather(), [1, 0.5, 0, 0.5, 0.5], atol=1e-9)
    assert_allclose(solution.records["pair"], 0.5, rtol=1e-13)


def test_net_source_on_floating_cluster_names_a_node(pose):
    network = chain_and_pair().network()
    problem = pose(netms.SteadyProblem, network, bcs=ends([0], [2]), source=[0, 0, 0, 0, 1])
    with pytest.raises(netms.InputError, match="node 3 has a net source of 1"):
        problem.solve()


def test_balanced_sources_give_zero_weighted_mean(pose):
    network = chain(3).changed(capacity=[1.0, 1.0, 2.0]).network()
    u = pose(netms.SteadyProblem, network, source=[1, 0, -1]).solve().gather()
    assert_allclose(u, [1.25, 0.25, -0.75], atol=1e-9)


@pytest.mark.parametrize("capacity", [1.0, 0.0])
def test_last_node_without_edge_keeps_its_value(pose, capacity):
    graph = chain(4).changed(
        edges=[[0, 1], [1, 2]], conductance=[1, 1], capacity=[1, 1, 1, capacity]
    )
    problem = pose(netms.TransientProblem, graph.network(), bcs=ends([0], [2]), initial=7.0, dt=1.0)
    assert problem.solve(3).gather()[3] == approx(7.0, rel=1e-14)


def test_two_separate_chains(pose):
    graph = chain(6).changed(edges=[[0, 1], [1, 2], [3, 4], [4, 5]], conductance=np.ones(4))
    u = pose(netms.SteadyProblem, graph.network(), bcs=ends([0, 3], [2, 5])).solve().gather()
    assert_allclose(u, [1, 0.5, 0] * 2, atol=1e-9)


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_units_do_not_matter(pose, spread):
    graph = lattice(17, 17, spread=spread)

    def solve(factor, x):
        scaled = Graph(x, graph.edges, factor * graph.conductance, factor * graph.capacity)
        options = {"bcs": ends("left", "top"), "source": factor * 0.01, "dt": 5.0, "modes": 2}
        options["bcs"][1] = netms.dirichletbc(0.0, "right")
        return pose(netms.TransientProblem, scaled.network(), **options).solve(3).gather()

    plain = solve(1.0, graph.x)
    for factor, x in [(1e-18, graph.x), (1.0, graph.x * 1e-7), (1.0, graph.x + 1e6)]:
        assert_allclose(solve(factor, x), plain, atol=1e-7)


@pytest.mark.parametrize("conductance", [[1, 1e-10, 1], [1e-10, 1, 1e-10]])
def test_weak_link_conserves_flow(pose, conductance):
    network = chain(4).changed(conductance=conductance).network()
    solution = pose(netms.SteadyProblem, network, bcs=ends([0], [3])).solve()
    series = 1 / np.sum(1 / np.array(conductance))
    assert_allclose([solution.rate([0]), -solution.rate([3])], series, rtol=5e-6)


def test_tiny_and_zero_capacities(pose):
    graph = chain(8).changed(capacity=[1, 1e-9, 1, 0, 0, 1, 1, 0])
    bcs = [netms.dirichletbc(1.0, [0])]
    solution = pose(netms.TransientProblem, graph.network(), bcs=bcs, initial=0.5, dt=0.3).solve(5)
    assert_allclose(
        solution.gather(), reference_solve(graph, [0], 1, dt=0.3, steps=5, u0=0.5), 1e-8
    )
    assert solution.iterations is None or solution.iterations <= 8


def test_flat_lattice_is_2d_and_straight_chain_is_1d(pose):
    flat = lattice(5, 5, 1)
    flat = flat.changed(x=flat.x * 4e-4 + [0, 0, 5e-5])
    line = chain(5).changed(x=np.arange(5)[:, None] * [1.0, 2.0, -2.0] + 3.0)
    for graph, dim, position in [(flat, 2, flat.x[:, 0] / 4e-4), (line, 1, np.arange(5) / 4)]:
        network = graph.network()
        assert network.dim == netms.create_coarse_mesh(network, 2).topology.dim == dim
        u = pose(netms.SteadyProblem, network, bcs=ends("left", "right"), modes=16).solve().gather()
        assert_allclose(u, 1 - position, atol=1e-8)


def test_repeated_edges_add_up_and_loops_do_nothing(pose):
    edges = [[0, 1], [1, 0], [0, 1], [1, 1], [1, 2]]
    network = chain(3).changed(edges=edges, conductance=np.ones(5)).network()
    solution = pose(netms.SteadyProblem, network, bcs=ends([0], [2])).solve()
    assert_allclose(solution.gather(), [1, 0.75, 0], atol=1e-9)
    assert_allclose(network.gather_edges(solution.flux()), [0.25, -0.25, 0.25, 0, 0.75], atol=1e-9)


def test_zero_conductance_is_no_edge(pose):
    network = chain(5).changed(conductance=[1, 1, 0, 1]).network()
    with pytest.warns(netms.NetworkWarning, match="^2 floating"):
        solution = pose(netms.SteadyProblem, network, bcs=ends([0], [2])).solve()
    assert_allclose(network.gather_edges(solution.flux()), [0.5, 0.5, 0, 0], atol=1e-9)


def test_every_node_fixed(pose):
    solution = pose(netms.SteadyProblem, chain(2).network(), bcs=ends([0], [1])).solve()
    assert solution.rate([0]) == 1.0


def test_nodes_on_mesh_entities_and_empty_cells(pose):
    square = lattice(5, 5)
    kept = np.flatnonzero((square.x <= 0.25).any(axis=1))
    edges = np.searchsorted(kept, square.edges[np.isin(square.edges, kept).all(axis=1)])
    corner = Graph(square.x[kept], edges, np.ones(len(edges)), np.ones(len(kept)))
    network = corner.network()
    u = (
        pose(netms.SteadyProblem, network, bcs=ends("top", "right"), grid=4, modes=2)
        .solve()
        .gather()
    )
    top, right = network.nodes("top"), network.nodes("right")
    assert_allclose(u, reference_solve(corner, [*top, *right], [1, 1, 0, 0]), atol=1e-8)


def test_run_ends_exactly(pose):
    problem = pose(netms.TransientProblem, chain(4).network(), bcs=ends([0], [3]))
    solution = problem.solve(50, t_end=10000.3)
    assert len(solution.step_times) == 51
    assert solution.step_times[-1] == solution.times[-1] == 10000.3


def test_restart_equals_one_run(pose):
    bcs = [netms.dirichletbc(lambda x, t: np.sin(t), "left")]
    problem = pose(
        netms.TransientProblem, lattice(6, 6, spread=1).network(), bcs=bcs, dt=0.1, modes=2
    )
    whole = problem.solve(t_end=2.0)
    problem.initial = problem.solve(t_end=1.0)
    assert_allclose(problem.solve(t_end=2.0).gather(), whole.gather(), atol=1e-9)


def test_bad_labels_list_the_good_ones():
    network = chain(3).network(labels={"inlet": [0], "nothing": []})
    for label, fault in [("inlett", "unknown"), ("nothing", "empty")]:
        with pytest.raises(netms.InputError, match=f"{fault}; the labels are: inlet, left, right"):
            network.nodes(label)


def test_two_values_on_one_node(pose):
    network = chain(4).network()
    with pytest.raises(netms.InputError, match="node 2 is given two different"):
        pose(netms.SteadyProblem, network, bcs=ends([0, 2], [2, 3])).solve()
    agreeing = [netms.dirichletbc(1.0, [0, 2]), netms.dirichletbc(1.0, [2, 3])]
    assert_allclose(pose(netms.SteadyProblem, network, bcs=agreeing).solve().gather(), 1.0)


def test_nan_on_one_rank_raises_on_all(pose):
    network = chain(9).network()
    last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
    source = np.full(len(network.x), np.nan if last else 0.0)
    with pytest.raises(netms.InputError, match="the source is nan at node"):
        pose(netms.SteadyProblem, network, bcs=ends([0], [8]), source=source).solve()


def test_exception_on_one_rank_raises_on_all(pose):
    def source(x, t):
        if (x[0] == 8).any() and t > 1.5:
            raise ZeroDivisionError("in the user's function")
        return 0.0

    with pytest.raises(ZeroDivisionError, match="user's function"):
        pose(netms.TransientProblem, chain(9).network(), source=source, dt=1.0).solve(3)
