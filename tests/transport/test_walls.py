"""Walls and interfaces carry solute with the fluid that crosses them."""

from dataclasses import astuple, replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from coupling.continua import Darcy, box, integral, largest
from dolfinx_netms import coupling
from dolfinx_netms.coupling import (
    CoupledSteadyProblem,
    CoupledTransientProblem,
    Exchange,
    Interface,
    NonlinearExchange,
)
from support import approx, chain, lattice

INLET = netms.dirichletbc(1.0, "left")
GRID = lattice(7, 7, spread=0.5)
BED = GRID.changed(x=0.15 + 0.7 * GRID.x, capacity=GRID.capacity / 49)
LEAKY = np.full(49, 0.2)


class Tissue(Darcy):
    """Darcy flow that drains in proportion to its pressure, and a solute that it carries."""

    def __init__(self, cells=(6, 6)):
        super().__init__(box([0, 0], [1, 1], cells, mesh.CellType.quadrilateral))
        self.pressure, self.supply = fem.Function(self.V), fem.Function(self.V)
        self.D, self.uptake = fem.Constant(self.mesh, 0.1), fem.Constant(self.mesh, 0.0)
        self.c, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.solute = self.transport(self.c)
        self.supplied = self.supply * self.v * ufl.dx

    def transport(self, c):
        flux = self.D * ufl.grad(c) + c * self.k * ufl.grad(self.pressure)
        loss = (self.uptake + self.s * self.pressure) * c
        return (ufl.inner(flux, ufl.grad(self.v)) + loss * self.v) * ufl.dx

    def flow(self, space, couplings, bcs):
        water = CoupledSteadyProblem(self.a + self.mass, self.L, space, couplings, bcs=bcs).solve()
        self.pressure.x.array[:] = water.p.x.array
        return water

    def everywhere(self, value):
        dofs = fem.locate_dofs_geometrical(self.V, lambda x: x[0] > -1)
        return fem.dirichletbc(float(value), dofs, self.V)


def starling(tissue, space):
    """Plasma filters out near the inlet, and is drawn back in near the outlet."""
    wall = Exchange(LEAKY, radius=0.03, reflection=0.5, osmotic_pressure=2.0)
    plasma = tissue.flow(
        space, wall, [netms.dirichletbc(3.0, "left"), netms.dirichletbc(0.5, "right")]
    )
    crossing = plasma.on_network.network.gather(plasma.nodal_transfer())
    assert crossing.min() < -0.05 < 0.05 < crossing.max()
    return plasma


def assert_closes(balance, rel=1e-11):
    assert abs(balance.imbalance) < rel * np.abs(astuple(balance)).max()


@pytest.mark.parametrize("drop", [-30.0, -0.5, 1.6, 0.6 + 1e-9, 2.0, 1e5])
@pytest.mark.parametrize("permeability", [0.0, 0.7])
def test_a_wall_follows_kedem_and_katchalsky(drop, permeability):
    tissue = Tissue((2, 2))
    point = netms.Network([[0.3, 0.4]], np.zeros((0, 2), dtype=int), 1.0, 1.0)
    wall = Exchange(2.0, reflection=0.4, osmotic_pressure=1.5)
    plasma = tissue.flow(point, wall, [netms.dirichletbc(drop + 1, [0]), tissue.everywhere(1)])
    filtration = 2.0 * (drop - 0.4 * 1.5)
    assert plasma.transfer() == approx(filtration, rel=1e-12, abs=1e-14)
    assert plasma.on_network.inflow([0]) == approx(filtration, rel=1e-12, abs=1e-14)

    wall = Exchange(permeability, reflection=0.25)
    bcs = [netms.dirichletbc(3.0, [0]), tissue.everywhere(2)]
    drug = CoupledSteadyProblem(tissue.a, None, point, wall, bcs=bcs, flow=plasma).solve()
    carried = 0.75 * filtration
    expected = carried * (3.0 if carried > 0 else 2.0)
    if permeability:
        peclet = carried / permeability
        expected = carried * (3 - 2 * np.exp(-peclet)) / -np.expm1(-peclet)
    assert drug.transfer() == approx(expected, rel=1e-10, abs=1e-14)


@pytest.mark.parametrize(
    "kind",
    [
        "diffusing",
        "carried",
        "wider",
        "law",
        "reduced",
        pytest.param("iterative", marks=pytest.mark.mpi),
    ],
)
def test_a_uniform_value_stays_where_nothing_reflects_it(request, kind):
    if kind == "iterative":
        request.getfixturevalue("large")
    tissue = Tissue()
    space = BED.network()
    plasma = starling(tissue, space)
    wall = Exchange(0.1 * LEAKY, radius=0.05 if kind == "wider" else 0.03)
    if kind == "carried":
        space, wall = space.with_conductance(0.0), Exchange(0.0)
    if kind == "law":
        wall = NonlinearExchange(lambda u, p: 0.1 * (u - p) * (1 + u**2))
    if kind == "reduced":
        space = netms.multiscale_space(netms.create_coarse_mesh(space, 2), space, modes=2)
    drug = CoupledSteadyProblem(tissue.solute, None, space, wall, bcs=[INLET], flow=plasma).solve()
    assert largest(drug.u - 1) < 1e-8
    assert largest(drug.p.x.array - 1) < 1e-8
    assert largest(drug.nodal_transfer() - plasma.nodal_transfer()) < 1e-8


