"""Pores beside a Stokes flow, against closed forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from coupling.continua import box, integral, largest
from dolfinx_netms.coupling import CoupledSteadyProblem, Exchange, Interface, NonlinearSteadyProblem
from dolfinx_netms.coupling.structure import GivenForms
from support import approx

DRIVEN = netms.dirichletbc(1.0, "left")


class Channel:
    """Brinkman's equations on Taylor–Hood elements, two units long and one across."""

    def __init__(self, cells, viscosity=1.0, drag=0.0, scale=1.0, unit=1.0):
        self.unit = unit
        self.mesh = box([0, 0], [2 * unit, unit], [2 * cells, cells])
        parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
        self.W = fem.functionspace(self.mesh, basix.ufl.mixed_element(parts))
        self.w = fem.Function(self.W)
        self.trial, self.test = ufl.split(self.w), ufl.TestFunctions(self.W)
        (u, p), (v, q) = self.trial, self.test
        mu, drag, scale = (fem.Constant(self.mesh, value) for value in (viscosity, drag, scale))
        momentum = mu * ufl.inner(ufl.grad(u), ufl.grad(v)) + drag * ufl.inner(u, v)
        self.F = (scale * (momentum - p * ufl.div(v)) - ufl.div(u) * q) * ufl.dx

    def side(self, axis, at):
        return mesh.locate_entities_boundary(
            self.mesh, 1, lambda x: abs(x[axis] / self.unit - at) < 1e-9
        )

    def held(self, component, axis, *places, value=0.0):
        space = self.W.sub(0).sub(component)
        facets = np.concatenate([self.side(axis, at) for at in places])
        return fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, facets), space)

    def pores(self, conductance):
        rows = len(conductance)
        x = self.unit * np.array([(s, (k + 0.5) / rows) for s in (-1, 0) for k in range(rows)])
        return netms.Network(x, np.arange(2 * rows).reshape(2, rows).T, conductance, 1.0)

    def solve(self, pores, face, bcs):
        problem = NonlinearSteadyProblem(self.F, self.w, pores, face, part=self.W.sub(1), bcs=bcs)
        return problem.solve()

    def outflow(self, solution):
        """Through the far end, as the mean over the channel of a flow without divergence."""
        return integral(ufl.split(solution.p)[0][0] * ufl.dx) / (2 * self.unit)


@pytest.mark.parametrize(("gap", "scale"), [(None, 1.0), (0.125, -1e-3)])
def test_pores_and_a_plug_flow_add_in_series(gap, scale):
    channel = Channel(3, drag=1.5, scale=scale)
    face = Interface("right", channel.side(0, 0), conductance=gap)
    solution = channel.solve(channel.pores([0.25] * 4), face, [DRIVEN, channel.held(1, 1, 0, 1)])
    exact = 1 / (1 + 3 + (2 if gap else 0))
    rates = [solution.on_network.rate("left"), solution.transfer(), channel.outflow(solution)]
    assert rates == approx([exact] * 3, rel=1e-9)
    balance = solution.balance()
    assert (balance.inflow, balance.continuum_loss) == approx((exact, exact), rel=1e-9)


def test_a_moving_lid_needs_no_pressure():
    channel = Channel(3)
    lid = [channel.held(0, 1, 1, value=1.0), channel.held(0, 1, 0), channel.held(1, 1, 0, 1)]
    wall = Exchange([0.0, 1.0])
    solution = channel.solve(channel.pores([1.0]), wall, [netms.dirichletbc(0.0, "left"), *lid])
    assert channel.outflow(solution) == approx(0.5, rel=1e-9)
    assert solution.on_network.gather() == approx([0, 0], abs=1e-12)


@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_one_pore_drives_poiseuille_flow(unit):
    channel = Channel(2, viscosity=1e-3, unit=unit)
    own = unit**2 / (12e-3 * 2)
    walls = [channel.held(k, 1, 0, 1) for k in (0, 1)]
    solution = channel.solve(
        channel.pores([own]), Interface("right", channel.side(0, 0)), [DRIVEN, *walls]
    )
    assert solution.transfer() == approx(own / 2, rel=1e-9)
    slopes = solution.on_network.network.gather_edges(solution.sensitivity(netms.Rate("left")))
    assert slopes == approx([0.25], rel=1e-8)


