"""One scalar written as forms, against SciPy and on awkward networks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import expm

import dolfinx_netms as netms
from support import Graph, approx, chain, lattice, reference_solve, steady_reference


class Diffusion:
    """The graph's own equation, as forms."""

    def __init__(self, graph):
        self.domain = domain = netms.Domain(graph.network())
        self.u = u = domain.function("u")
        self.v = v = ufl.TestFunction(u.function_space)
        self.w = domain.on_edges(graph.conductance)
        self.F = self.w * domain.difference(u) * domain.difference(v) * domain.edges
        self.storage = domain.on_nodes(graph.capacity) * u * v * domain.nodes

    def problem(self, values, nodes, *others, **options):
        bcs = [self.domain.dirichletbc(values, nodes, self.u)] if len(nodes) else []
        return netms.FormProblem([self.F, *others], self.u, bcs=bcs, **options)


def graph_with(x, edges, conductance=1.0):
    conductance = np.broadcast_to(conductance, len(edges)) * 1.0
    return Graph(np.reshape(x, (len(x), -1)) * 1.0, np.array(edges), conductance, np.ones(len(x)))


#: Parallel edges, a loop, an edge of length zero and a node with no edge.
AWKWARD = graph_with([0, 1, 1, 2, 5], [[0, 1], [1, 0], [0, 1], [1, 1], [1, 2], [3, 2]])
PAIR_APART = graph_with([0, 0.5, 1, 0.2, 0.4], [[0, 1], [1, 2], [3, 4]])


@pytest.mark.mpi
@pytest.mark.parametrize("scale", [1.0, 1e-18])
@pytest.mark.parametrize("steps", [3, 60])
def test_steps_with_a_source_and_a_changing_inlet(scale, steps):
    graph = lattice(5, 4, 3, spread=1.0)
    source = np.linspace(0, 1, 60)
    case = Diffusion(graph.changed(conductance=scale * graph.conductance))
    domain, u, v = case.domain, case.u, case.v
    uptake = scale * (0.3 * u - domain.on_nodes(source)) * v * domain.nodes
    inlet = netms.Modulated(1.0, np.sin)
    problem = case.problem(inlet, [0, 7], uptake, storage=scale * case.storage, dt=0.1)
    first = problem.solve(steps, record={"square": u**2 * domain.nodes})
    second = problem.solve(2, save_at=[])
    options = {"source": source, "reaction": 0.3, "dt": 0.1}
    expected = reference_solve(graph, [0, 7], np.sin, steps=steps, **options)
    assert first.gather() == approx(expected, rel=1e-8)
    assert first.records["square"][[0, -1]] == approx([0, expected @ expected], rel=1e-8)
    assert second.step_times[0] == first.times[-1]
    expected = reference_solve(graph, [0, 7], np.sin, steps=steps + 2, **options)
    assert domain.gather(u) == approx(expected, rel=1e-8)


def test_integrate_follows_the_exponential_of_the_matrix():
    graph = lattice(3, 3, spread=0.5)
    case = Diffusion(graph)
    start = np.arange(9.0)
    case.domain.values(case.u)[:] = start[case.domain.network.node_ids]
    mass = case.domain.on_nodes(graph.capacity) * case.u * case.domain.nodes
    solution = case.problem(0, [], storage=case.storage).integrate(0.5, record={"mass": mass})
    expected = expm(-0.5 * graph.laplacian.toarray() / graph.capacity[:, None]) @ start
    assert case.domain.gather(case.u) == approx(expected, rel=1e-5)
    assert solution.records["mass"] == approx(graph.capacity @ start, rel=1e-10)


def test_update_changes_coefficients_and_sees_each_state():
    case = Diffusion(chain(2))
    rate = fem.Constant(case.domain.mesh, 0.0)
    seen = []

    def update(time):
        rate.value = time
        seen.append(case.domain.values(case.u).sum())

    source = -rate * case.v * case.domain.nodes
    solution = case.problem(0, [], source, storage=case.storage, dt=1.0, update=update).solve(3)
    assert solution.gather() == approx([6, 6], rel=1e-12)
    assert seen == approx([0, 2, 6], rel=1e-12)


