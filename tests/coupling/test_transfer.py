"""Values from a mesh to the nodes and back."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_netms as netms
from coupling.continua import WORLD, box, integral
from dolfinx_netms import coupling
from support import approx, chain, lattice, reference_solve

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


def interpolated(domain, field, element=("P", 1)):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(field)
    return function


def at_nodes(function, network):
    matrix = coupling.interpolation_matrix(function.function_space, network)
    values = matrix.createVecLeft()
    matrix.mult(function.x.petsc_vec, values)
    return network.gather(values.array)


@pytest.mark.parametrize("scale", [1, 1e-7])
def test_the_matrix_evaluates_and_its_transpose_loads(scale):
    graph = lattice(5, 6, 7)
    network = graph.changed(x=scale * graph.x).network()
    domain = box([0, 0, 0], [scale] * 3, [3, 2, 4])
    function = interpolated(domain, lambda x: (x[0] / scale) ** 2 - x[2] / scale, ("P", 2))
    exact = graph.x[:, 0] ** 2 - graph.x[:, 2]
    assert np.allclose(at_nodes(function, network), exact, atol=1e-13)

    matrix = coupling.interpolation_matrix(function.function_space, network)
    assert matrix.size == (210, 7 * 5 * 9)
    load, rates = matrix.createVecs()
    rates.array[:] = network.node_ids
    matrix.multTranspose(rates, load)
    assert load.sum() == approx(np.arange(210).sum(), rel=1e-13)
    assert load.dot(function.x.petsc_vec) == approx(np.arange(210) @ exact, rel=1e-12)


def test_a_flat_network_meets_a_plane_mesh_at_any_height():
    graph = lattice(5, 5)
    network = graph.changed(x=np.column_stack([graph.x, np.full(25, 5e-5)])).network()
    function = interpolated(box([0, 0], [1, 1], [3, 3]), lambda x: x[1])
    assert np.allclose(at_nodes(function, network), graph.x[:, 1])


def test_a_node_outside_is_named_with_its_distance():
    network = chain(6).changed(x=1e-7 * np.arange(6.0)[:, None]).network()
    V = fem.functionspace(box([0], [3.5e-7], [4]), ("P", 1))
    with pytest.raises(netms.InputError, match=r"node 4 .* distance of 5e-08 \(nodes outside: 2"):
        coupling.interpolation_matrix(V, network)


@pytest.mark.parametrize("element", [("DG", 0), ("P", 1), ("DG", 1)])
def test_averages_and_densities_conserve(element):
    graph = lattice(11, 12, spread=1.0)
    network, values = graph.network(), np.random.default_rng(0).random(132)
    V = fem.functionspace(box([0, 0], [1, 1], [3, 3]), element)
    mean = at_nodes(coupling.average(V, network, values), network)
    assert graph.capacity @ mean == approx(graph.capacity @ values, rel=1e-13)
    assert values.min() < mean.min() < mean.max() < values.max()
    density = coupling.density(V, network, values)
    assert integral(density * ufl.dx) == approx(values.sum(), rel=1e-13)


def test_cell_means_by_hand():
    network = chain(5).changed(capacity=[1, 3, 1, 1, 1]).network()
    V = fem.functionspace(box([-0.5], [7.5], [4]), ("DG", 0))
    mean = coupling.average(V, network, np.array([4, 8, 1, np.nan, 2]), empty=-1.0)
    cells = np.round(V.tabulate_dof_coordinates()[:, 0] // 2).astype(int)
    assert np.allclose(mean.x.array, np.array([7, 1, 2, -1])[cells])
    with pytest.raises(netms.InputError, match="degree 0 or 1"):
        coupling.average(fem.functionspace(V.mesh, ("P", 2)), network, 1.0)


def test_functions_as_source_dirichlet_value_and_initial_state():
    graph = lattice(7, 6, spread=0.5)
    network, (x, y) = graph.network(), graph.x.T
    whole = box([0, 0], [1, 1], [4, 3])
    # The Dirichlet value is needed, and defined, only beside the left face.
    inlet = interpolated(box([-1, 0], [0, 1], [2, 2]), lambda x: 1 + x[1])
    problem = netms.TransientProblem(
        network,
        bcs=[netms.dirichletbc(inlet, "left")],
        source=interpolated(whole, lambda x: x[0]),
        initial=interpolated(whole, lambda x: x[0] - x[1]),
        reaction=fem.Constant(whole, 0.5),
        dt=0.1,
    )
    fixed = np.flatnonzero(x == 0)
    expected = reference_solve(
        graph, fixed, 1 + y[fixed], source=x, reaction=0.5, dt=0.1, steps=3, u0=x - y
    )
    assert np.allclose(problem.solve(3).gather(), expected, atol=1e-12)

    problem.source = inlet
    with pytest.raises(netms.InputError, match=r"node 6 .* outside the mesh of the source"):
        problem.solve(1)
    problem.source = 2 * inlet
    with pytest.raises(netms.InputError, match="UFL expression"):
        problem.solve(1)


@pytest.mark.filterwarnings("ignore:some edges are longer")
def test_wall_conductance_by_hand():
    graph = chain(4).changed(edges=[[0, 1], [1, 2], [2, 3], [1, 1]], conductance=[1, 1, 0, 1])
    network = graph.network(edge_data={"radius": [1.0, 2, 3, 4]})
    beta = coupling.wall_conductance(network, 0.5)
    assert np.allclose(network.gather(beta), 0.5 * np.pi * np.array([1, 3, 2, 0]))
    beta = coupling.wall_conductance(network, [1, 2, 3, 4], radius=0.1, length=[10, 20, 1, 1])
    assert np.allclose(network.gather(beta), np.pi * np.array([1, 5, 4, 0]))
    assert WORLD.allreduce(len(beta)) == 4
    for options, fault in [
        ({"radius": "diameter"}, "'diameter', but the network has: radius"),
        ({"radius": [1, -1, 1, 1]}, "-1 at edge 1"),
        ({"length": np.ones(7)}, "each of the 4 edges"),
    ]:
        with pytest.raises(netms.InputError, match=fault):
            coupling.wall_conductance(network, 1.0, **options)
