"""Snapshot spaces, against fine runs with parameters that they have not seen."""

import weakref
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling
from nonlinear_studies import (
    CORNERS,
    DURATION,
    GRAPH,
    NODES,
    STEPS,
    Counting,
    Oxygen,
    error,
    filling,
    function_error,
    saturating,
    sheet,
    uptake,
)
from support import approx, lattice, relative_error

pytestmark = pytest.mark.mpi
LEFT_ITS_SPACE = "left what its snapshot space knows"


@cache
def training(peclet=0.0):
    return [
        filling(sheet(), uptake(*point), flow=flow(peclet)).solve(STEPS, save_at="steps")
        for point in CORNERS
    ]


@cache
def flow(peclet):
    across = [netms.dirichletbc(peclet, "left"), netms.dirichletbc(0.0, "right")]
    return netms.SteadyProblem(sheet(), bcs=across).solve() if peclet else None


@cache
def trained(peclet=0.0):
    return netms.snapshot_space(training(peclet))


@pytest.mark.parametrize("peclet", [0.0, 3.0])
def test_unseen_uptake(peclet):
    record = {"in": netms.Rate("left")}
    law = Counting(saturating)
    space = trained(peclet)
    fine = filling(sheet(), uptake(), flow=flow(peclet)).solve(STEPS, record=record)
    reduced = filling(space, uptake(function=law), flow=flow(peclet)).solve(STEPS, record=record)
    assert law.passes(sheet().x) <= 2
    assert space.num_functions < 40
    assert error(reduced, fine) < 2e-3
    assert reduced.records["in"] == approx(fine.records["in"], rel=0.01)
    assert 0.3 < reduced.indicator / error(reduced, fine) < 10
    assert reduced.estimate_error().relative == approx(error(reduced, fine), rel=0.05)
    assert reduced.inflow("left") == approx(fine.inflow("left"), rel=0.01)
    assert fine.indicator is None


def test_its_own_states_come_back_to_the_tolerance():
    space = netms.snapshot_space(training()[:1], tol=1e-7)
    most = CORNERS[0][0] / DURATION * sheet().capacity
    reaction = netms.NonlinearReaction(lambda u: saturating(u, most, CORNERS[0][1]))
    assert error(filling(space, reaction).solve(STEPS), training()[0]) < 1e-6


SPOT = np.linalg.norm(GRAPH.x - [0.2, 0.5], axis=1) < 0.012
ELSEWHERE = {
    "law": {"reaction": uptake(function=lambda u, most, half: 1e3 * most * u**6)},
    "spot": {"reaction": uptake(2 + 4e3 * SPOT)},
    "range": {"reaction": uptake(300.0)},
    "inlet": {"reaction": uptake(), "inlet": "top"},
    "pattern": {"reaction": uptake(), "value": lambda x: 2 * x[1]},
    "source": {"reaction": uptake(), "source": 0.2 * SPOT},
    "initial": {"reaction": uptake(), "initial": lambda x: x[1] ** 2},
    "flow": {"reaction": uptake()},
    "closure": {"reaction": netms.NonlinearReaction(lambda u: 0.3 * sheet().capacity * u)},
}