def test_what_a_wall_reflects_stays_in_the_vessel():
    tissue = Tissue()
    vessel = chain(6).changed(x=np.c_[np.linspace(0, 1, 6), np.full(6, 0.5)]).network()
    leaky = [0, 0.1, 0.1, 0.1, 0.1, 0]
    plasma = tissue.flow(
        vessel, Exchange(leaky), [netms.dirichletbc(2.0, "left"), netms.dirichletbc(1.0, "right")]
    )
    flux = vessel.gather_edges(plasma.on_network.flux())
    lumen, wall = vessel.with_conductance(0.0), Exchange(0.0, reflection=1.0)
    drug = CoupledSteadyProblem(tissue.solute, None, lumen, wall, bcs=[INLET], flow=plasma).solve()
    assert drug.on_network.gather()[-1] == approx(flux[0] / flux[-1], rel=1e-12)
    assert largest(drug.p.x.array) == 0


@pytest.mark.parametrize("reduced", [False, pytest.param(True, marks=pytest.mark.mpi)])
def test_the_balance_of_steps_has_each_part_right(reduced):
    tissue = Tissue()
    space = network = BED.network()
    plasma = starling(tissue, network)
    assert_closes(plasma.balance())
    assert plasma.balance().continuum_loss == approx(integral(plasma.p * ufl.dx), rel=1e-11)
    if reduced:
        space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=3)
    tissue.uptake.value = 2.0
    tissue.supply.x.array[:] = 0.3
    problem = CoupledTransientProblem(
        tissue.solute,
        tissue.supplied,
        space,
        Exchange(20 * LEAKY, reflection=0.3),
        mass=tissue.mass,
        bcs=[INLET, tissue.bc(0.0, 1, 0)],
        source=0.01,
        reaction=0.02,
        flow=plasma,
        dt=0.1,
    )
    drug = problem.solve(3, save_at=[0.2])
    balance = drug.balance()
    assert_closes(balance)
    u, before = drug.on_network.gather(), drug.on_network.gather(0.2)
    gained = (
        BED.capacity @ (u - before) + integral(drug.p * ufl.dx) - integral(drug.p_at(0.2) * ufl.dx)
    )
    assert balance.storage == approx(gained / 0.1, rel=1e-10)
    assert balance.source == approx(0.3 + 0.49, rel=1e-12)
    assert balance.reaction == approx(0.02 * u.sum(), rel=1e-12)
    assert balance.continuum_loss == approx(integral((2 + plasma.p) * drug.p * ufl.dx), rel=1e-10)
    if not reduced:
        assert balance.inflow == approx(drug.on_network.inflow("left"), rel=1e-10)
        assert_closes(problem.integrate(0.3, rtol=1e-6).balance(), rel=1e-4)


def test_a_nonlinear_balance_tells_storage_from_uptake():
    tissue = Tissue()
    network = BED.network()
    plasma = starling(tissue, network)
    c = fem.Function(tissue.V)
    drug = coupling.NonlinearTransientProblem(
        tissue.transport(c),
        c,
        network,
        NonlinearExchange(lambda u, p: 0.1 * (u**2 - p), reflection=0.2),
        storage=c * tissue.v * ufl.dx,
        bcs=[INLET],
        reaction=netms.NonlinearReaction(lambda u: 0.01 * u**2),
        flow=plasma,
        initial_p=0.0,
        dt=0.5,
    ).solve(1)
    balance = drug.balance()
    u = drug.on_network.gather()
    assert_closes(balance, rel=1e-9)
    assert balance.storage == approx((BED.capacity @ u + integral(drug.p * ufl.dx)) / 0.5)
    assert balance.reaction == approx(0.01 * u @ u)


def test_a_balance_near_a_level_counts_what_the_level_itself_loses():
    bcs = [netms.dirichletbc(1000.0, "left"), netms.dirichletbc(1001.0, "right")]
    solution = netms.SteadyProblem(chain(4).network(), bcs=bcs, reaction=1.0, source=1e3).solve()
    assert solution.inflow("left") == approx(solution.rate("left"), rel=1e-10)
    balance = solution.balance()
    assert (balance.source, balance.reaction) == approx((4e3, solution.gather().sum()), rel=1e-13)
    assert_closes(balance, rel=1e-13)


def test_a_sensitivity_follows_the_solute_through_the_wall():
    tissue = Tissue()
    network = BED.network()
    plasma = starling(tissue, network)
    tissue.uptake.value = 3.0
    wall, mean = Exchange(LEAKY, reflection=0.3), netms.Average("right")

    def solved(conductance):
        lumen = network.with_conductance(conductance)
        problem = CoupledSteadyProblem(tissue.solute, None, lumen, wall, bcs=[INLET], flow=plasma)
        return problem.solve(record={"mean": mean})

    change = 1e-5 * np.cos(np.arange(len(BED.edges)))
    above, below = (solved(BED.conductance + s * change).records["mean"][0] for s in (1, -1))
    slopes = network.gather_edges(solved(BED.conductance).sensitivity(mean))
    assert slopes @ change == approx((above - below) / 2, rel=1e-5)


