"""Flows and nonlinear terms in coupled problems, on scalar, mixed and blocked spaces."""

import logging

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from scipy.integrate import solve_bvp

import dolfinx_netms as netms
from coupling.continua import WORLD, Darcy, box, integral, largest
from dolfinx_netms import coupling
from support import approx, chain, lattice

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:some edges are longer")]

INLET = netms.dirichletbc(1.0, "left")
DX = ufl.dx(degree=4)


@pytest.mark.parametrize("kind", ["fine", "reduced", "split", "interface"])
def test_a_flow_in_a_linear_problem_and_in_newton_s_hands(kind):
    """The two share no assembly, and both must keep the mass."""
    graph = lattice(7, 7, spread=1.0)
    space = network = graph.network()
    flow = netms.SteadyProblem(network, bcs=[INLET, netms.dirichletbc(-5.0, "right")]).solve()
    soil = Darcy(box([0, 0], [1, 1], [5, 5]), k=0.1)
    link = coupling.Exchange(0.05)
    if kind == "reduced":
        space = netms.multiscale_space(netms.create_coarse_mesh(network, 1), network, modes=3)
        link = coupling.Exchange(1e-3)
    if kind == "interface":
        link = coupling.Interface("right", soil.facets(0, 1))
    given = {"mass": soil.mass, "bcs": [INLET, soil.bc(0.3, 0, 0)], "flow": flow, "dt": 2.0}
    options = {"pc_type": "fieldsplit"} if kind == "split" else None
    pose = coupling.CoupledTransientProblem
    linear = pose(soil.a, soil.L, space, link, petsc_options=options, **given).solve(2)
    disguise = netms.NonlinearConductance(lambda a, b: 1.0)
    newton = pose(soil.a, soil.L, space, link, conductance=disguise, **given).solve(2)
    assert largest(linear.u - newton.u) < 1e-8
    assert largest(linear.p.x.array - newton.p.x.array) < 1e-8
    assert linear.transfer() == approx(newton.transfer(), rel=1e-7)
    assert linear.on_network.inflow("left") == approx(newton.on_network.inflow("left"))


