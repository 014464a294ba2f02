"""The coarse mesh as every rank holds it, and its hat functions."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx.mesh import Mesh, create_mesh

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.fem.locate import REACH, CellMaps, locate_points
from dolfinx_netms.fem.partitioner import cell_partitioner
from dolfinx_netms.spaces.multiscale.boxes import BoxGrid, as_boxes

CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True)
class CoarseGrid:
    """A whole first-order mesh, numbered the same way on any number of ranks.

    Attributes:
        vertices: Coordinates, shape (vertices, 3), sorted by z, then y, then x. Patch i is the
            union of the cells around vertex i.
        cells: The vertices of each cell, in Basix's order.
        cell_type: One of ``CELL_TYPES``.
        gdim: How many coordinates the mesh has.
    """

    vertices: Floats
    cells: Indices
    cell_type: str
    gdim: int

    @cached_property
    def element(self) -> basix.finite_element.FiniteElement:
        """The P1 element."""
        return basix.create_element(basix.ElementFamily.P, basix.CellType[self.cell_type], 1)

    def create_mesh(self, comm: MPI.Comm) -> Mesh:
        """The grid as a DOLFINx mesh again. Collective."""
        element = basix.ufl.element("Lagrange", self.cell_type, 1, shape=(self.gdim,))
        given = slice(None if comm.rank == 0 else 0)
        cells, x = self.cells[given].astype(np.int64), self.vertices[given, : self.gdim].copy()
        # A branching mesh of intervals or surfaces has more than two cells at a facet.
        links = max(2, int(np.bincount(self.cells.ravel()).max()))
        return create_mesh(comm, cells, element, x, cell_partitioner(len(self.cells)), links)

    def locate(self, points: Floats) -> Indices:
        """The cell of each point, or -1. A point on a face goes to the lowest cell."""
        reach = REACH * np.ptp(self.vertices, axis=0).max() + self._maps.round_off
        if self._boxes:
            return self._boxes.locate(points, reach)
        mesh = self.create_mesh(MPI.COMM_SELF)
        numbers = np.asarray(mesh.topology.original_cell_index)
        found = locate_points(mesh, points, reach, numbers)[0]
        return np.where(found < 0, -1, numbers[found])

    def hats(self, cells: Indices, points: Floats) -> Floats:
        """The hat of each vertex of each point's cell, at that point."""
        if self._boxes:
            return self._boxes.hats(cells, points).T
        if not len(cells):
            return np.zeros((0, self.cells.shape[1]))
        reference = self._maps.pull_back(cells, points)[0]
        values = self.element.tabulate(0, reference)[0, :, :, 0]
        # On a face the far hats must vanish exactly, or round-off would become a basis function.
        values[values < 1e-15] = 0.0
        return values / values.sum(axis=1, keepdims=True)

    @cached_property
    def _boxes(self) -> BoxGrid | None:
        return as_boxes(self.vertices, self.cells, self._maps.round_off)

    @cached_property
    def _maps(self) -> CellMaps:
        return CellMaps(self.element, self.vertices[self.cells])


def rounded_positions(points: Floats, vertices: Floats) -> Indices:
    """Coordinates in millionths of the box of some vertices, free of round-off."""
    relative = (points - vertices.min(axis=0)) / np.ptp(vertices, axis=0).max()
    # The odd offset keeps simple fractions away from the steps.
    return np.floor(relative * 1e6 + 1 / np.pi).astype(np.int64)


def gather_grid(mesh: Mesh) -> tuple[CoarseGrid, Indices]:
    """The grid of a DOLFINx mesh, and its number for each cell that this rank owns. Collective."""
    if not isinstance(mesh, Mesh):
        raise InputError(f"the coarse mesh must be a DOLFINx mesh, not {type(mesh).__name__}")
    geometry, comm, cell_type = mesh.geometry, mesh.comm, mesh.topology.cell_name()
    if cell_type not in CELL_TYPES or geometry.cmaps[0].degree != 1:
        raise InputError(
            f"the coarse mesh has {cell_type} cells of degree {geometry.cmaps[0].degree}; it must "
            f"be of first order, with one of these cell types: {', '.join(CELL_TYPES)}"
        )
    corners = geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
    numbers = geometry.index_map().local_to_global(corners.ravel()).reshape(corners.shape)
    parts = comm.allgather((numbers, geometry.x[corners.ravel()].astype(np.float64)))
    numbers, x = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    _, first, vertex = np.unique(numbers, return_index=True, return_inverse=True)

    # Sorting by position gives a numbering that is free of the partition, and has a narrow band.
    vertices = x[first]
    vertex_order = np.lexsort(rounded_positions(vertices, vertices).T)
    cells = np.argsort(vertex_order)[vertex.reshape(numbers.shape)]
    cell_order = np.lexsort(np.sort(cells, axis=1).T[::-1])
    before = sum(len(part[0]) for part in parts[: comm.rank])
    grid = CoarseGrid(vertices[vertex_order], cells[cell_order], cell_type, geometry.dim)
    return grid, np.argsort(cell_order)[before : before + len(corners)]
