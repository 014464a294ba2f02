"""Scalar finite element spaces at arbitrary points, whichever rank holds their cells."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import unlimited
from dolfinx_netms.base.petsc import create_matrix, product
from dolfinx_netms.fem.locate import REACH, bulge_of, distance_to_cells, locate_points


@dataclass(frozen=True)
class Evaluation:
    """The basis functions of a space at this rank's points.

    Attributes:
        rows: Their values: points by global dofs. A point outside the mesh has an empty row.
        inside: Which points lie in the mesh.
        cell_size: The shortest edge of each point's cell; infinite outside.
    """

    rows: sparse.csr_array
    inside: Mask
    cell_size: Floats


def require_scalar_space(V: FunctionSpace, comm: MPI.Comm) -> None:
    """Refuse a space that cannot be evaluated here, or that lives on other ranks than ``comm``."""
    if not isinstance(V, FunctionSpace):
        raise InputError(f"a DOLFINx function space is needed, not {type(V).__name__}")
    if len(V.mesh.geometry.cmaps) > 1:
        raise InputError("a mesh with more than one cell type is not supported")
    element = V.ufl_element()
    if len(V.component()):
        raise InputError("the function space is part of a larger one; collapse it first")
    if (
        V.value_shape
        or element.is_mixed
        or element.is_quadrature
        or element.is_real
        or element.map_type != basix.MapType.identity
        or V.element.needs_dof_transformations
    ):
        raise InputError(f"the function space must be scalar Lagrange or DG, not {element}")
    if MPI.Comm.Compare(V.mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            f"the mesh and the network must share a communicator, but have {V.mesh.comm.size} "
            f"and {comm.size} ranks"
        )


def dofs_of_one(V: FunctionSpace) -> Floats:
    """This rank's own dofs of the function 1 in a scalar space. Most bases have all ones."""
    element = V.element.basix_element
    inside = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree)[0]
    basis = element.tabulate(0, inside.astype(element.dtype))[0, :, :, 0].astype(np.float64)
    if np.allclose(basis.sum(axis=1), 1, rtol=0, atol=1e-5):
        return np.ones(num_owned_dofs(V))
    coefficients = np.linalg.lstsq(basis, np.ones(len(basis)))[0]
    if not np.allclose(basis @ coefficients, 1, rtol=0, atol=1e-5):
        raise InputError(f"the function space must hold constants, which {V.ufl_element()} cannot")
    dofs = np.zeros(num_owned_dofs(V) + V.dofmap.index_map.num_ghosts)
    dofs[V.dofmap.list] = np.where(np.abs(coefficients) > 1e-6, coefficients, 0.0)
    return dofs[: num_owned_dofs(V)]


def num_owned_dofs(V: FunctionSpace) -> int:
    """The dofs of a scalar space that this rank owns."""
    return int(V.dofmap.index_map.size_local)


def cell_nodes(mesh: Mesh, cells: Indices | slice = slice(None)) -> Floats:
    """The geometry nodes of some of this rank's cells, of shape (cells, nodes per cell, 3)."""
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells]].astype(np.float64, copy=False)


def basis_rows(V: FunctionSpace, cells: Indices, reference: Floats) -> sparse.csr_array:
    """The basis at one reference point in each of some local cells: points by global dofs."""
    index_map, element = V.dofmap.index_map, V.element.basix_element
    shape = (len(cells), index_map.size_global)
    if not len(cells):
        return sparse.csr_array(shape)
    values = element.tabulate(0, np.ascontiguousarray(reference, element.dtype))[0, :, :, 0]
    # Round-off on a face would tie the point to dofs that do not reach it.
    values[np.abs(values) < 1e-14] = 0.0
    columns = index_map.local_to_global(V.dofmap.list[cells].ravel())
    starts = np.arange(len(cells) + 1) * values.shape[1]
    rows = sparse.csr_array((values.ravel().astype(np.float64), columns, starts), shape=shape)
    rows.eliminate_zeros()
    return rows


