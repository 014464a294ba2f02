"""Coupled problems whose solutions are known."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import dolfinx_netms as netms
from coupling.continua import Darcy, box, dof_errors, integral, largest
from dolfinx_netms.coupling import CoupledSteadyProblem, Exchange, Interface, wall_conductance
from support import approx, chain, lattice


def rates(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


@pytest.mark.mpi
@pytest.mark.parametrize("gap", [None, 0.25])
def test_a_chain_and_a_rod_add_in_series(gap):
    network = chain(4).changed(conductance=[1, 2, 5]).network()
    rod = Darcy(box([3], [5], [7]), k=3)
    interface = Interface("right", rod.facets(0, 3), conductance=gap)
    bcs = [netms.dirichletbc(2.0, "left"), rod.bc(1.0, 0, 5)]
    solution = CoupledSteadyProblem(rod.a, None, network, interface, bcs=bcs).solve()
    rate = 1 / (1 + 1 / 2 + 1 / 5 + 2 / 3 + (1 / gap if gap else 0))
    assert solution.transfer() == approx(rate, rel=1e-14)
    assert solution.on_network.rate("left") == approx(rate, rel=1e-14)
    assert largest(dof_errors(solution.p, lambda x: 1 + rate * (5 - x[0]) / 3)) < 1e-14


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("cells", "cell_type", "degree", "tolerance"),
    [
        ([3, 12], CellType.triangle, 2, 1e-12),
        ([3, 7], CellType.triangle, 1, 1e-3),
        ([2, 6, 6], CellType.hexahedron, 1, 1e-12),
        ([2, 2, 2], CellType.hexahedron, 1, 1e-3),
        ([2, 7, 5], CellType.tetrahedron, 1, 1e-3),
    ],
)
def test_a_grid_and_a_block_add_in_series(cells, cell_type, degree, tolerance):
    """Exact where each facet belongs to one node, and near it where the two do not match."""
    dim, size = len(cells), 1e-6
    width = size / 6
    network = netms.gallery.finite_volume(np.full([6] * dim, 2e-12), 0.2, width)
    block = Darcy(
        box([size] + [0] * (dim - 1), [2 * size] + [size] * (dim - 1), cells, cell_type),
        k=5e-13,
        degree=degree,
    )
    half_cell = 2e-12 * width ** (dim - 1) / (width / 2)
    interface = Interface("right", block.facets(0, size), conductance=half_cell)
    bcs = [netms.dirichletbc(1.0, "left"), block.bc(0.0, 0, 2 * size)]
    solution = CoupledSteadyProblem(block.a, None, network, interface, bcs=bcs).solve()
    rate = size ** (dim - 1) / ((size - width / 2) / 2e-12 + size / 5e-13)
    assert solution.transfer() / rate == approx(1, abs=tolerance)


def test_an_interface_converges_as_the_mesh_is_refined():
    network, found = lattice(5, 5, spread=1.0).network(), []
    for cells in (8, 16, 32, 64):
        block = Darcy(box([1, 0], [2, 1], [cells, cells]))
        bcs = [netms.dirichletbc(1.0, "left"), block.bc(0.0, 0, 2)]
        interface = Interface("right", block.facets(0, 1))
        found.append(CoupledSteadyProblem(block.a, None, network, interface, bcs=bcs).solve())
    assert rates(np.diff([solution.transfer() for solution in found])).min() > 1.5


def test_a_lattice_converges_to_two_continua():
    """-K u'' = -b (u - p) and -k p'' = b (u - p); u(0) = 1, p(1) = 0, and no other flow."""
    K, k, b = 2.0, 0.5, 6.0
    decay = np.sqrt(b / K + b / k)

    def modes(x):
        """u and p, and their slopes, for each of the four constants."""
        one, cosh, sinh = np.ones_like(x), np.cosh(decay * x), np.sinh(decay * x)
        values = [[one, x, w * cosh, w * sinh] for w in (k, -K)]
        slopes = [[0 * x, one, w * decay * sinh, w * decay * cosh] for w in (k, -K)]
        return np.array(values + slopes)

    start, end = modes(np.float64(0)), modes(np.float64(1))
    constants = np.linalg.solve([start[0], end[1], end[2], start[3]], [1, 0, 0, 0])
    errors = []
    for side in (8, 16, 32, 64):
        graph = lattice(side + 1, side + 1)
        shares = np.where((graph.x > 0) & (graph.x < 1), 1.0, 0.5)
        along = np.ptp(graph.x[graph.edges], axis=1).argmax(axis=1)
        network = graph.changed(conductance=K * shares[graph.edges[:, 0], 1 - along]).network()
        matrix = Darcy(box([0, 0], [1, 1], [side // 2] * 2), k=k)
        solution = CoupledSteadyProblem(
            matrix.a,
            None,
            network,
            Exchange(b * shares.prod(axis=1) / side**2),
            bcs=[netms.dirichletbc(1.0, "left"), matrix.bc(0.0, 0, 1)],
        ).solve()
        in_u = solution.u - constants @ modes(network.x[:, 0])[0]
        in_p = dof_errors(solution.p, lambda x: constants @ modes(x[0])[1])
        errors.append([np.sqrt(np.mean(in_u**2)), np.sqrt(np.mean(in_p**2))])
    assert rates(errors).min() > 1.9
    assert max(errors[-1]) < 1e-3


def straight_vessel(cells, *, averaged):
    """The errors in u, and in p in L2, of a vessel that loses a unit rate per length."""
    radius, height, permeability = 0.17, 0.25, 3.0
    graph = chain(5).changed(x=np.linspace([0, 0, 0], [0, 0, height], 5))
    network = graph.network(edge_data={"radius": np.full(4, radius)})
    tissue = Darcy(box([-1, -1, 0], [1, 1, height], [cells, cells, 1]))
    far = fem.Function(tissue.V)
    far.interpolate(lambda x: -np.log(np.hypot(x[0], x[1]).clip(radius)) / (2 * np.pi))
    sides = np.concatenate([tissue.dofs(axis, at) for axis in (0, 1) for at in (-1, 1)])
    solution = CoupledSteadyProblem(
        tissue.a,
        None,
        network,
        Exchange(wall_conductance(network, permeability), radius="radius" if averaged else None),
        bcs=[fem.dirichletbc(far, np.unique(sides))],
        source=height * np.array([1, 2, 2, 2, 1]) / 8,
    ).solve()
    x = ufl.SpatialCoordinate(tissue.mesh)
    exact = -ufl.ln(ufl.max_value(x[0] ** 2 + x[1] ** 2, radius**2)) / (4 * np.pi)
    in_vessel = (1 / (radius * permeability) - np.log(radius)) / (2 * np.pi)
    squared = integral((solution.p - exact) ** 2 * ufl.dx(degree=6))
    return largest(solution.u - in_vessel) / in_vessel, np.sqrt(squared)


def test_a_straight_vessel_converges_to_the_logarithm():
    errors = np.array([straight_vessel(cells, averaged=True) for cells in (16, 32, 64, 128)])
    # The mesh does not follow the kink at the wall, which allows the orders 1 and 3/2.
    in_u, in_p = rates(errors).mean(axis=0)
    assert in_u > 0.9
    assert in_p > 1.4
    assert errors[-1, 0] < 0.005


def test_without_the_wall_it_does_not():
    errors = [straight_vessel(cells, averaged=False)[0] for cells in (16, 32)]
    assert errors[1] > errors[0] > 0.1


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.filterwarnings("ignore:some edges are longer")
def test_the_wall_mean_leaves_out_what_is_outside(dim):
    """The vessel lies in the face y = 0 of a block that is held at p = y."""
    radius = 0.2
    ends = [[0.2, 0, 0.5][:dim], [0.8, 0, 0.5][:dim]]
    network = chain(3).changed(x=np.linspace(*ends, 3)).network()
    block = Darcy(box([0] * dim, [1] * dim, [16] * dim))
    held = fem.Function(block.V)
    held.interpolate(lambda x: x[1])
    bc = fem.dirichletbc(held, np.arange(len(held.x.array), dtype=np.int32))
    exchange = Exchange(1.0, radius=radius)
    solution = CoupledSteadyProblem(block.a, None, network, exchange, bcs=[bc]).solve()
    expected = radius if dim == 2 else 2 * radius / np.pi
    assert np.allclose(solution.on_network.gather(), expected, rtol=0.01)


@pytest.mark.mpi
def test_a_wall_that_lies_wholly_outside_is_reported():
    network = chain(3).changed(x=np.linspace([0.2, 0.5], [0.8, 0.5], 3)).network()
    block = Darcy(box([0, 0], [1, 1], [4, 4]))
    with pytest.warns(netms.NetworkWarning, match="3 nodes have no wall inside"):
        problem = CoupledSteadyProblem(block.a, None, network, Exchange(1e-9, radius=2.0))
    problem.bcs = [block.bc(0.0, 1, 0), block.bc(2.0, 1, 1)]
    assert np.allclose(problem.solve().on_network.gather(), 1.0)