@pytest.mark.mpi
def test_awkward_edges_and_a_node_with_none():
    case = Diffusion(AWKWARD)
    case.domain.values(case.u)[:] = 7.0
    solution = case.problem([1.0, 0.0], [0, 3], storage=case.storage, dt=0.5).solve(2)
    expected = reference_solve(AWKWARD, [0, 3], [1, 0], dt=0.5, steps=2, u0=7.0)
    assert solution.gather() == approx(expected, rel=1e-12)
    assert expected[4] == approx(7.0)


@pytest.mark.mpi
def test_dolfinx_assembles_the_same_sums():
    domain = netms.Domain(AWKWARD.network())
    values = np.array([1.0, 2, 4, 8, 16])
    u, w = domain.on_nodes(values), domain.on_edges(np.arange(6.0))
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    first, second = domain.ends(u)
    J = w * (domain.difference(u**2) + first / second + u * domain.difference(x)) * domain.edges
    J += u * x * domain.nodes
    (a, b), along = values[AWKWARD.edges.T], np.diff(AWKWARD.x[AWKWARD.edges, 0])[:, 0]
    summands = np.arange(6) * (b**2 - a**2 + a / b + (a + b) / 2 * along)
    expected = np.delete(summands, 3).sum() + values @ AWKWARD.x[:, 0]
    assert domain.network.comm.allreduce(fem.assemble_scalar(fem.form(J))) == approx(
        expected, 1e-12
    )
    problem = netms.FormProblem(u * ufl.TestFunction(u.function_space) * domain.nodes, u)
    assert problem.evaluate(J) == approx(expected, rel=1e-12)


