"""Evaluation at arbitrary points, against polynomials that the spaces hold exactly."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from dolfinx.mesh import CellType

import dolfinx_netms as netms
from dolfinx_netms.fem.evaluate import evaluate_basis, evaluate_function, require_scalar_space

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]
WORLD = MPI.COMM_WORLD


def unit_mesh(cell, cells=3, comm=WORLD):
    if cell == "interval":
        return mesh.create_unit_interval(comm, cells)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, cells, cells, CellType[cell])
    return mesh.create_unit_cube(comm, cells, cells, cells, CellType[cell])


def own_points(dim, count=200):
    """Other points on each rank, some of them on faces and vertices."""
    points = np.random.default_rng(WORLD.rank).random((count, 3))
    points[: count // 4] = np.round(3 * points[: count // 4]) / 3
    points[:, dim:] = 0
    return points


def values_at(function, points):
    return evaluate_function(
        function, evaluate_basis(function.function_space, points).rows, MPI.COMM_WORLD
    )


@pytest.mark.parametrize("element", [("P", 1), ("P", 3), ("DG", 2)])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-7, 0), (1, 1e6)])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_polynomials_are_reproduced(cell, scale, shift, element):
    def exact(x):
        return (1 + x[0] - 2 * x[1] + 0.5 * x[2]) ** element[1]

    domain = unit_mesh(cell)
    dim = domain.geometry.dim
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(exact)
    offset = shift * (np.arange(3) < dim)
    domain.geometry.x[:] = scale * domain.geometry.x + offset
    points = own_points(dim)
    error = values_at(function, scale * points + offset) - exact(points.T)
    assert np.abs(error).max() < (1e-7 if shift else 1e-11)


def test_curved_cells():
    radius, angle = np.meshgrid(np.linspace(1, 2, 3), np.linspace(0, np.pi / 2, 9))
    x = 1e-7 * np.column_stack([(radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel()])
    cells = 6 * np.arange(4)[:, None] + [0, 2, 6, 8, 1, 3, 5, 7, 4]
    if WORLD.rank:
        x, cells = x[:0], cells[:0]
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    function = fem.Function(fem.functionspace(mesh.create_mesh(WORLD, cells, element, x), ("P", 2)))
    function.interpolate(lambda x: 1e7 * (x[0] + 3 * x[1]))
    # These lie beyond the chords of the outer arc.
    angles = np.linspace(0, np.pi / 2, 50)
    points = 1.995 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    assert np.allclose(values_at(function, 1e-7 * points), points @ [1, 3, 0], rtol=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_jump_has_the_same_side_on_any_number_of_ranks(cell):
    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        domain = unit_mesh(cell, comm=comm)
        function = fem.Function(fem.functionspace(domain, ("DG", 0)))
        function.interpolate(lambda x: x[0] + 10 * x[1] + 100 * x[2])
        found.append(values_at(function, own_points(domain.geometry.dim)))
    assert np.allclose(*found)


def test_points_in_a_hole_and_beyond_are_outside():
    whole = unit_mesh("quadrilateral")
    cells = mesh.locate_entities(whole, 2, lambda x: np.abs(x[0] - 0.5) > 0.1)
    kept = cells[np.abs(mesh.compute_midpoints(whole, 2, cells)[:, 0] - 0.5) > 0.1]
    V = fem.functionspace(mesh.create_submesh(whole, 2, kept)[0], ("P", 1))
    points = np.array([[0.1, 0.5, 0], [0.5, 0.5, 0], [1.01, 0.5, 0], [1, 1, 0], [0.1, 0.5, 0.1]])
    found = evaluate_basis(V, points)
    assert found.inside.tolist() == [True, False, False, True, False]
    assert np.allclose(found.rows.sum(axis=1), found.inside)
    assert np.allclose(found.cell_size[found.inside], 1 / 3)


def test_ranks_without_cells_or_points():
    function = fem.Function(fem.functionspace(unit_mesh("interval", 2), ("P", 1)))
    function.interpolate(lambda x: x[0])
    points = own_points(1, 8 if WORLD.rank == WORLD.size - 1 else 0)
    assert np.allclose(values_at(function, points), points[:, 0])


def test_other_spaces_are_refused():
    domain = unit_mesh("triangle")
    vector = fem.functionspace(domain, ("P", 1, (2,)))
    for space, fault in [
        (vector, "scalar"),
        (fem.functionspace(domain, ("RT", 1)), "scalar"),
        (vector.sub(0), "collapse"),
        (domain, "function space is needed"),
    ]:
        with pytest.raises(netms.InputError, match=fault):
            require_scalar_space(space, WORLD)