def test_the_krogh_cylinder_with_michaelis_menten_uptake():
    inner, outer, most, half = 3.0, 30.0, 0.06, 10.0

    def radial(r, y):
        return [y[1], most * y[0] / (half + y[0]) - y[1] / r]

    r = np.linspace(inner, outer, 50)
    exact = solve_bvp(radial, lambda a, b: [a[0] - 50, b[1]], r, [50 + 0 * r, 0 * r], tol=1e-8).sol

    side = np.sqrt(np.pi) * outer / 2
    tissue = box([-1, -1, 0], [1, 1, 1], [32, 32, 1])
    tissue.geometry.x[:, :2] = side * np.sinh(3 * tissue.geometry.x[:, :2]) / np.sinh(3)
    V = fem.functionspace(tissue, ("P", 1))
    p, v = fem.Function(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(tissue)
    uptake = ufl.conditional(x[0] ** 2 + x[1] ** 2 > inner**2, most, 0) * p / (half + p)
    F = (ufl.inner(ufl.grad(p), ufl.grad(v)) + uptake * v) * ufl.dx(degree=2)
    capillary = netms.Network([[0, 0, 0], [0, 0, 1]], [[0, 1]], 1.0, 1.0)
    wall = coupling.Exchange(1e6, radius=inner)
    bcs = [netms.dirichletbc(50.0, [0, 1])]
    solution = coupling.NonlinearSteadyProblem(F, p, capillary, wall, bcs=bcs).solve()

    radii = np.hypot(*V.tabulate_dof_coordinates().T[:2])
    ring = (radii > 6) & (radii < 20)
    drop = 50 - exact(outer)[0]
    assert largest(solution.p.x.array[ring] - exact(radii[ring])[0]) < 0.03 * drop
    assert solution.transfer() == approx(-2 * np.pi * inner * exact(inner)[1], rel=0.01)
    assert largest(p.x.array - solution.p.x.array) == 0


def test_newton_converges_quadratically_with_a_nonlinear_exchange_and_storage(caplog):
    V = fem.functionspace(box([0, 0], [1, 1], [5, 5]), ("P", 1))
    p, v = fem.Function(V), ufl.TestFunction(V)
    F = (1 + p**2) * ufl.inner(ufl.grad(p), ufl.grad(v)) * DX
    network = lattice(5, 5, spread=1.0).network()
    wall = coupling.NonlinearExchange(lambda u, p: np.sinh(u) - p**3, nodes=lambda x: x[1] > 0.4)
    problem = coupling.NonlinearTransientProblem(
        F, p, network, wall, storage=ufl.exp(p) * v * DX, bcs=[INLET], initial_p=0.2, dt=0.3
    )
    with caplog.at_level(logging.DEBUG, "dolfinx_netms.newton"):
        solution = problem.solve(1)
    residuals = np.array([record.args[1] for record in caplog.records])
    late = residuals[(residuals < 0.03) & (residuals > 1e-13)]
    assert len(late) >= 2
    assert (late[1:] < 30 * late[:-1] ** 2).all()
    gained = integral(ufl.exp(solution.p) * DX) - np.exp(0.2)
    assert gained == approx(0.3 * solution.transfer(), rel=1e-9)
    assert not solution.nodal_transfer()[network.x[:, 1] < 0.4].any()
    problem.initial_p = None
    with pytest.raises(netms.InputError, match="give initial_p"):
        problem.solve(1)


def biot_errors(cells, blocked):
    """A vessel along y = 1/2 leaks into a poroelastic square. All is linear in time."""
    domain = box([0, 0], [1, 1], [cells, cells])
    elements = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    if blocked:
        spaces = parts = [fem.functionspace(domain, each) for each in elements]
        unknown = d, p = [fem.Function(V) for V in spaces]
        w, q = map(ufl.TestFunction, spaces)
    else:
        W = fem.functionspace(domain, mixed_element(elements))
        parts = [W.sub(0), W.sub(1)]
        unknown = fem.Function(W)
        d, p = ufl.split(unknown)
        w, q = ufl.TestFunctions(W)
    x, y = ufl.SpatialCoordinate(domain)
    t = fem.Constant(domain, 0.0)
    bump = ufl.sin(np.pi * x) * ufl.sin(np.pi * y)
    d_rate = ufl.as_vector([bump, x * bump])
    p_rate = (2 + ufl.cos(np.pi * x)) * (0.5 - abs(y - 0.5))

    def stress(d, p):
        return 2 * ufl.sym(ufl.grad(d)) + (ufl.div(d) - p) * ufl.Identity(2)

    # The kink's share of the Laplacian is what the vessel supplies.
    source = ufl.div(d_rate) + p_rate - t * p_rate.dx(0).dx(0)
    solid = ufl.inner(stress(d, p) - t * stress(d_rate, p_rate), ufl.grad(w)) * DX
    fluid = (ufl.inner(ufl.grad(p), ufl.grad(q)) - source * q) * DX
    stored = (ufl.div(d) + p) * q * DX

    domain.topology.create_connectivity(1, 2)
    ends = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    bcs = []
    for part, facets in zip(
        parts, (mesh.exterior_facet_indices(domain.topology), ends), strict=True
    ):
        if blocked:
            bcs.append(
                fem.dirichletbc(fem.Function(part), fem.locate_dofs_topological(part, 1, facets))
            )
        else:
            own = part.collapse()[0]
            dofs = fem.locate_dofs_topological((part, own), 1, facets)
            bcs.append(fem.dirichletbc(fem.Function(own), dofs, part))

    # It leaks 4 (u − p) = 2 t (2 + cos πx) for each length, so u = t (2 + cos πx).
    along = np.linspace(0, 1, cells + 1)
    lengths = np.where(along % 1, 1.0, 0.5) / cells
    graph = chain(cells + 1).changed(x=np.column_stack([along, 0 * along + 0.5]), capacity=lengths)
    vessel = graph.changed(conductance=cells * graph.conductance).network()
    shape = 2 + np.cos(np.pi * along)
    feed = [
        netms.Modulated(lengths * shape, lambda t: 1 + 2 * t),
        netms.Modulated(lengths * np.pi**2 * (shape - 2), lambda t: t),
    ]

    def update(time):
        t.value = time

    solution = coupling.NonlinearTransientProblem(
        [solid, fluid] if blocked else solid + fluid,
        unknown,
        vessel,
        coupling.Exchange(4 * lengths),
        storage=[None, stored] if blocked else stored,
        part=parts[1],
        bcs=bcs,
        source=feed,
        initial_p=0.0,
        update=update,
    ).solve(2, t_end=1.0)
    assert solution.transfer() == approx(4, rel=0.02)
    assert isinstance(solution.p, list) == blocked
    squares = [integral(ufl.inner(e, e) * DX) for e in (d - d_rate, p - p_rate)]
    return np.append(np.sqrt(squares), np.abs(solution.on_network.gather() - shape).max())


def test_biot_s_equations_with_a_leaking_vessel():
    coarse, fine = (biot_errors(cells, blocked=False) for cells in (8, 16))
    assert (np.log2(coarse / fine) > 1.8).all()
    assert fine.max() < 5e-3
    assert_allclose(biot_errors(8, blocked=True), coarse, rtol=1e-6)


def test_one_component_of_a_vector_meets_the_network():
    soil = Darcy(box([0, 0], [1, 1], [5, 5]))
    network = lattice(5, 5, spread=1.0).network()
    V = fem.functionspace(soil.mesh, ("P", 1, (2,)))
    p, v = fem.Function(V), ufl.TestFunction(V)
    F = (ufl.inner(ufl.grad(p), ufl.grad(v)) + ufl.inner(p, v)) * DX
    wall = coupling.Exchange(0.1)
    with pytest.raises(netms.InputError, match="give part"):
        coupling.NonlinearSteadyProblem(F, p, network, wall)
    both = coupling.NonlinearSteadyProblem(F, p, network, wall, part=V.sub(1), bcs=[INLET]).solve()
    alone = coupling.CoupledSteadyProblem(
        soil.a + soil.mass, None, network, wall, bcs=[INLET]
    ).solve()
    assert largest(both.u - alone.u) < 1e-10
    assert largest(both.p.x.array[::2]) < 1e-12 < WORLD.allreduce(both.p.x.array[1::2].sum())
