"""The partition of unity against DOLFINx's own evaluation."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, geometry, mesh
from dolfinx.mesh import CellType
from numpy.testing import assert_allclose

import dolfinx_netms as netms
from dolfinx_netms.spaces.multiscale.cover import locate_nodes
from dolfinx_netms.spaces.multiscale.grid import gather_grid
from support import chain, lattice, reference_solve, relative_error

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]

CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def distorted_mesh(comm, cell, n=3):
    """A graded unit box whose inner vertices are moved, so that its cells are not affine."""
    dim = CELLS[cell]
    if dim == 1:
        domain = mesh.create_unit_interval(comm, n)
    else:
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        domain = create(comm, *[n] * dim, CellType[cell])
    x = domain.geometry.x[:, :dim]
    x[:] = x**1.5 + 0.04 * np.prod(np.sin(np.pi * x), axis=1, keepdims=True)
    return domain


def cell_holding(domain, candidates, point):
    """By DOLFINx's pull-back: its collision test takes a warped hexahedron for its hull."""
    dim, simplex = domain.topology.dim, domain.topology.cell_name() in ("triangle", "tetrahedron")
    for cell in candidates:
        corners = domain.geometry.x[domain.geometry.dofmaps[0][cell], :dim]
        reference = domain.geometry.cmaps[0].pull_back(point[None, :dim], corners, tol=1e-13)
        if (
            reference.min() > -1e-12
            and (reference.sum() if simplex else reference.max()) < 1 + 1e-12
        ):
            return cell


def field(x):
    return np.sin(3 * x[0]) + x[1] ** 2 * np.cos(5 * x[2]) + x[0] * x[2]


@pytest.mark.parametrize(("side", "shift"), [(1.0, 0.0), (1e-7, 0.0), (1.0, 1e6)])
@pytest.mark.parametrize("cell", CELLS)
def test_hats_interpolate_like_dolfinx(cell, side, shift):
    dim, whole = CELLS[cell], distorted_mesh(MPI.COMM_SELF, cell)
    inside = np.pad(np.random.default_rng(0).random((300, dim)), ((0, 0), (0, 3 - dim)))
    points = np.vstack(
        [inside, whole.geometry.x, (whole.geometry.x[1:] + whole.geometry.x[:-1]) / 2]
    )
    function = fem.Function(fem.functionspace(whole, ("Lagrange", 1)))
    function.interpolate(field)
    near = geometry.compute_collisions_points(geometry.bb_tree(whole, dim, padding=1e-9), points)
    cells = [cell_holding(whole, near.links(i), point) for i, point in enumerate(points)]
    expected = function.eval(points, np.array(cells), tol=1e-13)[:, 0]

    domain = distorted_mesh(MPI.COMM_WORLD, cell)
    domain.geometry.x[:, :dim] = domain.geometry.x[:, :dim] * side + shift
    network = netms.Network(points[:, :dim] * side + shift, [], 1.0, 1.0)
    grid = gather_grid(domain)[0]
    cells = locate_nodes(grid, network)
    hats = grid.hats(cells, network.x)
    vertices = np.pad((grid.vertices[:, :dim] - shift) / side, ((0, 0), (0, 3 - dim)))
    values = (hats * field(vertices.T)[grid.cells[cells]]).sum(axis=1)
    assert_allclose(network.gather(values), expected, atol=1e-7 if shift else 1e-11)
    assert hats.min() >= 0
    assert_allclose(hats.sum(axis=1), 1, atol=1e-14)


@pytest.mark.parametrize("cell", CELLS)
def test_any_mesh_is_a_coarse_grid(cell):
    graph = lattice(*[{1: 60, 2: 20, 3: 10}[CELLS[cell]]] * CELLS[cell], spread=0.7)
    network, domain = graph.network(), distorted_mesh(MPI.COMM_WORLD, cell, 2)
    space = netms.multiscale_space(domain, network, modes=10)
    bcs, source = [netms.dirichletbc(0.0, "left")], graph.capacity
    exact = reference_solve(graph, network.nodes("left"), 0.0, source=source)
    few, many = (
        relative_error(netms.SteadyProblem(s, bcs=bcs, source=source).solve().gather(), exact)
        for s in (space.truncate(1), space)
    )
    assert many < min(few / 3, 0.05)


def test_flat_network_meets_a_2d_mesh_at_any_height():
    graph = lattice(5, 5, 1)
    network = graph.changed(x=graph.x + np.array([0, 0, 5e-5])).network()
    space = netms.multiscale_space(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), network, modes=1)
    bcs = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
    assert_allclose(
        netms.SteadyProblem(space, bcs=bcs).solve().gather(), 1 - graph.x[:, 0], atol=1e-12
    )


@pytest.mark.parametrize("side", [1.0, 1e-7])
def test_node_outside_is_named_with_its_distance(side):
    x = np.array([[0.5, 0.5], [1.3, 1.4], [0.2, 0.1], [0.5, -2.0]]) * side
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [side, side]], [2, 2])
    message = rf"node 1 at .* distance of {0.5 * side:.3g} \(nodes outside: 2\)"
    with pytest.raises(netms.InputError, match=message):
        netms.multiscale_space(domain, chain(4).changed(x=x).network())


def test_bad_grids():
    network = lattice(4, 4).network()
    for grid, message in [(0, "at least 1"), (2.5, "whole number"), ([2] * 4, "network is 2D")]:
        with pytest.raises(netms.InputError, match=message):
            netms.create_coarse_mesh(network, grid)


@pytest.mark.parametrize("shape", [(6,), (4, 4), (3, 3, 3)])
def test_a_mesh_of_one_cell_is_made_and_remade_on_any_number_of_ranks(shape):
    network = lattice(*shape).network()
    mesh = netms.create_coarse_mesh(network, 1)
    space = netms.multiscale_space(mesh, network, modes=1)
    for made in (mesh, space.cover.grid.create_mesh(network.comm)):
        assert made.topology.index_map(len(shape)).size_global == 1
        assert made.topology.index_map(0).size_global == 2 ** len(shape)
