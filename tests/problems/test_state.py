"""Inputs are read anew for each run, and a result depends only on what was read."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from dolfinx_netms.systems import inputs
from support import approx, chain, lattice, reference_solve, relative_error

pytestmark = pytest.mark.mpi

ACROSS = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]


@pytest.fixture(scope="module")
def space():
    network = lattice(24, 24, spread=0.5).network()
    return netms.multiscale_space(netms.create_coarse_mesh(network, 3), network, modes=3)


def bump(x):
    return np.exp(-200 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))


@pytest.mark.parametrize("form", ["function", "modulated", "array"])
@pytest.mark.filterwarnings("ignore:.*too concentrated")
def test_nothing_that_changes_later_changes_a_result(space, form):
    strength = [1.0]
    array = bump(space.network.x.T)
    source = {
        "function": lambda x, t: strength[0] * t * bump(x),
        "modulated": netms.Modulated(bump, lambda t: strength[0] * t),
        "array": array,
    }[form]
    solution, fine = (
        netms.TransientProblem(each, bcs=ACROSS, source=source, dt=0.1).solve(5)
        for each in (space, space.network)
    )
    at_once = netms.TransientProblem(space, bcs=ACROSS, source=source, dt=0.1).solve(5)
    rate = at_once.rate("right", conservative=True)
    strength.clear()
    array[:] = np.nan
    true_error = relative_error(solution.gather(), fine.gather())
    assert solution.estimate_error().relative == approx(true_error, rel=1e-6)
    assert solution.rate("right", conservative=True) == approx(rate, rel=1e-10)


@pytest.mark.filterwarnings("ignore:.*too concentrated")
def test_a_source_too_large_to_keep_must_still_be_the_same(space, monkeypatch):
    monkeypatch.setattr(inputs, "_TAPE_BYTES", 0)
    strength = [1.0]
    problem = netms.TransientProblem(space, source=lambda x, t: strength[0] * t * bump(x), dt=0.1)
    one, other = problem.solve(5), problem.solve(5)
    assert one.estimate_error().relative > 0.01
    strength[0] = 2.0
    with pytest.raises(netms.InputError, match=r"t = 0\.2 is no longer what it was"):
        other.estimate_error()


@pytest.mark.parametrize("reduced", [False, True])
def test_a_solution_keeps_no_solver(space, reduced):
    problem = netms.TransientProblem(
        space if reduced else space.network, bcs=ACROSS, dt=0.1, update=lambda t: None
    )
    solution = problem.solve(3)
    solver = weakref.ref(problem._workspace.last_solver)
    del problem
    gc.collect()
    assert solver() is None
    assert solution.rate("left", conservative=True) > 0


def test_constants_functions_and_arrays_are_read_at_each_solve():
    graph = lattice(8, 8, spread=1)
    network = graph.network()
    square = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    inlet = fem.Constant(square, 0.0)
    reaction = fem.Function(fem.functionspace(square, ("P", 1)))
    source = np.zeros(64)
    bcs = [netms.dirichletbc(inlet, "left")]
    problem = netms.SteadyProblem(network, bcs=bcs, source=source, reaction=reaction)
    for value in (1.0, 3.0):
        inlet.value = value
        reaction.interpolate(lambda x, value=value: value * x[0])
        source[:] = value**2
        exact = reference_solve(
            graph, range(8), value, source=source, reaction=value * graph.x[:, 0]
        )
        assert_allclose(problem.solve().gather(), exact, rtol=1e-11)


def test_all_inputs_are_read_after_each_update():
    def update(t):
        problem.source = t
        problem.reaction = 1.0 if t < 2.5 else 3.0
        problem.bcs = [netms.dirichletbc(7.0, [1])] if t == 2 else []

    pair = chain(2).changed(conductance=[0.0]).network()
    problem = netms.TransientProblem(pair, dt=1.0, update=update)
    # u ← (u + t) / (1 + r), but for the second node, which is set to 7 at t = 2.
    assert_allclose(problem.solve(3).gather(), [(1.25 + 3) / 4, (7 + 3) / 4])


@pytest.mark.parametrize("method", ["steady", "transient", "integrate", "multiscale"])
def test_a_drop_on_top_of_the_atmosphere_keeps_its_digits(method):
    network = chain(6).changed(conductance=np.array([1, 1, 1e-12, 1, 1]) * 1e-12).network()

    def rates(ambient):
        bcs = [netms.dirichletbc(ambient + 1, [0]), netms.dirichletbc(ambient, [5])]
        record = {"out": netms.Rate([5]), "mean": netms.Average([0])}
        space = network
        if method == "multiscale":
            space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=3)
        if method in ("steady", "multiscale"):
            solution = netms.SteadyProblem(space, bcs=bcs).solve(record=record)
        else:
            problem = netms.TransientProblem(space, bcs=bcs, initial=ambient, dt=1e14)
            run = problem.solve if method == "transient" else problem.integrate
            solution = run(t_end=1e15, record=record)
        assert solution.gather()[0] == solution.records["mean"][-1] == ambient + 1
        return solution.rate([5]), solution.records["out"][-1]

    assert_allclose(rates(101_325.0), rates(0.0), rtol=1e-12)
    assert_allclose(rates(101_325.0), -1e-24, rtol=1e-4)


@pytest.mark.parametrize("reduced", [False, True])
def test_inflows_balance_all_storage_and_uptake(space, reduced):
    network = space.network
    bcs = [netms.dirichletbc(lambda x, t: t, "left")]
    problem = netms.TransientProblem(
        space if reduced else network, bcs=bcs, source=0.01, reaction=0.2, dt=0.5
    )
    solution = problem.solve(4, save_at=[1.5])
    stored = network.gather(network.capacity) @ (solution.gather() - solution.gather(1.5)) / 0.5
    needed = stored + 0.2 * solution.gather().sum() - 0.01 * network.num_nodes
    assert solution.inflow("left") == approx(needed, rel=1e-10)
    assert solution.rate("left") < 0.9 * needed
