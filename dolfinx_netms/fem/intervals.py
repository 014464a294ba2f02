"""A graph as a DOLFINx mesh of intervals that keeps its numbering and its ranks.

``create_mesh`` would build the cells' dual graph, which grows with the square of a hub's edges,
and would drop the nodes that have none. So the mesh is put together as ``create_point_mesh`` does.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, graph, mesh
from dolfinx.common import IndexMap

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_any, global_max


def interval_mesh(
    comm: MPI.Comm, vertices: IndexMap, x: Floats, cells: Indices, *, for_forms: bool = True
) -> mesh.Mesh:
    """The mesh of each rank's cells. Collective.

    Args:
        comm: The communicator.
        vertices: How the vertices are shared.
        x: The coordinates of this rank's vertices and ghosts.
        cells: The two vertices of each of this rank's cells, by their local numbers.
        for_forms: Whether every cell needs a length, even if that takes further points.
    """
    cells = np.array(cells, dtype=np.int32, order="C")
    cell_map = IndexMap(comm, len(cells))
    numbers = np.arange(*cell_map.local_range, dtype=np.int64)
    links = graph.adjacencylist(cells)._cpp_object
    topology = cpp.mesh.Topology(mesh.CellType.interval, vertices, cell_map, links, numbers)

    points, x, corners = (
        _with_lengths(comm, vertices, x, cells) if for_forms else (vertices, x, cells)
    )
    element = basix.ufl.element("Lagrange", "interval", 1, shape=(3,))
    numbers = np.append(np.arange(*points.local_range, dtype=np.int64), points.ghosts)
    mapping = fem.coordinate_element(mesh.CellType.interval, 1)
    geometry = mesh.create_geometry(points, corners, mapping, np.array(x, order="C"), numbers)
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), ufl.Mesh(element))


def _with_lengths(
    comm: MPI.Comm, vertices: IndexMap, x: Floats, cells: Indices
) -> tuple[IndexMap, Floats, Indices]:
    """A cell of length zero has no gradient, so it ends at a new point, one rounding away."""
    flat = np.arange(len(cells))
    for axis in x.T:
        ends = axis.take(cells if len(flat) == len(cells) else cells[flat])
        flat = flat[ends[:, 0] == ends[:, 1]]
    if not global_any(comm, len(flat)):
        return vertices, x, cells
    own = vertices.size_local
    added = x[cells[flat, 1]]
    added[:, 0] += 2 * np.spacing(global_max(comm, x[:, 0]) or 1.0)
    corners = np.where(cells < own, cells, cells + len(flat)).astype(np.int32)
    corners[flat, 1] = own + np.arange(len(flat))
    earlier = np.cumsum([0, *comm.allgather(len(flat))])
    ghosts = vertices.ghosts + earlier[vertices.owners]
    points = IndexMap(comm, own + len(flat), ghosts, vertices.owners, tag=1)
    return points, np.vstack([x[:own], added, x[own:]]), corners


class OrderedSpace(fem.FunctionSpace):
    """P1 or DG0 on such a mesh, whose dofs are in the order of its vertices or its cells.

    Args:
        intervals: The mesh.
        shape: That of a value.
        on_cells: Whether it is DG0.
    """

    def __init__(self, intervals: mesh.Mesh, shape: tuple[int, ...], *, on_cells: bool) -> None:
        family, degree = ("DG", 0) if on_cells else ("Lagrange", 1)
        element = basix.ufl.element(family, "interval", degree, shape=shape or None)
        compiled = fem.finiteelement(mesh.CellType.interval, element, np.float64)._cpp_object
        topology = intervals.topology
        numbering = topology.index_map(1 if on_cells else 0)
        dofs = topology.connectivity(1, 0)
        if on_cells:
            own = np.arange(numbering.size_local, dtype=np.int32)
            dofs = graph.adjacencylist(own[:, None])._cpp_object
        self.on_cells = on_cells
        self.width = int(np.prod(shape))
        layout = cpp.fem.create_element_dof_layout(compiled, [])
        dofmap = cpp.fem.DofMap(layout, numbering, self.width, dofs, self.width)
        space = cpp.fem.FunctionSpace_float64(intervals._cpp_object, compiled, dofmap)
        super().__init__(intervals, element, space)
