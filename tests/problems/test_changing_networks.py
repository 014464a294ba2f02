"""Problems and spaces that go on with other conductances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from petsc4py import PETSc

import dolfinx_netms as netms
from support import approx, lattice, reference_solve, relative_error, steady_reference

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*floating nodes")]

GRAPH = lattice(12, 12, 12, spread=1.0)
ACROSS = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]


def drifted(graph, by, seed=0):
    factors = np.random.default_rng(seed).lognormal(0, by, len(graph.edges))
    return graph.changed(conductance=graph.conductance * factors)


def with_closed(graph, share, seed=0):
    stays = np.random.default_rng(seed).random(len(graph.edges)) > share
    return graph.changed(conductance=graph.conductance * stays)


def solve_on(problem, graph):
    problem.space = problem.network.with_conductance(graph.conductance)
    solution = problem.solve()
    assert_allclose(solution.gather(), steady_reference(graph), atol=2e-8)
    return solution


def factorisations(problem):
    return problem._workspace.last_solver.factorisations


@pytest.mark.parametrize("options", [None, {"pc_type": "cholesky"}, {"pc_type": "gamg"}])
def test_a_sweep_in_which_clusters_form_and_vanish(large, options):
    problem = netms.SteadyProblem(GRAPH.network(), bcs=ACROSS, petsc_options=options)
    first = problem.solve()
    sweep = [drifted(GRAPH, 0.05), with_closed(GRAPH, 0.6), with_closed(GRAPH, 0.3, 1), GRAPH]
    counts = [solve_on(problem, graph).network.num_clusters for graph in sweep]
    assert counts[1] > counts[2] > counts[3] == 1
    assert_allclose(first.gather(), steady_reference(GRAPH), atol=2e-8)


@pytest.mark.parametrize("closed", [0.0, 0.3])
def test_the_preconditioner_is_kept_while_it_pays_and_the_solution_is_the_start(large, closed):
    graph = with_closed(GRAPH, closed)
    problem = netms.SteadyProblem(graph.network(), bcs=ACROSS)
    fresh = problem.solve().iterations
    assert solve_on(problem, drifted(graph, 0.05)).iterations <= fresh - 3
    thicker = GRAPH.changed(conductance=1e-15 * drifted(graph, 0.05).conductance)
    assert solve_on(problem, thicker).iterations <= 3
    assert factorisations(problem) == 1
    assert solve_on(problem, drifted(graph, 1.0)).iterations < 1.3 * fresh
    assert factorisations(problem) == 2


@pytest.mark.parametrize("value", [0.0, 1e-9, -1.0])
def test_a_misleading_start_costs_no_digits(large, value):
    def pattern(x):
        return value * np.cos(9 * x[1])

    problem = netms.SteadyProblem(GRAPH.network(), bcs=ACROSS)
    problem.solve()
    problem.space = problem.network.with_conductance(drifted(GRAPH, 0.05).conductance)
    problem.bcs = [netms.dirichletbc(0.0, "left"), netms.dirichletbc(pattern, "right")]
    ends = np.flatnonzero(np.isin(GRAPH.x[:, 0], [0, 1]))
    exact = reference_solve(drifted(GRAPH, 0.05), ends, (pattern(GRAPH.x.T) * GRAPH.x[:, 0])[ends])
    assert_allclose(problem.solve().gather(), exact, atol=1e-8 * abs(value))


@pytest.mark.parametrize("options", [None, {"mat_mumps_icntl_14": 200}], ids=["default", "mumps"])
def test_a_factorisation_keeps_its_ordering(options):
    PETSc.Log.begin()
    symbolic = PETSc.Log.Event("MatCholFctrSym", klass=PETSc.Log.Class("Matrix"))
    problem = netms.SteadyProblem(GRAPH.network(), bcs=ACROSS, petsc_options=options)
    problem.solve()
    count = symbolic.getPerfInfo()["count"]
    for graph in (drifted(GRAPH, 2.0), with_closed(GRAPH, 0.5), GRAPH):
        solve_on(problem, graph)
    assert symbolic.getPerfInfo()["count"] == count > 0


def test_a_transient_problem_follows_conductances_and_capacities(large):
    problem = netms.TransientProblem(GRAPH.network(), bcs=ACROSS[:1], dt=1.0)
    problem.solve(20)
    graph = with_closed(GRAPH, 0.5).changed(capacity=2 * GRAPH.capacity)
    problem.space = problem.network.with_conductance(graph.conductance).with_capacity(
        graph.capacity
    )
    exact = reference_solve(graph, problem.network.nodes("left"), 1.0, dt=1.0, steps=20)
    assert relative_error(problem.solve(20).gather(), exact) < 1e-9


def build(kind, network):
    mesh = netms.create_coarse_mesh(network, 2)
    probes = netms.ProbeBasis(dirichlet=["left"], time_scale=50.0)
    space = netms.multiscale_space(
        mesh, network, modes=4, basis=None if kind != "probe" else probes
    )
    return space.extend(probes, 2) if kind == "mixed" else space


@pytest.mark.parametrize("kind", ["spectral", "probe", "mixed"])
def test_any_space_serves_a_changed_network(kind, shared_tmp_path):
    old = with_closed(GRAPH, 0.45)
    new = with_closed(drifted(GRAPH, 0.3), 0.5, seed=1)
    space = build(kind, old.network())
    network = space.network.with_conductance(new.conductance)
    was_in, is_in = (each.gather(each.cluster == 0) for each in (space.network, network))
    assert (was_in & ~is_in).any()
    assert (is_in & ~was_in).any()

    moved = space.with_network(network)
    netms.io.save_basis(shared_tmp_path / "moved.npz", moved)
    moved = netms.io.load_basis(shared_tmp_path / "moved.npz", network)
    still = netms.TransientProblem(moved, initial=3.0, dt=5.0).solve(2)
    assert_allclose(still.gather(), 3.0, rtol=1e-7)

    exact = reference_solve(new, network.nodes("left"), 1.0, dt=5.0, steps=10)
    problem = netms.TransientProblem(moved, bcs=ACROSS[:1], dt=5.0)
    solution = problem.solve(10)
    error = relative_error(solution.gather(), exact)
    assert solution.estimate_error().relative == approx(error, rel=0.01)
    assert relative_error(problem.solve(10, tol=1e-3).gather(), exact) < 1e-3 < error


def test_the_compiled_products_and_values_are_the_plain_ones(monkeypatch):
    def solve():
        space = build("probe", GRAPH.network())
        return netms.TransientProblem(space, bcs=ACROSS[:1], reaction=0.01, dt=5.0).solve(3).u

    plain = solve()
    for module in ("functions", "galerkin"):
        monkeypatch.setattr(f"dolfinx_netms.spaces.multiscale.{module}.COMPILED_NODES", 0)
    assert_allclose(solve(), plain, atol=1e-10)


def test_a_space_outlives_its_largest_cluster():
    x = GRAPH.x[GRAPH.edges, 1].mean(axis=1)
    space = build("probe", GRAPH.changed(conductance=GRAPH.conductance * (x < 0.4)).network())
    new = GRAPH.changed(conductance=GRAPH.conductance * (x > 0.6))
    moved = space.with_network(space.network.with_conductance(new.conductance))
    solution = netms.TransientProblem(moved, bcs=ACROSS[:1], dt=5.0).solve(10, tol=1e-3)
    exact = reference_solve(new, moved.network.nodes("left"), 1.0, dt=5.0, steps=10)
    assert relative_error(solution.gather(), exact) < 1e-3


def test_a_space_refuses_another_graph():
    with pytest.raises(netms.InputError, match="same nodes and edges"):
        build("probe", GRAPH.network()).with_network(lattice(12, 12, 12, keep=0.9).network())