def test_uneven_pores_converge_with_inflow_equal_to_outflow():
    rates = []
    for cells in (3, 6, 12):
        channel = Channel(cells, viscosity=0.1)
        walls = [channel.held(k, 1, 0, 1) for k in (0, 1)]
        face = Interface("right", channel.side(0, 0))
        solution = channel.solve(channel.pores([0.1, 1.0, 0.01]), face, [DRIVEN, *walls])
        rates.append(solution.on_network.rate("left"))
        assert channel.outflow(solution) == approx(rates[-1], rel=1e-9)
    first, second = np.abs(np.diff(rates))
    assert second < first / 2 < 0.01 * rates[-1]


@pytest.mark.parametrize("friction", [0.0, pytest.param(3.0, marks=pytest.mark.mpi)])
def test_a_sheared_fluid_slips_as_beavers_and_joseph_say(friction):
    channel = Channel(2, viscosity=2.0, scale=-1.0)
    bed = netms.Network([(1.0, -1.0), (1.0, 0.0)], [[0, 1]], 1.0, 1.0)
    face = Interface([1], channel.side(1, 0), friction=friction)
    lid = [channel.held(0, 1, 1, value=1.0), channel.held(1, 1, 1)]
    # A trickle from the bed leaves through both ends alike.
    solution = channel.solve(bed, face, [netms.dirichletbc(1e-5, [0]), *lid])
    slip = 2 / (2 + friction)
    assert channel.outflow(solution) == approx((1 + slip) / 2, rel=1e-6)


@pytest.mark.mpi
def test_a_uniform_tracer_stays_so_in_the_free_flow():
    channel = Channel(4, viscosity=0.1)
    pores, face = channel.pores([0.1, 1.0, 0.01]), Interface("right", channel.side(0, 0))
    water = channel.solve(pores, face, [DRIVEN, *(channel.held(k, 1, 0, 1) for k in (0, 1))])
    V = fem.functionspace(channel.mesh, ("P", 1))
    c, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(0.01 * ufl.grad(c) - c * ufl.split(water.p)[0], ufl.grad(v)) * ufl.dx
    far = fem.dirichletbc(1.0, fem.locate_dofs_topological(V, 1, channel.side(0, 2)), V)
    lumen = pores.with_conductance(0.0)
    tracer = CoupledSteadyProblem(a, None, lumen, face, bcs=[DRIVEN, far], flow=water).solve()
    assert largest(tracer.p.x.array - 1) < 1e-9
    assert tracer.transfer() == approx(water.transfer(), rel=1e-9)


def test_a_form_that_cannot_take_the_interface_says_so():
    channel = Channel(2, drag=1.0)
    pores, facets = channel.pores([1.0]), channel.side(0, 0)
    with pytest.raises(netms.InputError, match="fixes the normal velocity where node 1"):
        channel.solve(pores, Interface("right", facets), [DRIVEN, channel.held(0, 0, 0)])
    with pytest.raises(netms.InputError, match="vector space of one unknown"):
        channel.solve(pores, Interface("right", facets, velocity=channel.W.sub(1)), [DRIVEN])
    with pytest.raises(netms.InputError, match="from 0 up"):
        Interface("right", facets, friction=-1.0)
    inside = mesh.locate_entities(channel.mesh, 1, lambda x: np.isclose(x[0], 0.5))
    with pytest.raises(netms.InputError, match="exerts no force"):
        channel.solve(pores, Interface("right", inside), [DRIVEN])


def test_a_free_flow_is_told_from_a_porous_solid():
    channel = Channel(1)
    (_, p), (_, q) = channel.trial, channel.test
    darcy = ufl.inner(ufl.grad(p), ufl.grad(q))
    size = ufl.CellDiameter(channel.mesh)
    for added, expected in ((p * q, (0, 0)), (darcy, (1, 0)), (size**2 * darcy, (1, 1))):
        structure = GivenForms(channel.F + added * ufl.dx, channel.w, None).structure
        pressure = structure.field_of(channel.W.sub(1))
        assert structure.velocities(pressure) == [structure.field_of(channel.W.sub(0))]
        assert (structure.diffuses(pressure), structure.is_stabilised(pressure)) == expected