def pores_beside(tissue, rows):
    x = [(s, y) for s in (-1.0, 0.0) for y in (np.arange(rows) + 0.5) / rows]
    edges = np.arange(2 * rows).reshape(2, rows).T
    pores = netms.Network(x, edges, 1.0 + np.arange(rows), 1.0)
    return pores, Interface("right", tissue.facets(0, 0))


@pytest.mark.parametrize("gap", [pytest.param(None, marks=pytest.mark.mpi), 0.5])
@pytest.mark.parametrize("diffusion", [0.0, 1.0])
def test_a_tracer_crosses_an_interface_both_ways_at_once(gap, diffusion):
    tissue = Tissue()
    pores, face = pores_beside(tissue, 3)
    face = replace(face, conductance=gap)
    water = tissue.flow(pores, face, [netms.dirichletbc([6.0, 5.0, 0.0], [0, 1, 2])])
    assert pores.gather(water.nodal_transfer())[5] < 0 < water.transfer()
    lumen = pores.with_conductance(diffusion)
    bcs = [netms.dirichletbc(1.0, [0, 1])]
    tracer = CoupledSteadyProblem(tissue.solute, None, lumen, face, bcs=bcs, flow=water).solve()
    assert max(largest(tracer.u - 1), largest(tracer.p.x.array - 1)) < 1e-11
    assert tracer.transfer() == approx(water.transfer(), rel=1e-11)
    assert_closes(tracer.balance())


def test_a_coarse_flow_between_interfaces_keeps_a_uniform_value():
    tissue = Tissue()
    pores = BED.changed(x=GRID.x - [1, 0]).network()
    space = netms.multiscale_space(netms.create_coarse_mesh(pores, 2), pores, modes=2)
    face = Interface("right", tissue.facets(0, 0))
    water = tissue.flow(space, face, [INLET])
    lumen = pores.with_conductance(0.0)
    tracer = CoupledSteadyProblem(tissue.solute, None, lumen, face, bcs=[INLET], flow=water).solve()
    assert max(largest(tracer.u - 1), largest(tracer.p.x.array - 1)) < 1e-9


def test_a_tracer_does_not_pile_up_where_it_leaves_a_continuum():
    """Water wells up with the value y, and flows along x into a single pore."""
    tissue = Tissue()
    tissue.f.value, tissue.s.value, tissue.D.value = 1.0, 0.0, 1e-9
    tissue.supply.interpolate(lambda x: x[1])
    pores, face = pores_beside(tissue, 1)
    water = tissue.flow(pores, face, [netms.dirichletbc(0.0, "left")])
    lumen = pores.with_conductance(0.0)
    tracer = CoupledSteadyProblem(tissue.solute, tissue.supplied, lumen, face, flow=water).solve()
    assert largest(tracer.p.x.array - tissue.supply.x.array) < 1e-3
    assert_allclose(tracer.on_network.gather(), 0.5, rtol=1e-9)
    assert tracer.balance().outflow == approx(0.5, rel=1e-9)


def test_each_coupling_takes_the_fluid_of_its_own_kind():
    tissue = Tissue()
    x = [(-0.5, 0.5), (0.0, 0.5), (0.5, 0.5)]
    network = netms.Network(x, chain(3).edges, 1.0, 1.0)
    face, wall = Interface([1], tissue.facets(0, 0)), Exchange([0, 0.5, 1.0])
    water = tissue.flow(network, [face, wall], [INLET])
    own = [Exchange(0.0), replace(face)]
    tracer = CoupledSteadyProblem(
        tissue.solute, None, network, own, bcs=[INLET], flow=water
    ).solve()
    for ours, theirs in zip(own, (wall, face), strict=True):
        assert tracer.transfer(ours) == approx(water.transfer(theirs), rel=1e-10)
    with pytest.warns(netms.NetworkWarning, match="Exchange at node 2, where this problem has no"):
        CoupledSteadyProblem(tissue.solute, None, network, face, flow=water)


def test_mistakes_are_named():
    tissue = Tissue()
    network = BED.network()
    plasma = starling(tissue, network)
    with pytest.raises(netms.InputError, match="give reflection too"):
        Exchange(1.0, osmotic_pressure=1.0)
    for wall, message in (
        (Exchange(1.0, reflection=1.5), "reflection is 1.5 at node 0"),
        (Exchange(1.0, reflection=1.0, osmotic_pressure=1.0), "drives the fluid, not its solute"),
    ):
        with pytest.raises(netms.InputError, match=message):
            CoupledSteadyProblem(tissue.solute, None, network, wall, flow=plasma)
    advected = tissue.a + tissue.c.dx(0) * tissue.v * ufl.dx
    with pytest.warns(netms.NetworkWarning, match="counts that again"):
        CoupledSteadyProblem(advected, None, network, Exchange(1.0), flow=plasma)
