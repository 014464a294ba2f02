"""What users of DOLFINx and PETSc write either works, or is refused by name."""

import re

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from coupling.continua import WORLD, Darcy, box, integral
from dolfinx_netms import coupling
from support import approx, chain, lattice, relative_error

pytestmark = pytest.mark.mpi

INLET = netms.dirichletbc(1.0, "left")
ACROSS = [INLET, netms.dirichletbc(0.0, "right")]
SWELLING = netms.NonlinearConductance(lambda first, second: 1 + (first + second) / 2)
STRICT = {"snes_error_if_not_converged": True, "ksp_error_if_not_converged": True}


def swollen_chain(options):
    problem = netms.SteadyProblem(
        chain(9).network(), bcs=ACROSS, conductance=SWELLING, petsc_options=options
    )
    # With that factor, u + u²/2 is linear along the chain.
    assert_allclose(problem.solve().gather(), np.sqrt(4 - 3 * np.arange(9) / 8) - 1, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "newtontr"},
        {"snes_type": "newtontrdc"},
        {"snes_type": "ksponly"},
        {"snes_type": "qn"},
        {"snes_linesearch_type": "none", "snes_atol": 1e3, **STRICT},
        {"snes_lag_jacobian": 2},
        {"snes_mf_operator": None},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", **STRICT},
    ],
    ids=str,
)
def test_options_for_snes(options):
    swollen_chain(options)


@pytest.mark.parametrize("option", ["snes_fd", "snes_mf", "snes_fd_color", "snes_type=fas"])
def test_options_that_cannot_work_are_named(option):
    name, _, value = option.partition("=")
    with pytest.raises(netms.InputError, match=f"{option} is not supported"):
        swollen_chain({name: value or None})


@pytest.mark.parametrize("options", [{"snes_max_it": 1}, {"pc_type": "none", "ksp_max_it": 1}])
def test_failures_stay_ours_and_their_advice_works(options):
    with pytest.raises(netms.ConvergenceError) as caught:
        swollen_chain(options | STRICT)
    for advised in re.findall(r"pc_type=(\w+)", str(caught.value)):
        swollen_chain({"pc_type": advised})


@pytest.mark.parametrize("split", [False, True])
def test_residuals_on_a_mixed_function_space(split):
    rod = box([0], [2], [4])
    spaces = [fem.functionspace(rod, ("P", degree)) for degree in (1, 2)]
    p, c = map(fem.Function, spaces)
    v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    F = ((1 + p**2) * p.dx(0) * v.dx(0) + (p - c) * v + (2 * c - p) * w) * ufl.dx
    sides = (ufl.extract_blocks(F) if split else F, [p, c], chain(3).network())
    solution = coupling.NonlinearSteadyProblem(
        *sides, coupling.Exchange(0.01), part=spaces[0], bcs=[INLET]
    ).solve()
    # Since c = p / 2, the rod takes up half of p.
    assert solution.transfer() == approx(integral(p / 2 * ufl.dx), rel=1e-9)
    assert solution.transfer() > 0.02


@pytest.mark.parametrize("kind", ["point", "wall", "interface"])
def test_a_basis_that_does_not_add_up_to_one(kind):
    soil = Darcy(box([0, 0], [1, 1], [3, 3]))
    legendre = basix.LagrangeVariant.legendre
    V = fem.functionspace(soil.mesh, basix.ufl.element("DG", "triangle", 1, legendre))
    mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    link = {
        "point": coupling.Exchange(0.1),
        "wall": coupling.Exchange(0.1, radius=0.02),
        "interface": coupling.Interface("right", soil.facets(0, 1)),
    }[kind]
    network = lattice(4, 4).network()
    problem = coupling.CoupledTransientProblem(
        1e-30 * mass, None, network, link, mass=mass, initial=3.0, initial_p=3.0, dt=1.0
    )
    solution = problem.solve(1)
    assert_allclose(solution.on_network.gather(), 3, rtol=1e-10)
    assert integral(solution.p * ufl.dx) == approx(3, rel=1e-10)
    with pytest.raises(netms.InputError, match="add up to 1"):
        coupling.average(V, network, solution.u)


@pytest.mark.parametrize("error", [FileNotFoundError, SystemExit])
@pytest.mark.parametrize("place", ["update", "source", "law", "derivative", "rate", "initial"])
@pytest.mark.parametrize("method", ["solve", "integrate"])
def test_an_error_on_one_rank_reaches_all(method, place, error):
    def fail(*_):
        if WORLD.rank == WORLD.size - 1:
            raise error("mine")
        return 0.0

    given = {
        "update": {"update": fail},
        "source": {"source": netms.Modulated(1.0, fail)},
        "law": {"reaction": netms.NonlinearReaction(fail), "petsc_options": {"snes_max_it": 9}},
        "derivative": {"reaction": netms.NonlinearReaction(np.sinh, fail)},
        "rate": {"demands": [netms.Demand("right", fail)]},
        "initial": {"initial": fail},
    }[place]
    problem = netms.TransientProblem(chain(9).network(), bcs=[INLET], dt=1.0, **given)
    with pytest.raises(error, match="mine"):
        getattr(problem, method)(t_end=2.0)