def test_a_hub_of_ten_thousand_edges():
    count = 10_000
    x = np.random.default_rng(0).random((count + 1, 3))
    graph = graph_with(x, np.column_stack([np.zeros(count, int), np.arange(1, count + 1)]))
    case = Diffusion(graph)
    solution = case.problem(0.0, [1], -case.v * case.domain.nodes).solve()
    assert solution.gather() == approx(reference_solve(graph, [1], 0.0, source=1.0), rel=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_floating_pair_has_no_steady_value(is_linear):
    case = Diffusion(PAIR_APART)
    domain, u, d = case.domain, case.u, case.domain.difference
    if not is_linear:
        case.F = case.w * d(u + u**3) * d(case.v) * domain.edges
    record = {"all": u * domain.nodes, "rate": case.w * d(u) * domain.edges}
    with pytest.warns(netms.NetworkWarning, match="2 floating nodes"):
        solution = case.problem(
            [1.0, 0.0],
            [0, 2],
        ).solve(record=record)
    found = domain.gather(u)
    potential = found if is_linear else (found + found**3) / 2
    np.testing.assert_allclose(potential, steady_reference(PAIR_APART), rtol=1e-10)
    assert np.isnan(solution.records["all"][0])
    assert solution.records["rate"] == approx([-1.0])


def test_a_floating_pair_keeps_its_mass_and_refuses_a_net_source():
    case = Diffusion(PAIR_APART)
    case.domain.values(case.u)[3] = 1.0
    solution = case.problem([1.0, 0.0], [0, 2], storage=case.storage, dt=1e20).solve(1)
    assert solution.gather() == approx([1, 0.5, 0, 0.5, 0.5], rel=1e-12)
    with pytest.raises(netms.InputError, match="cluster of node 3 has a net source"):
        case.problem([1.0, 0.0], [0, 2], -case.v * case.domain.nodes).solve()


def test_sources_that_balance_give_the_solution_of_mean_zero():
    case = Diffusion(chain(3).changed(capacity=[2.0, 1.0, 1.0]))
    source = case.domain.on_nodes([1.0, 0.0, -1.0])
    solution = case.problem(0, [], -source * case.v * case.domain.nodes).solve()
    assert solution.gather() == approx([0.75, -0.25, -1.25], rel=1e-12)


def test_a_threshold_is_not_taken_for_a_linear_term():
    case = Diffusion(chain(2))
    uptake = (ufl.conditional(case.u > 1, 3 * (case.u - 1), 0) - 1) * case.v * case.domain.nodes
    solution = case.problem(0, [], uptake, storage=case.storage, dt=0.75).solve(2)
    assert solution.gather() == approx([3.75 / 3.25] * 2, rel=1e-10)


@pytest.mark.parametrize("flow", [0.0, 1e-3, 0.049, -2.0, 30.0])
def test_the_fitted_flux_is_exact_along_a_chain(flow):
    case = Diffusion(chain(5))
    domain = case.domain
    flux = domain.fitted_flux(case.u, case.w, domain.on_edges(flow))
    case.F = -flux * domain.difference(case.v) * domain.edges
    expected = np.expm1(flow * np.arange(5)) / np.expm1(4 * flow) if flow else np.arange(5) / 4
    assert case.problem([0.0, 1.0], [0, 4]).solve().gather() == approx(expected, 1e-10, 1e-15)


@pytest.mark.mpi
@pytest.mark.parametrize("power", [1, 3])
def test_dividing_by_a_length_of_zero_names_the_edge(power):
    case = Diffusion(AWKWARD)
    domain, d = case.domain, case.domain.difference
    along = d(ufl.SpatialCoordinate(domain.mesh))
    case.F = d(case.u**power) * d(case.v) / ufl.sqrt(ufl.dot(along, along)) * domain.edges
    with pytest.raises(netms.InputError, match=r"F\[0\] .* not finite at edge 4"):
        case.problem([1.0, 0.0, 0.0], [0, 3, 4]).solve()


@pytest.mark.mpi
def test_mistakes_are_named():
    case = Diffusion(chain(3))
    domain, u, v = case.domain, case.u, case.v
    b = domain.function("b", (2,))
    elsewhere = netms.Domain(domain.network).function("s")
    holds = ufl.inner(b, ufl.TestFunction(b.function_space)) * domain.nodes
    twin = fem.Function(u.function_space, name="twin")
    for message, F, unknowns, options in [
        (r"test function of F\[1\] .* none of the unknowns \(u\)", [case.F, holds], u, {}),
        ("the unknown b has no equation", case.F, [u, b], {}),
        ("no form depends on the unknown u", v * domain.nodes, u, {}),
        (r"F\[0\] must be a UFL form", [u * v], u, {}),
        ("F has a term with no test function", (u * v + u) * domain.nodes, u, {}),
        ("F has a trial function", ufl.derivative(case.F, u), u, {}),
        ("s from another mesh or network", elsewhere * u * v * domain.nodes, u, {}),
        ("has its values on edges", case.w * u * v * domain.nodes, u, {}),
        ("u and twin share a function space", case.F, [u, twin], {}),
        ("fixes b, which is not an unknown", case.F, u, {"bcs": [domain.dirichletbc(0, [0], b)]}),
        (r"b has shape \(2,\)", holds, b, {"bcs": [domain.dirichletbc([1, 2, 3], [0], b)]}),
        ("give its storage", case.F, u, {"dt": 1.0}),
    ]:
        with pytest.raises(netms.InputError, match=message):
            netms.FormProblem(F, unknowns, **options)
    with pytest.raises(netms.InputError, match=r"shape \(7,\).* 2 edges"):
        domain.on_edges(np.ones(7))
    for measure in (domain.nodes, domain.edges):
        with pytest.raises(netms.InputError, match=r"needs a scalar, but .*b.* has shape \(2,\)"):
            b * v * measure
    with pytest.raises(netms.InputError, match="k is nan at node 2"):
        domain.on_nodes([0, 1, np.nan], "k")
    with pytest.raises(netms.InputError, match="node 0 is given two different"):
        bcs = [domain.dirichletbc(value, [0], u) for value in (0.0, 1.0)]
        netms.FormProblem(case.F, u, bcs=bcs).solve()


def test_made_up_coordinates_serve_sums_alone():
    network = netms.Network(None, [[0, 1], [1, 2]], [1.0, 3.0], 1.0)
    domain = netms.Domain(network)
    u, d = domain.function("u"), domain.difference
    v = ufl.TestFunction(u.function_space)
    bcs = [domain.dirichletbc([4.0, 0.0], [0, 2], u)]
    F = domain.on_edges([1.0, 3.0]) * d(u) * d(v) * domain.edges
    assert netms.FormProblem(F, u, bcs=bcs).solve().gather() == approx([4, 1, 0])
    slopes = ufl.inner(ufl.grad(u), ufl.grad(v))
    x = ufl.SpatialCoordinate(domain.mesh)
    for other in (slopes * domain.edges, u * v * ufl.dx, x[0] * v * domain.nodes):
        with pytest.raises(netms.InputError, match="needs true lengths"):
            netms.FormProblem([F, other], u, bcs=bcs)
    with pytest.raises(netms.InputError, match="needs true lengths"):
        netms.io.to_mesh(network)