def evaluate_basis(V: FunctionSpace, points: Floats) -> Evaluation:
    """The basis of a scalar space at each rank's own points, of shape (n, 3). Collective.

    A point on a face goes to the cell that came first in the mesh's input, so that a discontinuous
    function has the same value there on any number of ranks.
    """
    comm = V.mesh.comm
    x = V.mesh.geometry.x
    bulge = x.dtype.type(bulge_of(V.mesh))
    box = [x.min(0, initial=np.inf) - bulge, x.max(0, initial=-np.inf) + bulge]
    boxes = np.array(comm.allgather(box))
    whole = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
    round_off = 16 * float(np.spacing(np.abs(whole).max()))
    reach = REACH * float(np.ptp(whole, axis=0).max()) + round_off

    asked = [
        np.flatnonzero(((points >= lower - reach) & (points <= upper + reach)).all(axis=1))
        for lower, upper in boxes.astype(np.float64)
    ]
    questions = _exchange(comm, [points[which] for which in asked])
    answers = _exchange(comm, _answer(V, questions, reach))

    point = np.concatenate(
        [which[found] for which, (found, *_) in zip(asked, answers, strict=True)]
    )
    gap, precedence, size = (np.concatenate([answer[k] for answer in answers]) for k in (1, 2, 3))
    order = np.lexsort((precedence, np.where(gap <= 4 * round_off, 0.0, gap), point))
    best = order[np.diff(point[order], prepend=-1) > 0]
    choice = sparse.csr_array((np.ones(len(best)), (point[best], best)), (len(points), len(point)))
    cell_size = np.full(len(points), np.inf)
    cell_size[point[best]] = size[best]
    rows = choice @ sparse.vstack([answer[4] for answer in answers], format="csr")
    return Evaluation(rows, np.isfinite(cell_size), cell_size)


def _exchange[T](comm: MPI.Comm, messages: list[T]) -> list[T]:
    return messages if comm.size == 1 else unlimited(comm).alltoall(messages)


def _answer(V: FunctionSpace, questions: list[Floats], reach: float) -> list[tuple]:
    """For each rank's points: which are here, their gap, their cell's number and size, the rows."""
    mesh, precedence = V.mesh, _cell_precedence(V.mesh)
    located = locate_points(mesh, np.concatenate(questions), reach, precedence)
    cuts = np.cumsum([len(points) for points in questions])[:-1]
    answers = []
    for cells, reference, gaps in zip(*(np.split(array, cuts) for array in located), strict=True):
        found = np.flatnonzero(cells >= 0)
        cells = cells[found]
        rows = basis_rows(V, cells, reference[found])
        answers.append((found, gaps[found], precedence[cells], _shortest_edges(mesh, cells), rows))
    return answers


def _cell_precedence(mesh: Mesh) -> Indices:
    cells = mesh.topology.index_map(mesh.topology.dim)
    count = cells.size_local + cells.num_ghosts
    try:
        original = np.asarray(mesh.topology.original_cell_index)
    except RuntimeError:
        original = np.zeros(0, dtype=np.int64)
    if len(original) == count:
        return original
    # A submesh has no input order.
    return cells.local_to_global(np.arange(count, dtype=np.int32))


def _shortest_edges(mesh: Mesh, cells: Indices) -> Floats:
    distinct, which = np.unique(cells, return_inverse=True)
    first, second = np.transpose(basix.topology(mesh.basix_cell())[1])
    nodes = cell_nodes(mesh, distinct)
    return np.linalg.norm(nodes[:, first] - nodes[:, second], axis=2).min(axis=1)[which]


def evaluate_function(function: Function, rows: sparse.csr_array, comm: MPI.Comm) -> Floats:
    """Each rank's rows, with global columns, times a function's dofs. Collective.

    ``comm`` must not be the mesh's own duplicate, which PETSc would never let go of.
    """
    V = function.function_space
    if function.x.array.dtype.kind != "f":
        raise InputError(f"the function {function.name} must be real, not {function.x.array.dtype}")
    matrix = create_matrix(comm, rows, num_owned_dofs(V))
    return product(matrix, function.x.array[: num_owned_dofs(V)])


def distance_to_mesh(mesh: Mesh, point: Floats) -> float:
    """How far a point, the same on every rank, is from the mesh. Collective."""
    return float(mesh.comm.allreduce(distance_to_cells(cell_nodes(mesh), point), MPI.MIN))
