"""Traces, and gradients by anything on the network or the mesh."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling
from support import approx, lattice

GRAPH = lattice(4, 3, spread=0.5)
GRAPH = GRAPH.changed(x=0.2 + 0.55 * GRAPH.x)


def square():
    return mesh.create_unit_square(MPI.COMM_WORLD, 5, 5)


def weight_of(f):
    return ufl.TestFunction(f.function_space)


class Tissue:
    """A network that leaks into a square, whose left side is held."""

    def __init__(self, graph=GRAPH, **where):
        self.network = graph.network()
        self.domain = domain = netms.Domain(self.network)
        self.mesh = square()
        self.V = V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.p = u, p = domain.function("u"), fem.Function(V, name="p")
        self.k = fem.Function(V, name="k")
        self.k.x.array[:] = 1.0
        self.w, self.beta = domain.on_edges(graph.conductance), domain.on_nodes(2.0)
        self.wall = wall = domain.trace(p, **where)
        self.v, self.q, self.wall_q = v, q, wall_q = [weight_of(f) for f in (u, p, wall)]
        self.diffusion = self.k * ufl.inner(ufl.grad(p), ufl.grad(q)) * ufl.dx
        self.F = [self.w * domain.difference(u) * domain.difference(v) * domain.edges]
        self.F.append(self.diffusion)
        self.leak = self.beta * (u - wall) * (v - wall_q)
        self.side = fem.Constant(self.mesh, 0.25)
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.held = fem.dirichletbc(self.side, dofs, V)
        self.inlet = fem.Constant(domain.mesh, 1.0)
        self.bcs = [self.held, domain.dirichletbc(self.inlet, [11], u)]

    def built_in(self, link):
        a = ufl.derivative(self.diffusion, self.p)
        bcs = [self.held, netms.dirichletbc(1.0, [11])]
        return coupling.CoupledSteadyProblem(a, None, self.network, link, bcs=bcs).solve()


@pytest.mark.mpi
@pytest.mark.parametrize("radius", [None, 0.05])
def test_points_and_walls_agree_with_an_exchange(radius):
    case = Tissue(radius=radius)
    case.beta.x.array[:] = 0.1
    F = [*case.F, case.leak * case.domain.nodes]
    solution = netms.FormProblem(F, [case.p, case.u], bcs=case.bcs).solve()
    expected = case.built_in(coupling.Exchange(0.1, radius=radius))
    assert solution.u == approx(expected.u, rel=1e-10)
    assert case.p.x.array == approx(expected.p.x.array, rel=1e-10)
    assert solution.function(case.p).x.array == approx(expected.p.x.array, rel=1e-10)


@pytest.mark.mpi
def test_an_interface_agrees_with_the_built_in_one():
    facets = mesh.locate_entities_boundary(square(), 1, lambda x: np.isclose(x[0], 1))
    beside = GRAPH.changed(x=GRAPH.x + np.array([0.85, 0.0]))
    case = Tissue(beside, nodes=[0, 1, 2], facets=facets)
    touches = case.domain.on_nodes(np.arange(12) < 3)
    F = [*case.F, touches * case.leak * case.domain.nodes]
    netms.FormProblem(F, [case.u, case.p], bcs=case.bcs).solve()
    expected = case.built_in(coupling.Interface([0, 1, 2], facets, conductance=2.0))
    assert case.domain.values(case.u) == approx(expected.u, rel=1e-10)


@pytest.mark.mpi
def test_a_network_joins_two_meshes():
    network = netms.Network([[0.53, 0.61], [0.21, 0.48]], [[0, 1]], 1.0, 1.0)
    domain = netms.Domain(network)
    u = domain.function("u")
    F = [domain.difference(u) * domain.difference(weight_of(u)) * domain.edges]
    sides = []
    for node, cells in enumerate((4, 7)):
        V = fem.functionspace(mesh.create_unit_square(network.comm, cells, cells), ("DG", 0))
        p = fem.Function(V)
        seen = domain.trace(p)
        touches = domain.on_nodes(np.arange(2) == node)
        F.append(2 * cells**2 * (p - node) * weight_of(p) * ufl.dx)
        F.append(touches * (u - seen) * (weight_of(u) - weight_of(seen)) * domain.nodes)
        sides.append(p)
    netms.FormProblem(F, [u, *sides]).solve()
    # Five unit resistances lie in series: a cell, a wall, the edge, a wall and a cell.
    assert domain.gather(u) == approx([0.4, 0.6], rel=1e-10)


@pytest.mark.mpi
def test_traces_of_vectors_and_of_parts():
    domain = netms.Domain(GRAPH.network())
    vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    w = fem.Function(fem.functionspace(square(), basix.ufl.mixed_element([vector, scalar])))
    w.sub(0).interpolate(lambda x: [x[0] * x[1], x[0] ** 2])
    w.sub(1).interpolate(lambda x: 3 - x[1])
    x, y = GRAPH.x.T
    expected = np.column_stack([x * y, x**2, 3 - y])
    velocity, pressure = ufl.split(w)
    parts = [
        (w, slice(3)),
        (w.sub(0), slice(2)),
        (velocity, slice(2)),
        (w.sub(1), 2),
        (pressure, 2),
    ]
    for part, columns in parts:
        assert domain.gather(domain.trace(part)) == approx(expected[:, columns], rel=1e-12)
    with pytest.raises(netms.InputError, match="trace takes a Function"):
        domain.trace(2 * pressure)


@pytest.mark.mpi
def test_two_networks_exchange_through_a_part_of_a_mixed_space():
    scalar = basix.ufl.element("Lagrange", "triangle", 1)
    w = fem.Function(fem.functionspace(square(), basix.ufl.mixed_element([scalar, scalar])))
    F = [(ufl.inner(ufl.grad(w), ufl.grad(weight_of(w))) + w[0] * weight_of(w)[0]) * ufl.dx]
    unknowns, bcs, leaks = [w], [], []
    for graph, level in ((GRAPH, 1.0), (GRAPH.changed(x=1 - GRAPH.x), 0.0)):
        domain = netms.Domain(graph.network())
        u, seen = domain.function("u"), domain.trace(w.sub(1))
        F.append(domain.difference(u) * domain.difference(weight_of(u)) * domain.edges)
        F.append((u - seen) * (weight_of(u) - weight_of(seen)) * domain.nodes)
        unknowns.append(u)
        bcs.append(domain.dirichletbc(level, [0], u))
        leaks.append((u - seen) * domain.nodes)
    record = dict(zip(("given", "taken"), leaks, strict=True))
    solution = netms.FormProblem(F, unknowns, bcs=bcs).solve(record=record)
    assert solution.records["given"] > 0.1
    assert solution.records["taken"] == approx(-solution.records["given"], rel=1e-10)
    # Half a turn swaps the networks, and leaves the mesh as it is.
    assert solution.gather(unknowns[1]) == approx(1 - solution.gather(unknowns[2]), rel=1e-10)


SHARED = [pytest.param(name, marks=pytest.mark.mpi) for name in ("w", "side", "supply")]


@pytest.mark.parametrize("name", [*SHARED, "beta", "k", "rate", "inlet"])
def test_the_gradient_leaves_a_remainder_of_second_order(name):
    case = Tissue()
    domain, u, comm = case.domain, case.u, case.network.comm
    case.rate = fem.Constant(domain.mesh, (0.7, 2.0))
    case.supply = fem.Function(case.V)
    uptake = case.rate[0] * u / (case.rate[1] + u) - domain.trace(case.supply)
    F = [*case.F, ((1 + u**2) * case.leak + uptake * case.v) * domain.nodes]
    F.append(case.rate[0] * case.p * case.q * ufl.dx(case.mesh))
    problem = netms.FormProblem(F, [u, case.p], bcs=case.bcs)
    J = [case.p**2 * ufl.dx, case.wall * u * domain.nodes]
    J.append(case.w * domain.difference(u) ** 2 * domain.edges)
    control = getattr(case, name)
    gradient = problem.gradient(J, control)
    start = problem.evaluate(J)

    if isinstance(control, fem.Constant):
        values, change = control.value, np.ones_like(control.value)
        slope = gradient.value.sum()
    else:
        direction = fem.Function(control.function_space)
        values, change = control.x.array, direction.x.array
        change[:] = np.random.default_rng(comm.rank).uniform(0.2, 1, len(change))
        direction.x.scatter_forward()
        own = control.function_space.dofmap.index_map.size_local
        slope = comm.allreduce(gradient.x.array[:own] @ change[:own])
    base = values.copy()
    remainders = []
    for step in (2e-3, 1e-3):
        values[...] = base + step * change
        remainders.append(problem.solve(record={"J": J}).records["J"][0] - start - step * slope)
    assert np.log2(remainders[0] / remainders[1]) == approx(2, abs=0.02)


def test_the_gradient_of_a_linear_problem_is_the_sensitivity_and_follows_changes():
    domain = netms.Domain(GRAPH.network())
    u, w = domain.function("u"), domain.on_edges(1.0)
    F = w * domain.difference(u) * domain.difference(weight_of(u)) * domain.edges
    problem = netms.FormProblem(F, u, bcs=[domain.dirichletbc([1, 0], [0, 11], u)])
    problem.solve()
    domain.values(w)[:] = GRAPH.conductance
    gradient = problem.gradient(domain.on_nodes(np.arange(12) == 4) * u * domain.nodes, w)
    built_in = netms.SteadyProblem(domain.network, bcs=[netms.dirichletbc([1, 0], [0, 11])])
    expected = built_in.solve().sensitivity(netms.Average([4]))
    assert domain.gather(gradient) == approx(expected, rel=1e-10)
