"""One edge at a time, against a SciPy solve for each."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dolfinx_netms as netms
from support import Graph, approx, lattice, steady_reference

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*floating nodes")]

ACROSS = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]


def records(graph, watched):
    u = steady_reference(graph)
    inflow = (graph.laplacian @ np.nan_to_num(u))[graph.x[:, 0] == 0].sum()
    return inflow, np.average(u[watched], weights=graph.capacity[watched])


def one_by_one(graph, edges, factors, watched):
    found = []
    for edge, factor in zip(edges, np.broadcast_to(factors, len(edges)), strict=True):
        conductance = graph.conductance.copy()
        conductance[edge] *= factor
        found.append(records(graph.changed(conductance=conductance), watched))
    return np.array(found).T


@pytest.mark.parametrize(
    ("iterative", "tol", "factor"),
    [(False, 1e-7, 0.0), (True, 1e-7, 0.0), (True, 1e-3, 0.0), (True, 1e-3, "mixed")],
)
def test_against_a_solve_for_each_edge(request, iterative, tol, factor):
    if iterative:
        request.getfixturevalue("large")
    graph = lattice(9, 9, 9, spread=2.0, keep=0.5)
    rng = np.random.default_rng(0)
    edges = rng.choice(len(graph.edges), 51, replace=False)
    factor = rng.choice([0, 1e-3, 0.5, 1, 100], len(edges)) if factor else factor
    watched = np.flatnonzero(np.isin(np.arange(729), graph.edges) & (graph.x[:, 0] == 0.5))
    watched = watched[np.bincount(graph.edges.ravel())[watched] > 4]
    record = {"in": netms.Rate("left"), "middle": netms.Average(watched)}
    problem = netms.SteadyProblem(graph.network(), bcs=ACROSS)
    found = problem.vary_edges(edges, record, factor=factor, tol=tol)

    exact = one_by_one(graph, edges, factor, watched)
    for name, values, base in zip(record, exact, records(graph, watched), strict=True):
        assert_allclose(found.changes[name], values - base, rtol=tol, atol=1e-11 * base)
        assert_allclose(found.records[name] - found.changes[name], base, rtol=1e-8)
    assert found.cuts_off.any()
    assert np.count_nonzero(np.abs(found.changes["in"]) > 1e-6) > 10


@pytest.fixture
def branch():
    """A chain of four, with a dead end of two nodes on its second, a loop and a closed edge."""
    x = np.array([[0, 0], [1, 0], [2, 0], [3, 0], [1, 1], [1, 2]]) / 3
    edges = np.array([[0, 1], [1, 2], [2, 3], [1, 4], [4, 5], [2, 2], [0, 3]])
    return Graph(x, edges, np.array([1.0, 1, 1, 1, 1, 1, 0]), np.ones(6))


def test_edges_whose_loss_cuts_nodes_off(branch):
    record = {"in": netms.Rate("left"), "near": netms.Average([1]), "tip": netms.Average([4])}
    problem = netms.SteadyProblem(branch.network(), bcs=ACROSS)
    with pytest.warns(netms.NetworkWarning, match=r"1 edges cuts off .* edge 3\)"):
        found = problem.vary_edges(np.ones(7, dtype=bool), record)
    assert_array_equal(found.cuts_off, [0, 0, 0, 1, 1, 0, 0])
    assert_allclose(3 * found.records["in"], [0, 0, 0, 1, 1, 1, 1], atol=1e-12)
    assert_allclose(3 * found.records["near"], [0, 3, 3, 2, 2, 2, 2], atol=1e-12)
    assert_allclose(3 * found.records["tip"], [0, 3, 3, np.nan, 2, 2, 2], atol=1e-12)


def test_sources_in_what_is_cut_off(branch):
    record = {"in": netms.Rate("left"), "tip": netms.Average([4])}
    problem = netms.SteadyProblem(branch.network(), bcs=ACROSS, source=[0, 0, 0, 0, 1, -1])
    with pytest.warns(netms.NetworkWarning, match=r"net source .* edge 4\)"):
        found = problem.vary_edges([3, 4], record)
    assert_allclose(found.records["in"], [1 / 3, np.nan])
    assert_allclose(found.records["tip"], [0.5, np.nan])


@pytest.mark.parametrize("bypass", [1e-4, 1e-8, 1e-13])
def test_an_edge_with_only_a_faint_bypass(bypass):
    network = netms.Network([0, 1, 2, 3], [[0, 1], [1, 2], [1, 2]], [1, 1, bypass], 1.0)
    problem = netms.SteadyProblem(network, bcs=ACROSS, source=[0, 0, 1, 0])
    found = problem.vary_edges([1], {"end": netms.Average([2])})
    assert found.records["end"] == approx([2 + 1 / bypass], rel=1e-7)
    assert not found.cuts_off.any()


def test_a_multiscale_problem_answers_from_the_fine_model():
    network = lattice(8, 8, spread=1.0).network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=1)
    found = [
        netms.SteadyProblem(model, bcs=ACROSS, reaction=0.1).vary_edges(
            [9, 40], {"q": netms.Rate("left")}
        )
        for model in (space, network)
    ]
    closed = network.with_conductance(network.conductance * (network.edge_ids != 40))
    exact = netms.SteadyProblem(closed, bcs=ACROSS, reaction=0.1).solve().rate("left")
    assert [each.records["q"][1] for each in found] == approx([exact] * 2, rel=1e-10)


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([7], {}, "names edge 7, but the edges are 0 to 6"),
        ([0.5], {}, "whole edge numbers"),
        ([1, 2], {"factor": [1, -1]}, "edge 2 has the factor -1"),
        ([1, 2], {"factor": [1, 2, 3]}, "one for each of the 2 edges"),
        ([1], {"tol": 0}, "tol"),
    ],
)
def test_refusals(branch, edges, options, message):
    problem = netms.SteadyProblem(branch.network(), bcs=ACROSS)
    with pytest.raises(netms.InputError, match=message):
        problem.vary_edges(edges, {"in": netms.Rate("left")}, **options)
