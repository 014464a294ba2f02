"""Continuum problems for the tests, with few distinct forms to compile."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh

WORLD = MPI.COMM_WORLD


def box(lower, upper, cells, cell_type=None):
    if len(cells) == 1:
        return mesh.create_interval(WORLD, cells[0], [*lower, *upper])
    corners = np.array([lower, upper], dtype=float)
    if len(cells) == 2:
        return mesh.create_rectangle(WORLD, corners, cells, cell_type or mesh.CellType.triangle)
    return mesh.create_box(WORLD, corners, cells, cell_type or mesh.CellType.hexahedron)


class Darcy:
    """``s dp/dt - div(k grad p) = f`` with constant coefficients."""

    def __init__(self, domain, k=1.0, f=0.0, s=1.0, degree=1):
        self.mesh, self.V = domain, fem.functionspace(domain, ("P", degree))
        self.k, self.f, self.s = (fem.Constant(domain, float(value)) for value in (k, f, s))
        p, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.a = self.k * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
        self.L, self.mass = self.f * v * ufl.dx, self.s * p * v * ufl.dx

    def facets(self, axis, at):
        size = WORLD.allreduce(np.abs(self.mesh.geometry.x).max(initial=0), MPI.MAX)
        return mesh.locate_entities_boundary(
            self.mesh, self.mesh.topology.dim - 1, lambda x: np.abs(x[axis] - at) <= 1e-12 * size
        )

    def dofs(self, axis, at):
        tdim = self.mesh.topology.dim
        facets = self.facets(axis, at)
        self.mesh.topology.create_connectivity(tdim - 1, tdim)
        return fem.locate_dofs_topological(self.V, tdim - 1, facets)

    def bc(self, value, axis, at):
        value = value if isinstance(value, fem.Constant) else float(value)
        return fem.dirichletbc(value, self.dofs(axis, at), self.V)

    def apply(self, form, values):
        """This rank's rows of a form's matrix times ghosted dofs, by DOLFINx alone."""
        function = fem.Function(self.V)
        function.x.array[:] = values
        product = fem.assemble_vector(fem.form(ufl.action(form, function)))
        product.scatter_reverse(la.InsertMode.add)
        return product.array[: self.V.dofmap.index_map.size_local]


def integral(expression):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(expression)))


def largest(values):
    return WORLD.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)


def dof_errors(p, exact):
    return p.x.array - exact(p.function_space.tabulate_dof_coordinates().T)
