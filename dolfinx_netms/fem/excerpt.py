"""Some cells of a mesh, copied apart from each other into a small mesh of one rank.

No two of them share a dof there, so DOLFINx's assemblers give each cell's own tensor, at a cost
that does not depend on the whole mesh.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_netms.base.arrays import Indices

#: Beyond this degree, the order of a cell's points depends on its neighbours.
_HIGHEST_GEOMETRY = 2


def can_be_copied(V: fem.FunctionSpace) -> bool:
    """Whether a function is the same in a cell whatever its neighbours, given its dofs there."""
    is_plain = not (V.element.needs_dof_transformations or V.ufl_element().is_real)
    degree = V.mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree
    return is_plain and degree <= _HIGHEST_GEOMETRY


def cell_dofs(V: fem.FunctionSpace, cells: Indices) -> Indices:
    """The places in a function's array of some cells' dofs, by dof and cell."""
    width = V.dofmap.bs
    places = V.dofmap.list[cells][:, :, None] * width + np.arange(width)
    return places.reshape(len(cells), V.dofmap.list.shape[1] * width).T


class Excerpt:
    """The copy. A cell may be listed more than once.

    Attributes:
        mesh: The small mesh.
        cells: The number there of each listed cell.
    """

    def __init__(self, whole: mesh.Mesh, cells: Indices) -> None:
        self._originals = cells
        self._points = points = whole.geometry.dofmaps[0][cells]
        x = whole.geometry.x[points.ravel(), : whole.geometry.dim]
        corners = np.arange(points.size, dtype=np.int64).reshape(points.shape)
        element = ufl.Mesh(whole.ufl_domain().ufl_coordinate_element())
        self.mesh = mesh.create_mesh(MPI.COMM_SELF, corners, element, x)
        self.cells = np.argsort(self.mesh.topology.original_cell_index).astype(np.int32)
        self._spaces: dict[object, fem.FunctionSpace] = {}

    def space_like(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        """The space of the same element."""
        element = V.ufl_element()
        if element not in self._spaces:
            self._spaces[element] = fem.functionspace(self.mesh, element)
        return self._spaces[element]

    def places(self, V: fem.FunctionSpace) -> Indices:
        """Those of the listed cells' dofs in such a space's arrays, by dof and cell."""
        return cell_dofs(self.space_like(V), self.cells)

    def copy_values(self, original: fem.Function, copy: fem.Function) -> None:
        """Give a function here the values that one on the whole mesh has now."""
        V = original.function_space
        copy.x.array[self.places(V)] = original.x.array[cell_dofs(V, self._originals)]

    def follow_geometry(self, whole: mesh.Mesh) -> None:
        """Move the cells to where they are now."""
        geometry = self.mesh.geometry
        geometry.x[geometry.dofmaps[0][self.cells]] = whole.geometry.x[self._points]