def test_initial_p_overrides_only_the_solution_that_it_came_with():
    rod = Darcy(box([0], [2], [4]))

    def pose(**given):
        sides = (rod.a, None, chain(3).network(), coupling.Exchange(1.0))
        return coupling.CoupledTransientProblem(*sides, mass=rod.mass, dt=0.1, **given)

    def total(solution):
        return solution.on_network.gather().sum() + integral(solution.p * ufl.dx)

    problem = pose(initial=1.0, initial_p=0.0)
    problem.initial = first = problem.solve(2)
    assert total(problem.solve(2)) == approx(3)
    emptied = first.on_network.gather().sum()
    problem.initial_p = 0.0
    assert [total(problem.solve(2)) for _ in range(2)] == approx([emptied] * 2)
    assert total(pose(initial=first, initial_p=0.0).solve(2)) == approx(emptied)


def test_a_nonlinear_estimate_knows_when_the_functions_have_changed():
    network = lattice(8, 7, spread=1.0).network()
    space = netms.multiscale_space(netms.create_coarse_mesh(network, 1), network, modes=2)
    strength = {"most": 1.0}

    def update(t):
        strength["now"] = strength["most"] * (t < 4)

    law = netms.NonlinearReaction(lambda u: strength["now"] * u**2)
    fine, one, other = (
        netms.TransientProblem(model, bcs=[INLET], reaction=law, dt=3.0, update=update).solve(2)
        for model in (network, space, space)
    )
    assert one.estimate_error().relative == approx(relative_error(one.gather(), fine.gather()))
    strength["most"] = 2.0
    with pytest.raises(netms.InputError, match="have changed since"):
        other.estimate_error()


def test_a_large_nonlinear_run_keeps_its_jacobian_and_meets_a_tolerance(large):
    calls = []

    def slope(u):
        calls.append(1)
        return 0.002 / (0.2 + np.abs(u)) ** 2

    law = netms.NonlinearReaction(lambda u: 0.01 * u / (0.2 + np.abs(u)), slope)
    network = lattice(9, 9, 9, spread=1.0).network()
    problem = netms.TransientProblem(network, bcs=[INLET], reaction=law, dt=0.5)
    exact = problem.solve(30)
    assert len(calls) < 12
    rough = problem.solve(30, tol=1e-3)
    error = relative_error(rough.gather(), exact.gather())
    assert 1e-9 < error < 1e-3
    assert rough.iterations < 0.6 * exact.iterations
    assert rough.estimate_error().relative == approx(error, rel=0.5)


@pytest.mark.parametrize("terms", ["plain", "flow", "uptake"])
@pytest.mark.parametrize("wall", [0.01, 100.0])
@pytest.mark.filterwarnings("ignore:some edges are longer")
def test_a_closed_tissue_as_one_graph(large, terms, wall):
    graph = lattice(9, 9, 9, spread=1.0)
    network = graph.changed(x=0.03 + 0.9 * graph.x).network()
    tissue = Darcy(box([0, 0, 0], [1, 1, 1], [6, 6, 6]), k=6)
    given = {
        "plain": {},
        "flow": {"flow": 3 * np.ptp(graph.x[graph.edges, 0], axis=1)},
        "uptake": {"reaction": netms.NonlinearReaction(lambda u: 0.01 * u**3)},
    }[terms]
    sides = (tissue.a, None, network, coupling.Exchange(wall, radius=0.03))
    ours, direct = (
        coupling.CoupledSteadyProblem(*sides, bcs=ACROSS, petsc_options=options, **given)
        for options in (None, {"pc_type": "lu"})
    )
    found, exact = (each.solve().on_network.gather() for each in (ours, direct))
    assert_allclose(found, exact, atol=1e-8)
    assert ours._workspace.last_solver.rtol
    assert ours._workspace.last_solver.iterations < 400


@pytest.mark.parametrize("stores", ["linearly", "nonlinearly"])
def test_integrate_follows_a_storage_that_update_changes(stores):
    """s(t) dθ(p)/dt = 1, with s = 1 + t."""
    rod = Darcy(box([0], [2], [2]), f=1.0)
    p = fem.Function(rod.V)

    def update(t):
        rod.s.value = 1 + t

    sides = (chain(3).network(), coupling.Exchange(0.0))
    given = {"initial_p": 0.0, "update": update}
    if stores == "linearly":
        problem = coupling.CoupledTransientProblem(rod.a, rod.L, *sides, mass=rod.mass, **given)
    else:
        storage = rod.s * (p + p**2) * ufl.TestFunction(rod.V) * ufl.dx
        F = ufl.action(rod.a, p) - rod.L
        problem = coupling.NonlinearTransientProblem(F, p, *sides, storage=storage, **given)
    mean = integral(problem.integrate(1.0, rtol=1e-6).p * ufl.dx) / 2
    assert mean + (stores == "nonlinearly") * mean**2 == approx(np.log(2), rel=3e-6)


def test_integrate_follows_a_demand_to_its_bound():
    tank = netms.Network([0, 1], [[0, 1]], 1.0, [0.0, 1.0])
    well = netms.Demand("left", 1.0, minimum=-2.0)
    solution = netms.TransientProblem(tank, demands=[well]).integrate(2.0, rtol=1e-5)
    # The tank falls to −1 by t = 1, and then relaxes towards the bound.
    assert_allclose(solution.gather(), [-2, np.exp(-1) - 2], atol=1e-4)
    assert solution.inflow("left") == approx(-np.exp(-1), rel=1e-3)
