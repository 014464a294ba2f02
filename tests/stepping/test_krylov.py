"""Backward Euler's results from a few solves, against the steps themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from petsc4py import PETSc

import dolfinx_netms as netms
from support import lattice, reference_solve, relative_error

pytestmark = [pytest.mark.mpi, pytest.mark.many_messages]

STEPS = 60
DT = 2.0
RECORD = {"in": netms.Rate("left"), "far": netms.Average("right")}


def pulse(t):
    return np.sin(t / 9)


def make_graph(seed):
    """With minor clusters, and nodes that store nothing."""
    graph = lattice(13, 13, 13, spread=1.5, keep=0.6, seed=seed)
    connected = np.bincount(graph.edges.ravel(), minlength=len(graph.x)) > 2
    return graph.changed(
        capacity=graph.capacity * ~(connected & (np.arange(len(graph.x)) % 5 == 0))
    )


@pytest.fixture(scope="module")
def graph():
    return make_graph(0)


def stepwise(field):
    """The same field as a general function of time, which only plain steps can follow."""
    if isinstance(field, netms.Modulated):
        return lambda x, t: field.pattern(x) * field.amplitude(t)
    return lambda x, t: field(x)


LOADS = {
    "inlet": (lambda x: 1 + x[1], lambda x: 0 * x[0], 0.0),
    "well": (lambda x: 0 * x[0], lambda x: 1.0 * (np.abs(x - 0.5).max(axis=0) < 0.1), 0.0),
    "decay": (lambda x: 0 * x[0], lambda x: 0 * x[0], lambda x: x[2]),
    "all": (netms.Modulated(lambda x: x[1], pulse), lambda x: 0.01 * x[0], lambda x: x[2]),
}


def pose(space, kind, how=lambda field: field, **options):
    value, source, initial = LOADS[kind]
    bcs = [netms.dirichletbc(how(value), "left")]
    return netms.TransientProblem(
        space, bcs=bcs, source=how(source), initial=initial, dt=DT, **options
    )


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("kind", LOADS)
def test_fine_values_and_records_meet_the_tolerance(graph, large, kind, tol):
    network = graph.network()
    wanted = {"save_at": [13.0], "record": RECORD}
    exact = pose(network, kind, stepwise, petsc_options={"pc_type": "cholesky"}).solve(
        STEPS, **wanted
    )
    solution = pose(network, kind).solve(STEPS, tol=tol, **wanted)
    for time in exact.times:
        assert relative_error(solution.gather(time), exact.gather(time)) < tol
    scale = np.abs(exact.gather()).max()
    for name, values in exact.records.items():
        allowed = tol * max(np.abs(values).max(), 1e-3 * scale)
        assert_allclose(solution.records[name], values, rtol=0, atol=allowed)


def test_the_default_gives_ten_digits_and_a_tolerance_saves_work(graph, large):
    network = graph.network()
    left = network.nodes("left")
    exact = reference_solve(graph, left, 1 + graph.x[left, 1], dt=DT, steps=STEPS)
    default, loose = (pose(network, "inlet").solve(STEPS, tol=tol) for tol in (None, 1e-3))
    plain = pose(network, "inlet", stepwise).solve(STEPS, tol=1e-3)
    assert relative_error(default.gather(), exact) < 1e-10
    assert relative_error(plain.gather(), exact) < 1e-3
    assert 4 * loose.iterations < default.iterations
    assert loose.iterations < plain.iterations


@pytest.mark.parametrize("seed", [0, 4])
def test_a_block_of_nearly_dependent_loads_shares_its_solves(large, seed):
    graph = make_graph(seed)
    loads = [
        netms.Load(bcs=[netms.dirichletbc(lambda x, k=k: x[1] ** k, "left")]) for k in range(18)
    ]
    problem = netms.TransientProblem(graph.network(), dt=DT)
    left = problem.network.nodes("left")
    solutions = problem.solve_many([*loads, loads[3]], STEPS, tol=1e-5)
    for power in (0, 17, 3):
        exact = reference_solve(graph, left, graph.x[left, 1] ** power, dt=DT, steps=STEPS)
        assert relative_error(solutions[power].gather(), exact) < 1e-5
    assert relative_error(solutions[-1].gather(), exact) < 1e-5
    assert solutions[0].iterations < 3


@pytest.mark.parametrize("kind", LOADS)
@pytest.mark.filterwarnings("ignore:.*too concentrated")
def test_a_long_coarse_run_takes_few_solves(graph, kind):
    network = graph.network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=4)
    PETSc.Log.begin()
    solves = PETSc.Log.Event("KSPSolve", klass=PETSc.Log.Class("Krylov Solver"))
    counts = [solves.getPerfInfo()["count"]]
    results = []
    for how in (lambda field: field, stepwise):
        problem = pose(space, kind, how, petsc_options={"pc_type": "cholesky"})
        results.append(problem.solve(650, t_end=200.0, record=RECORD))
        counts.append(solves.getPerfInfo()["count"])
    quick, exact = results
    assert relative_error(quick.gather(), exact.gather()) < 1e-9
    assert_allclose(
        quick.records["in"], exact.records["in"], atol=1e-8 * np.ptp(exact.records["in"])
    )
    assert counts[1] - counts[0] < 0.3 * (counts[2] - counts[1])


def test_a_solution_that_decays_to_nothing_keeps_its_digits(large):
    graph = lattice(9, 9, 9, spread=0.5)
    problem = netms.TransientProblem(graph.network(), reaction=0.5, initial=lambda x: x[0], dt=1.0)
    exact = reference_solve(graph, [], 0.0, reaction=0.5, dt=1.0, steps=100, u0=graph.x[:, 0])
    assert exact.max() < 1e-14
    assert relative_error(problem.solve(100, tol=1e-4).gather(), exact) < 1e-4
