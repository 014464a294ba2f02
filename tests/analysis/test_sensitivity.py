"""Derivatives by the conductances, against central differences."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from support import approx, lattice

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*floating nodes")]

GRAPH = lattice(8, 7, 6, spread=1.0, keep=0.55)
ACROSS = [netms.dirichletbc(lambda x: 1 + x[1], "left"), netms.dirichletbc(0.0, "right")]


@pytest.fixture(scope="module")
def network():
    network = GRAPH.network()
    assert network.num_clusters > 1
    return network


def middle(network):
    held = network.gather(network.cluster == 0)
    return netms.Average(held & (np.abs(GRAPH.x[:, 0] - 0.5) < 0.2))


def assert_as_differences(problem, record):
    space = problem.space
    network = problem.network
    conductance = network.gather_edges(network.conductance)
    derivatives = network.gather_edges(problem.solve().sensitivity(record))

    def value(step):
        changed = network.with_conductance(conductance + step)
        problem.space = changed if space is network else space.with_network(changed)
        return problem.solve(record={"J": record}).records["J"][0]

    strongest = np.argmax(np.abs(conductance * derivatives))
    spread = np.random.default_rng(0).uniform(-1, 1, len(conductance))
    for direction in (spread, np.arange(len(conductance)) == strongest):
        step = 1e-2 * conductance * direction
        near, far = (value(size * step) - value(-size * step) for size in (1, 2))
        assert derivatives @ step == approx((8 * near - far) / 12, rel=1e-6, abs=0)


@pytest.mark.parametrize("basis", ["fine", "spectral", "probe"])
@pytest.mark.parametrize("kind", ["rate", "average"])
def test_against_differences(network, basis, kind):
    space = network
    if basis != "fine":
        probes = netms.ProbeBasis(dirichlet=["left", "right"]) if basis == "probe" else None
        mesh = netms.create_coarse_mesh(network, 2)
        space = netms.multiscale_space(mesh, network, modes=3, basis=probes)
    given = {"source": 0.01 * (network.cluster == 0), "reaction": 0.02 * (network.cluster == 0)}
    problem = netms.SteadyProblem(space, bcs=ACROSS, **given)
    assert_as_differences(problem, netms.Rate("left") if kind == "rate" else middle(network))


def test_by_iterations_in_si_units_on_top_of_an_atmosphere(large):
    network = GRAPH.changed(conductance=1e-15 * GRAPH.conductance).network()
    bcs = [netms.dirichletbc(101326.0, "left"), netms.dirichletbc(101325.0, "right")]
    problem = netms.SteadyProblem(network, bcs=bcs, petsc_options={"ksp_rtol": 1e-13})
    assert_as_differences(problem, netms.Rate("right"))


def test_wells_in_a_closed_network(network):
    nodes = np.flatnonzero(network.gather(network.cluster == 0))
    source = np.zeros(network.num_nodes)
    source[nodes[[0, -1]]] = 1, -1
    assert_as_differences(netms.SteadyProblem(network, source=source), netms.Average(nodes[:1]))


def test_closed_edges():
    x = [0, 1, 2, 3, 1.5]
    edges = [[0, 1], [1, 2], [2, 3], [0, 2], [1, 4]]
    network = netms.Network(x, edges, [1, 1, 1, 0, 0], 1.0)
    bcs = [netms.dirichletbc(1.0, [0]), netms.dirichletbc(0.0, [3])]
    solution = netms.SteadyProblem(network, bcs=bcs).solve()
    derivatives = network.gather_edges(solution.sensitivity(netms.Rate([0])))
    assert_allclose(derivatives, np.array([1, 1, 1, 4, 0]) / 9, atol=1e-14)
    assert np.isnan(network.gather_edges(solution.sensitivity(netms.Average([4])))).all()


def test_it_takes_one_solve_and_outlives_the_problem(network, large):
    problem = netms.SteadyProblem(network, bcs=ACROSS)
    solution = problem.solve()
    solver = problem._workspace.last_solver
    first = solution.sensitivity(netms.Rate("left"))
    assert solution.iterations < solver.iterations < 2.3 * solution.iterations
    problem.space = network.with_conductance(1.0)
    problem.solve()
    assert_allclose(solution.sensitivity(netms.Rate("left")), first, atol=1e-9)
    del problem, solver
    gc.collect()
    assert_allclose(solution.sensitivity(netms.Rate("left")), first, atol=1e-9)


def test_refusals(network):
    with pytest.raises(netms.InputError, match="a Rate or an Average"):
        netms.SteadyProblem(network, bcs=ACROSS).solve().sensitivity("left")
    with pytest.raises(netms.InputError, match="only a steady"):
        netms.TransientProblem(network, bcs=ACROSS, dt=1).solve(1).sensitivity(netms.Rate("left"))
