"""The linear solver on networks too large to factorise, on any number of ranks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc
from scipy import sparse

import dolfinx_netms as netms
from dolfinx_netms.base.petsc import create_matrix
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.factor import ApproximateFactor
from dolfinx_netms.network.laplacian import laplacian
from support import chain, lattice, reference_solve, relative_error

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]

ACROSS = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]


@pytest.fixture
def nothing_is_small(monkeypatch):
    """Sends systems that SciPy solves in a moment down the path of large ones."""
    monkeypatch.setattr(policy, "_SMALL", ())


def exact_across(graph, network):
    left, right = network.nodes("left"), network.nodes("right")
    return reference_solve(graph, [*left, *right], [1] * len(left) + [0] * len(right))


@pytest.mark.parametrize("units", [1.0, 1e-18, 1e30])
@pytest.mark.parametrize("shape", [(14, 14, 14), (70, 70), (3000,)])
def test_it_equals_scipy(nothing_is_small, shape, units):
    graph = lattice(*shape, spread=2 if len(shape) > 1 else 0.5)
    network = graph.changed(conductance=units * graph.conductance).network()
    solution = netms.SteadyProblem(network, bcs=ACROSS).solve()
    assert relative_error(solution.gather(), exact_across(graph, network)) < 1e-9
    assert solution.iterations <= 45


@pytest.mark.parametrize("contrast", [1e-10, 1e10])
def test_rates_through_a_layer_at_high_contrast(nothing_is_small, contrast):
    graph = lattice(12, 12, 12)
    layer = np.floor(graph.x[graph.edges, 0].sum(axis=1) * 11 + 0.5) == 11
    network = graph.changed(conductance=np.where(layer, contrast, 1.0)).network()
    solution = netms.SteadyProblem(network, bcs=ACROSS).solve()
    series = 144 / (10 + 1 / contrast)
    assert_allclose([solution.rate("left"), -solution.rate("right")], series, rtol=5e-6)


@pytest.mark.parametrize(("contrast", "tol"), [(1, 1e-3), (1e6, 1e-3), (1e10, 1e-3), (1e10, 1e-8)])
def test_blocks_of_loads_meet_their_tolerance(nothing_is_small, contrast, tol):
    graph = lattice(13, 13, 13, spread=1)
    strong = np.random.default_rng(0).random(len(graph.edges)) < 0.2
    graph = graph.changed(conductance=1e-15 * np.where(strong, contrast, 1.0) * graph.conductance)
    waves = [lambda x, k=k: 10.0 ** (3 * k - 30) * np.cos(k * x[1]) for k in range(19)]
    loads = [netms.Load(source=wave) for wave in (*waves, 0.0)]
    problem = netms.SteadyProblem(graph.network(), bcs=[netms.dirichletbc(0.0, "left")])
    *solutions, nothing = problem.solve_many(loads, tol=tol)
    direct = netms.SteadyProblem(problem.space, bcs=problem.bcs, petsc_options={"pc_type": "lu"})
    for solution, exact in zip(solutions, direct.solve_many(loads[:-1]), strict=True):
        assert relative_error(solution.gather(), exact.gather()) < tol
    assert not nothing.u.any()


def test_it_repeats_exactly_and_follows_its_seed():
    network = lattice(12, 12, 12, spread=1).network()
    matrix = laplacian(network, 0.01)
    factors = [ApproximateFactor(matrix, seed) for seed in (0, 0, 1)]
    one, same, other = (factor.apply(network.capacity) for factor in factors)
    assert_array_equal(one, same)
    assert relative_error(network.gather(one), network.gather(other)) > 1e-4


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_it_preconditions_a_users_own_ksp(method):
    graph = lattice(14, 14, 14, spread=2)
    network = graph.changed(conductance=1e-15 * graph.conductance).network()
    system = netms.SteadyProblem(network, bcs=ACROSS).assemble()
    ksp = PETSc.KSP().create(network.comm)
    ksp.setOperators(system.stiffness)
    ksp.setType(method)
    ksp.setTolerances(rtol=1e-11)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(netms.ApproximateCholesky(seed=3))
    x = system.load.duplicate()
    ksp.solve(system.load, x)
    u = network.gather(x.array + system.lift.array)
    assert_allclose(u, exact_across(graph, network), atol=1e-8)
    assert ksp.getIterationNumber() <= 45


@pytest.mark.parametrize("row", [[2.0, 1.0], [0.5, -1.0], [3.0, -2.0]])
def test_a_matrix_that_is_no_laplacian_is_refused(row):
    comm = chain(2).network().comm
    rows = sparse.csr_array(np.array([row, [-1.0, 2.0]])[: 2 * (comm.rank == 0)])
    pc = PETSc.PC().create(comm)
    pc.setOperators(create_matrix(comm, rows))
    with pytest.raises(netms.InputError, match="row 0 is not like that"):
        netms.ApproximateCholesky().setUp(pc)


def awkward(kind):
    graph = lattice(31, 31, 31, spread=1)
    rng = np.random.default_rng(0)
    more = rng.integers(0, len(graph.x), (4000 if kind in ("hub", "long edges") else 0, 2))
    more[:, 0] *= kind != "hub"
    conductance = np.append(graph.conductance, np.ones(len(more)))
    edges = np.vstack([graph.edges, more])
    if kind == "neck":
        conductance[np.flatnonzero((graph.x[edges, 0] < 0.51).sum(axis=1) == 1)[9:]] = 0
    if kind == "clusters":
        conductance *= rng.random(len(edges)) < 0.25
    return graph.changed(edges=edges, conductance=conductance)


@pytest.mark.parametrize("kind", ["hub", "long edges", "neck", "clusters"])
def test_awkward_graphs_take_no_more_work(kind):
    graph = awkward(kind)
    network = graph.network()
    solution = netms.TransientProblem(network, bcs=ACROSS, dt=1e3).solve(1)
    u = solution.gather()
    inner = (graph.x[:, 0] > 0) & (graph.x[:, 0] < 1)
    assert np.abs(graph.laplacian @ u + graph.capacity * u / 1e3)[inner].max() < 1e-7
    assert (solution.iterations or 0) <= 45
    entries = len(ApproximateFactor(laplacian(network, 1e-3))._sampled.rows)
    assert network.comm.allreduce(entries) < 4 * len(graph.edges)


def test_a_neck_does_not_hide_the_bulk():
    assert policy.separator(laplacian(awkward("neck").network())) == 31**2


@pytest.mark.parametrize("options", [{"pc_type": "gamg"}, {"ksp_type": "gmres"}, {"pc_type": "lu"}])
def test_options_choose_other_solvers(nothing_is_small, options):
    graph = lattice(10, 10, 10, spread=1)
    network = graph.network()
    solution = netms.SteadyProblem(network, bcs=ACROSS, petsc_options=options).solve()
    assert relative_error(solution.gather(), exact_across(graph, network)) < 1e-8
    assert (solution.iterations is None) == (options == {"pc_type": "lu"})


def test_one_sweep_of_a_preconditioner_is_not_taken_for_a_solve():
    network = lattice(10, 10, 10).network()
    options = {"ksp_type": "preonly", "pc_type": "gamg"}
    with pytest.warns(netms.NetworkWarning, match="preonly applies pc_type=gamg once"):
        u = netms.TransientProblem(network, bcs=ACROSS, dt=1e12, petsc_options=options).solve(1).u
    assert_allclose(u, 1 - network.x[:, 0], atol=1e-8)


def test_too_few_iterations_raise(nothing_is_small):
    options = {"ksp_max_it": 3}
    problem = netms.SteadyProblem(lattice(9, 9, 9).network(), bcs=ACROSS, petsc_options=options)
    with pytest.raises(netms.ConvergenceError, match="after 3 iterations"):
        problem.solve()


def test_a_tolerance_below_round_off_is_reached_on_any_number_of_ranks(nothing_is_small):
    graph = lattice(9, 9, 9, spread=0.5)
    options = {"ksp_rtol": 1e-18}
    problem = netms.SteadyProblem(graph.network(), reaction=0.5, source=1.0, petsc_options=options)
    assert_allclose(problem.solve().gather(), 2.0, rtol=1e-13)