def flow_to_a_well():
    corner = [netms.dirichletbc(60.0, "left"), netms.dirichletbc(0.0, [NODES // 3])]
    return netms.SteadyProblem(sheet(), bcs=corner).solve()


@pytest.mark.parametrize("name", ELSEWHERE)
def test_a_run_outside_warns(name):
    terms = ELSEWHERE[name] | ({"flow": flow_to_a_well()} if name == "flow" else {})
    with pytest.warns(netms.NetworkWarning, match=LEFT_ITS_SPACE):
        reduced = filling(trained(), **terms).solve(STEPS)
    true = error(reduced, filling(sheet(), **terms).solve(STEPS))
    assert true > 5e-3
    assert reduced.indicator > 0.3 * min(true, 0.5)


def test_a_pulse_that_is_over_warns_if_it_was_recorded():
    pulse = netms.Modulated(1.0 * SPOT, lambda t: 0.5 * (t < DURATION / 10))
    problem = filling(trained(), uptake(), source=pulse)
    with pytest.warns(netms.NetworkWarning, match=LEFT_ITS_SPACE):
        problem.solve(STEPS, record={"there": netms.Average(SPOT)}, save_at=[])


def test_a_loop_with_a_tolerance_trains_itself():
    def solve(model, rate, **options):
        bcs = [netms.dirichletbc(1.0, "left")]
        problem = netms.SteadyProblem(model, bcs=bcs, reaction=uptake(rate))
        return problem.solve(record={"in": netms.Rate("left")}, **options)

    space = netms.snapshot_space([solve(sheet(), 1.0)])
    were_fine = []
    for rate in 10 ** np.random.default_rng(0).uniform(-0.5, 1, 24):
        found, exact = solve(space, rate, tol=2e-3), solve(sheet(), rate)
        assert error(found, exact) < 2e-3
        assert found.records["in"] == approx(exact.records["in"], rel=2e-3)
        were_fine.append(found.space is None)
    assert space.num_runs == 1 + sum(were_fine)
    assert were_fine[0]
    assert sum(were_fine) <= 8
    assert sum(were_fine[12:]) <= 2


def test_a_transient_run_learns_another_inlet():
    space = netms.snapshot_space(training()[:2])
    problem = filling(space, uptake(), inlet="top")
    exact = filling(sheet(), uptake(), inlet="top").solve(STEPS)
    first, second = (problem.solve(STEPS, tol=5e-3) for _ in range(2))
    assert (first.space, second.space) == (None, space)
    assert error(first, exact) < 5e-3
    assert error(second, exact) < 5e-3


def test_building_lets_go_of_each_solution():
    alive = []

    def runs():
        for point in CORNERS[:3]:
            assert not any(each() is not None for each in alive)
            solutions = [filling(sheet(), uptake(*point)).solve(5, save_at="steps")]
            alive.append(weakref.ref(solutions[0]._history.values.base))
            yield solutions.pop()

    assert netms.snapshot_space(runs()).num_runs == 3
    assert not any(each() is not None for each in alive)


def test_hats_serve_an_unseen_pattern_better():
    def wavy(k):
        return lambda x: 1 + np.sin(k * x[1])

    runs = [filling(sheet(), uptake(), wavy(k)).solve(STEPS, save_at="steps") for k in (0, 4)]
    exact = filling(sheet(), uptake(), wavy(6)).solve(STEPS)
    plain, with_hats = (
        netms.snapshot_space(runs, mesh=each)
        for each in (None, netms.create_coarse_mesh(sheet(), 6))
    )
    with pytest.warns(netms.NetworkWarning, match=LEFT_ITS_SPACE):
        assert error(filling(plain, uptake(), wavy(6)).solve(STEPS), exact) > 0.05
    assert error(filling(with_hats, uptake(), wavy(6)).solve(STEPS), exact) < 0.01


def test_a_linear_run_on_a_high_level_with_floating_clusters():
    network = lattice(30, 30, spread=1.0, keep=0.7).network()

    def problem(model, drop, period):
        wave = netms.dirichletbc(lambda x, t: 1e5 + drop * np.sin(t / period) + 0 * x[0], "left")
        return netms.TransientProblem(model, bcs=[wave], initial=1e5, dt=10.0)

    space = netms.snapshot_space(
        problem(network, 1.0, p).solve(30, save_at="steps") for p in (40, 90)
    )
    reduced, fine = (problem(each, 3.0, 60).solve(30).gather() - 1e5 for each in (space, network))
    assert network.num_clusters > 1
    assert relative_error(reduced, fine) < 1e-3


def test_an_error_on_a_high_level_warns():
    def solve(model, rate, source=0.0):
        bcs = [netms.dirichletbc(1e5 + 1, "left"), netms.dirichletbc(1e5, "right")]
        reaction = netms.NonlinearReaction(lambda u: rate * (u - 1e5) ** 2)
        return netms.SteadyProblem(model, bcs=bcs, reaction=reaction, source=source).solve()

    space = netms.snapshot_space(solve(sheet(), rate) for rate in (5e-4, 1e-3, 2e-3))
    reduced, fine = (solve(each, 1.5e-3).gather() - 1e5 for each in (space, sheet()))
    assert relative_error(reduced, fine) < 1e-3
    with pytest.warns(netms.NetworkWarning, match=LEFT_ITS_SPACE):
        solve(space, 1e-3, 0.3 * SPOT)


def test_many_loads_and_adaptive_steps():
    loads = [netms.Load(bcs=[netms.dirichletbc(value, "left")]) for value in (0.8, 1.1)]
    reduced, fine = (
        filling(each, uptake()).solve_many(loads, STEPS) for each in (trained(), sheet())
    )
    assert max(map(error, reduced, fine)) < 5e-3
    found, exact = (
        filling(m, uptake()).integrate(DURATION, rtol=1e-3) for m in (trained(), sheet())
    )
    assert error(found, exact) < 5e-3
    assert found.indicator < 1e-2
    with pytest.warns(netms.NetworkWarning, match=LEFT_ITS_SPACE):
        filling(trained(), uptake(300.0)).integrate(DURATION, rtol=1e-3)


def test_a_run_goes_on_from_its_checkpoint(shared_tmp_path):
    files = {"checkpoint": netms.Checkpoint(shared_tmp_path / "run", every=4)}
    problem = filling(trained(), uptake())
    problem.solve(8, **files)
    resumed = problem.solve(STEPS, **files)
    assert error(resumed, problem.solve(STEPS)) < 1e-4
    assert resumed.indicator < 1e-2


def test_an_error_before_a_checkpoint_is_not_forgotten(shared_tmp_path):
    pulse = netms.Modulated(1.0 * SPOT, lambda t: 0.5 * (t < DURATION / 10))
    problem = filling(trained(), uptake(), source=pulse)
    checkpoint = netms.Checkpoint(shared_tmp_path / "run", every=4)
    for steps in (12, STEPS, STEPS):
        with pytest.warns(netms.NetworkWarning, match=LEFT_ITS_SPACE):
            problem.solve(steps, record={"there": netms.Average(SPOT)}, checkpoint=checkpoint)


def test_a_demand_switches_on_the_space():
    network = lattice(12, 12, spread=0.5).network()

    def problem(model, rate):
        well = netms.Demand([70, 71], rate, minimum=-1.0)
        return netms.SteadyProblem(model, bcs=[netms.dirichletbc(0.0, "left")], demands=[well])

    space = netms.snapshot_space(problem(network, 0.3).solve())
    for rate in (0.1, 50.0):
        assert error(problem(space, rate).solve(), problem(network, rate).solve()) < 1e-8


@pytest.mark.parametrize(
    ("cell_type", "cells", "degree"), [("triangle", 64, 1), ("quadrilateral", 80, 2)]
)
def test_vessels_in_tissue(cell_type, cells, degree):
    oxygen = Oxygen(cells, cell_type, degree)
    corners = [(inflow, most) for inflow in (0.6, 1.0) for most in (0.4, 0.8)]
    space = netms.snapshot_space(oxygen.problem(sheet(), *each).solve() for each in corners)
    fine = oxygen.problem(sheet(), 0.7, 0.55).solve()
    oxygen.wall.sizes.clear()
    reduced = oxygen.problem(space, 0.7, 0.55).solve()
    assert np.median(oxygen.wall.sizes) < len(sheet().x) / 3
    errors = error(reduced.on_network, fine.on_network), function_error(reduced.p, fine.p)
    assert max(errors) < 5e-3
    assert reduced.transfer() == approx(fine.transfer(), rel=0.01)
    assert reduced.estimate_error().continuum == approx(errors[1], rel=0.05)
    assert reduced.space is space
    with pytest.warns(netms.NetworkWarning, match=LEFT_ITS_SPACE):
        oxygen.problem(space, 0.7, 6.0).solve()


def test_an_interface_keeps_its_tie():
    network = lattice(10, 10, spread=0.5).network()
    beside = mesh.create_rectangle(MPI.COMM_WORLD, [[1, 0], [2, 1]], [8, 8])
    V = fem.functionspace(beside, ("Lagrange", 1))
    p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    loss = fem.Constant(beside, 1.0)
    a = (ufl.inner(ufl.grad(p), ufl.grad(v)) + loss * p * v) * ufl.dx
    face = mesh.locate_entities_boundary(beside, 1, lambda x: np.isclose(x[0], 1))
    interface = coupling.Interface("right", face)
    problem = coupling.CoupledSteadyProblem(
        a, None, network, interface, bcs=[netms.dirichletbc(1.0, "left")]
    )

    def solve(value):
        loss.value = value
        return problem.solve()

    fine = solve(2.0)
    problem.space = netms.snapshot_space(map(solve, (0.5, 1.5, 5.0)))
    reduced = solve(2.0)
    assert function_error(reduced.p, fine.p) < 1e-4
    assert reduced.transfer() == approx(fine.transfer(), rel=1e-3)


def test_forms_with_several_fields():
    domain = netms.Domain(sheet())
    tissue = mesh.create_unit_square(MPI.COMM_WORLD, 20, 20)
    element = basix.ufl.element("Lagrange", "triangle", 1)
    p = fem.Function(fem.functionspace(tissue, element), name="p")
    a, b, d = domain.function("a"), domain.function("b"), domain.difference
    wall = domain.trace(p)
    va, vb, q, wall_q = (ufl.TestFunction(f.function_space) for f in (a, b, p, wall))
    w, c = domain.on_edges(GRAPH.conductance), domain.on_nodes(GRAPH.capacity)
    rate = fem.Constant(domain.mesh, 1.0)
    made = rate / DURATION * c * a * (1e3 - b) / 1e3
    leak = 1e-4 * c * (b / 1e3 - wall) * (1 + wall)
    F = [
        w * d(a) * d(va) * domain.edges + made * va * domain.nodes,
        w * d(b) * d(vb) * domain.edges + 1e3 * (leak - made) * vb * domain.nodes,
        (0.2 * ufl.inner(ufl.grad(p), ufl.grad(q)) + p**2 * q) * ufl.dx - 0 * q * ufl.dx(tissue),
        -leak * wall_q * domain.nodes,
    ]
    storage = [c * a * va * domain.nodes, c * b * vb * domain.nodes, 300 * p * q * ufl.dx]
    bcs = [domain.dirichletbc(1.0, "left", a)]
    problem = netms.FormProblem(F, [a, b, p], bcs=bcs, storage=storage, dt=DURATION / 10)

    def solve(value):
        rate.value = value
        for each in (a, b, p):
            each.x.array[:] = 0.0
        return problem.solve(10, save_at="steps")

    fine = solve(2.0)
    problem.space = space = netms.snapshot_space(map(solve, (1.0, 4.0)))
    reduced = solve(2.0)
    assert space._workspace._space.quadratures
    for each in (a, b):
        assert relative_error(reduced.gather(each), fine.gather(each)) < 5e-3
    assert function_error(p, fine.function(p)) < 5e-3
    assert reduced.indicator < 1e-2


def test_a_truss_on_a_domain_of_the_space():
    grid = np.arange(45**2).reshape(45, 45)
    graph = lattice(45, 45)
    edges = np.vstack(
        [graph.edges, np.column_stack([grid[:-1, :-1].ravel(), grid[1:, 1:].ravel()])]
    )
    network = netms.Network(graph.x, edges, 1.0, 1.0)

    def solve(model, weight):
        domain = netms.Domain(model)
        u, d = domain.function("u", shape=(2,)), domain.difference
        v = ufl.TestFunction(u.function_space)
        rest = domain.on_edges(graph.x[edges[:, 1]] - graph.x[edges[:, 0]])
        length, stretched = (ufl.sqrt(ufl.inner(bar, bar)) for bar in (rest, rest + d(u)))
        F = (1 / length - 1 / stretched) * ufl.inner(rest + d(u), d(v)) * domain.edges
        F += fem.Constant(domain.mesh, 2e-4 * weight) * v[1] * domain.nodes
        return netms.FormProblem(F, u, bcs=[domain.dirichletbc(np.zeros(2), "left", u)]).solve()

    space = netms.snapshot_space(solve(network, weight) for weight in (0.5, 1.5, 4.0))
    reduced = solve(space, 2.5)
    assert reduced.space is space
    assert error(reduced, solve(network, 2.5)) < 2e-3


def test_a_closed_system_keeps_its_mass():
    def solve(model, swelling):
        law = netms.NonlinearConductance(lambda a, b: 1 + swelling * (a + b) ** 2)
        problem = netms.TransientProblem(
            model, initial=1.0 * (GRAPH.x[:, 0] < 0.3), conductance=law, dt=60.0
        )
        return problem.solve(8, save_at="steps")

    reduced = solve(netms.snapshot_space(solve(sheet(), each) for each in (0, 1, 3)), 2)
    assert error(reduced, solve(sheet(), 2)) < 1e-3
    assert GRAPH.capacity @ reduced.gather() == approx(
        GRAPH.capacity[GRAPH.x[:, 0] < 0.3].sum(), rel=1e-12
    )


def test_a_multiplier_moves_with_its_field():
    network = lattice(6, 6).network()
    square = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    flux, p = (fem.Function(fem.functionspace(square, e)) for e in (("RT", 1), ("DG", 0)))
    tau, v = (ufl.TestFunction(f.function_space) for f in (flux, p))
    drag = fem.Constant(square, 1.0)
    resistance = 1 + drag * ufl.SpatialCoordinate(square)[0]
    F = [
        (resistance * ufl.inner(flux, tau) - p * ufl.div(tau)) * ufl.dx,
        ufl.div(flux) * v * ufl.dx,
    ]
    problem = coupling.NonlinearSteadyProblem(
        F,
        [flux, p],
        network,
        coupling.Exchange(0.3),
        part=p.function_space,
        bcs=[netms.dirichletbc(1.0, "left")],
    )

    def solve(value):
        drag.value = value
        return problem.solve()

    fine = solve(2.0)
    problem.space = netms.snapshot_space(map(solve, (0.5, 1.5, 3.0, 5.0)))
    assert max(map(function_error, solve(2.0).p, fine.p)) < 1e-3


def test_bad_input():
    steady = netms.SteadyProblem(sheet(), bcs=[netms.dirichletbc(1.0, "left")])
    other = netms.SteadyProblem(lattice(5, 5).network(), bcs=[netms.dirichletbc(1.0, "left")])
    for solutions, options, message in [
        ([], {}, "at least one solution"),
        ([steady], {}, "solution 0 must be the result of a solve, not SteadyProblem"),
        ([steady.solve(), other.solve()], {}, "solution 1 is on a network with other nodes"),
        ([filling(sheet(), 0.0).solve(2, save_at=[])], {}, "solution 0 has saved no state"),
        (training(), {"tol": 2.0}, "must be below 1"),
        (training(), {"mesh": 3}, "mesh must be a DOLFINx mesh"),
    ]:
        with pytest.raises(netms.InputError, match=message):
            netms.snapshot_space(solutions, **options)
    with pytest.warns(netms.NetworkWarning, match="only 1 of its 21 states"):
        netms.snapshot_space([filling(sheet(), 0.0).solve(STEPS)])
    with pytest.raises(netms.InputError, match=r"unknowns of \[5625, 25\] values, but .* \[5625\]"):
        Oxygen(4).problem(trained(), 1.0, 1.0).solve()
    with pytest.raises(netms.InputError, match="no adjoint"):
        netms.SteadyProblem(
            netms.snapshot_space(steady.solve()), bcs=steady.bcs
        ).solve().sensitivity(netms.Rate("left"))
