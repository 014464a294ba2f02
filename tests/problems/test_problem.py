"""The problem classes against SciPy, OpenPNM and formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from petsc4py import PETSc

import dolfinx_netms as netms
from support import Graph, chain, lattice, reference_solve, relative_error

pytestmark = pytest.mark.mpi

SOLVERS = {
    "default": None,
    "multigrid": {"pc_type": "gamg"},
    "jacobi": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
    "mumps": {"pc_factor_mat_solver_type": "mumps"},
}


@pytest.fixture(scope="module")
def graph():
    graph = lattice(9, 8, 7, spread=1.5)
    return graph.changed(conductance=1e-15 * graph.conductance, capacity=1e-14 * graph.capacity)


@pytest.mark.parametrize("options", SOLVERS.values(), ids=SOLVERS)
def test_fine_solves_equal_scipy(graph, options):
    network, x = graph.network(), graph.x.T
    left, right = network.nodes("left"), network.nodes("right")
    outlet, reaction = np.linspace(0, 1, len(right)), 0.01 * graph.capacity
    fixed = [*left, *right[::-1]]

    def source(x, t):
        return 1e-16 * np.cos(t) * x[2]

    data = {
        "bcs": [
            netms.dirichletbc(lambda x, t: t + x[1], left),
            netms.dirichletbc(outlet, right[::-1]),
        ],
        "source": source,
        "reaction": reaction,
        "petsc_options": options,
    }
    same = {"source": lambda t: source(x, t), "reaction": reaction}
    solution = netms.TransientProblem(network, initial=lambda x: x[0], dt=0.5, **data).solve(30)
    exact = reference_solve(
        graph, fixed, lambda t: [*(t + x[1, left]), *outlet], dt=0.5, steps=30, u0=x[0], **same
    )
    assert relative_error(solution.gather(), exact) < 1e-8
    exact = reference_solve(
        graph, fixed, [*x[1, left], *outlet], source=source(x, 0), reaction=reaction
    )
    assert relative_error(netms.SteadyProblem(network, **data).solve().gather(), exact) < 1e-8


def test_fine_solve_equals_openpnm_stokes_flow():
    import openpnm

    pores = openpnm.network.Cubic([7, 6, 5], spacing=1e-4)
    phase = openpnm.phase.Phase(network=pores)
    conductance = np.random.default_rng(0).lognormal(-33, 1.5, pores.Nt)
    phase["throat.hydraulic_conductance"] = conductance
    flow = openpnm.algorithms.StokesFlow(network=pores, phase=phase)
    flow.set_value_BC(pores.pores("left"), 2e5)
    flow.set_value_BC(pores.pores("right"), 1e5)
    flow.run(solver=openpnm.solvers.ScipySpsolve())

    network = Graph(pores.coords, pores.conns, conductance, 1.0).network()
    bcs = [netms.dirichletbc(2e5, "left"), netms.dirichletbc(1e5, "right")]
    solution = netms.SteadyProblem(network, bcs=bcs).solve()
    assert_allclose(solution.gather(), flow.x, rtol=1e-10)
    assert_allclose(solution.rate("left"), flow.rate(pores=pores.pores("left")), rtol=1e-9)
    assert_allclose(
        np.abs(network.gather_edges(solution.flux())),
        flow.rate(throats=pores.Ts, mode="single"),
        rtol=1e-6,
    )


def test_solver_is_direct_for_small_networks_and_iterative_for_large_ones():
    def iterations(*shape):
        bcs = [netms.dirichletbc(0.0, "left")]
        return (
            netms.SteadyProblem(lattice(*shape).network(), bcs=bcs, source=1.0).solve().iterations
        )

    assert iterations(200, 200) is None
    assert 0 < iterations(34, 34, 34) < 40


def test_recycled_guesses_save_iterations_and_survive_a_steady_state(graph):
    def solve(dt, **options):
        bcs, options = [netms.dirichletbc(1.0, "left")], {"pc_type": "jacobi", **options}
        return netms.TransientProblem(graph.network(), bcs=bcs, dt=dt, petsc_options=options).solve(
            60
        )

    assert solve(10.0).iterations < solve(10.0, ksp_initial_guess_nonzero=True).iterations / 2
    assert_allclose(solve(1e6).gather(), 1.0, rtol=1e-8)


def test_factorisation_is_kept_across_steps_and_solves(graph):
    PETSc.Log.begin()
    options = PETSc.Options().getAll()
    factorisations = PETSc.Log.Event("MatCholFctrNum", klass=PETSc.Log.Class("Matrix"))
    problem = netms.TransientProblem(graph.network(), bcs=[netms.dirichletbc(1.0, "left")], dt=0.1)
    before = factorisations.getPerfInfo()["count"]
    first = problem.solve(3)
    problem.bcs = [netms.dirichletbc(2.0, "left")]
    assert_allclose(problem.solve(t_start=7.0, t_end=7.3).u, 2 * first.u)
    assert factorisations.getPerfInfo()["count"] - before == 1
    assert PETSc.Options().getAll() == options


def test_failure_to_converge_raises(graph):
    options = {"pc_type": "none", "ksp_max_it": 3}
    bcs = [netms.dirichletbc(1.0, "left")]
    with pytest.raises(netms.ConvergenceError, match="after 3 iterations"):
        netms.SteadyProblem(graph.network(), bcs=bcs, petsc_options=options).solve()


def test_links_too_weak_for_a_factor_are_iterated_on_or_refused():
    network = chain(6).changed(conductance=[1e-19, 0.7, 0.3, 1.1, 2e-19]).network()
    bcs = [netms.dirichletbc(1.0, [0]), netms.dirichletbc(0.0, [5])]
    assert_allclose(netms.SteadyProblem(network, bcs=bcs).solve().gather()[1:5], 1 / 3, rtol=1e-10)
    with pytest.raises(netms.ConvergenceError, match="tied too weakly"):
        netms.SteadyProblem(network, bcs=bcs, petsc_options={"pc_type": "cholesky"}).solve()


def test_wrong_petsc_options_are_reported(graph):
    network, bcs = graph.network(), [netms.dirichletbc(1.0, "left")]
    with pytest.warns(netms.NetworkWarning, match="ksp_rtoll"):
        netms.SteadyProblem(network, bcs=bcs, petsc_options={"ksp_rtoll": 1e-3}).solve()
    with pytest.raises(netms.InputError, match="PETSc refused"):
        netms.SteadyProblem(network, bcs=bcs, petsc_options={"pc_type": "nonsense"}).solve()


def test_values_at_chosen_times():
    # One node that decays: backward Euler halves it at each step.
    problem = netms.TransientProblem(chain(1).network(), reaction=1.0, initial=8.0, dt=1.0)
    solution = problem.solve(3, save_at=[1.5, 0, 1])
    assert_allclose(solution.times, [0, 1, 1.5, 3])
    assert_allclose([solution.gather(t)[0] for t in solution.times], [8, 4, 3, 1])
    with pytest.raises(netms.InputError, match="t = 2 was not saved"):
        solution.at(2.0)
    with pytest.raises(netms.InputError, match="time 4, outside the run"):
        problem.solve(3, save_at=[4])


@pytest.mark.parametrize(
    ("options", "run", "message"),
    [
        ({"dt": -1.0}, {"steps": 2}, "dt must be a positive"),
        ({}, {"steps": 2}, "give two of"),
        ({"dt": 1.0}, {"steps": 0}, "steps must be"),
        ({"dt": 1.0}, {"t_end": -1.0}, "t_end must be"),
        ({"dt": 1.0, "source": [1, 2, 3, 4, 5]}, {"steps": 1}, "each of the 4 nodes"),
        ({"dt": 1.0, "source": lambda t: np.sin(t)}, {"steps": 1}, r"time is f\(x, t\)"),
        ({"dt": 1.0, "reaction": -1.0}, {"steps": 1}, "reaction is -1 at node 0"),
        ({"dt": 1.0, "initial": [0, 0, np.inf, 0]}, {"steps": 1}, "inf at node 2"),
        ({"dt": 1.0, "bcs": [netms.dirichletbc([1, 2], [0, 0])]}, {"steps": 1}, "node 0 is listed"),
        ({"dt": 1.0}, {"steps": 1, "tol": -0.1}, "tol must be a positive"),
    ],
)
def test_bad_problems(options, run, message):
    with pytest.raises(netms.InputError, match=message):
        netms.TransientProblem(chain(4).network(), **options).solve(**run)


@pytest.mark.parametrize(
    "options", [{"pc_type": "cholesky"}, {"pc_type": "jacobi", "ksp_rtol": 1e-12}]
)
def test_petsc_solves_the_coarse_system_as_lapack_does(graph, options):
    network, bcs = graph.network(), [netms.dirichletbc(1.0, "left")]
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=3)
    banded, parallel = (
        netms.TransientProblem(space, bcs=bcs, dt=10.0, petsc_options=given).solve(3).gather()
        for given in (None, options)
    )
    assert_allclose(parallel, banded, atol=1e-9)


def test_large_and_singular_coarse_system():
    # More functions than nodes, and too many to search for the dependent ones.
    graph = lattice(80, 80, spread=1)
    network, bcs = graph.network(), [netms.dirichletbc(1.0, "left")]
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 20), network, modes=28)
    problem = netms.TransientProblem(space, bcs=bcs, dt=100.0)
    assert problem.num_coarse_dofs > max(8000, network.num_nodes)
    exact = reference_solve(graph, network.nodes("left"), 1.0, dt=100.0, steps=3)
    assert relative_error(problem.solve(3).gather(), exact) < 1e-6


def test_default_solver_holds_at_a_contrast_that_stalls_multigrid():
    graph = lattice(30, 30, 30)
    strong = np.random.default_rng(0).random(len(graph.edges)) < 0.2
    network = graph.changed(conductance=np.where(strong, 1e10, 1.0)).network()
    bcs = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
    default, direct = (
        netms.SteadyProblem(network, bcs=bcs, petsc_options=options).solve()
        for options in (None, {"pc_type": "cholesky"})
    )
    assert relative_error(default.gather(), direct.gather()) < 1e-8
