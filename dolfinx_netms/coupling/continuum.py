"""The user's forms and Dirichlet conditions, assembled."""

from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_any
from dolfinx_netms.fem.evaluate import num_owned_dofs

#: Values in the continuum: a number, a function of x with shape (3, n), or a DOLFINx function.
type ContinuumField = float | Callable[[Floats], Floats] | fem.Function


def space_of(form: ufl.Form, name: str, rank: int) -> fem.FunctionSpace:
    """The one function space of a linear or bilinear UFL form."""
    kind = "bilinear" if rank == 2 else "linear"
    if not isinstance(form, ufl.Form):
        raise InputError(f"{name} must be a {kind} UFL form, not {type(form).__name__}")
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if len(spaces) != rank or spaces[0] != spaces[-1]:
        raise InputError(
            f"{name} must be a {kind} form on one function space, but it has {len(spaces)} "
            f"arguments{' on different spaces' if len(spaces) == rank else ''}"
        )
    return spaces[0]


class Bilinear:
    """A bilinear form, assembled again only when one of its coefficients has changed."""

    def __init__(self, form: ufl.Form, name: str) -> None:
        self._form, self._name, self._compiled = form, name, fem.form(form)
        self._values: list[np.ndarray] = []
        self._matrix: PETSc.Mat | None = None

    def matrix(self) -> PETSc.Mat:
        """The matrix without Dirichlet conditions; the same object if unchanged. Collective."""
        comm = self._compiled.mesh.comm
        values = [function.x.array for function in self._form.coefficients()]
        values += [constant.value for constant in self._form.constants()]
        changed = self._matrix is None or not all(map(np.array_equal, values, self._values))
        if global_any(comm, changed):
            matrix = assemble_matrix(self._compiled)
            matrix.assemble()
            if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
                raise InputError(f"{self._name} is not finite; check its coefficients")
            self._matrix, self._values = matrix, [array.copy() for array in values]
        return self._matrix


class Continuum:
    """``m(dp/dt, v) + a(p, v) = L(v)``, on this rank's own dofs. All methods are collective."""

    def __init__(self, a: ufl.Form, L: ufl.Form | None, m: ufl.Form | None) -> None:
        self.V = space_of(a, "a", 2)
        for name, form, rank in (("L", L, 1), ("mass", m, 2)):
            if form is not None and space_of(form, name, rank) != self.V:
                raise InputError(f"{name} must be a form on the same function space as a")
        self.size = num_owned_dofs(self.V)
        self.stiffness = Bilinear(a, "the form a")
        self.mass = None if m is None else Bilinear(m, "the mass form")
        self._load = None if L is None else fem.form(L)

    def load(self) -> Floats:
        """L, with its coefficients as they are now."""
        if self._load is None:
            return np.zeros(self.size)
        assembled = fem.assemble_vector(self._load)
        assembled.scatter_reverse(la.InsertMode.add)
        return self._finite(assembled.array, "the form L")

    def fixed(self, bcs: Sequence[fem.DirichletBC]) -> Mask:
        """The dofs that the conditions fix."""
        marks = la.vector(self.V.dofmap.index_map)
        for number, bc in enumerate(bcs):
            if bc.function_space.dofmap.index_map is not marks.index_map:
                raise InputError(
                    f"DOLFINx Dirichlet condition {number} is not on the function space of a"
                )
            marks.array[bc.dof_indices()[0]] = 1.0
        return marks.array[: self.size] > 0

    def lift(self, bcs: Sequence[fem.DirichletBC]) -> Floats:
        """The Dirichlet values as they are now, and zero at other dofs."""
        values = la.vector(self.V.dofmap.index_map).array
        for bc in bcs:
            bc.set(values)
        return self._finite(values, "a Dirichlet value of the continuum")

    def values(self, field: ContinuumField, name: str) -> Floats:
        """The dofs of a field."""
        function = fem.Function(self.V)
        with collective_errors(self.V.mesh.comm):
            if isinstance(field, Real):
                function.x.array[:] = field
            elif not callable(field):
                raise InputError(f"{name} must be a number or a function, not {field!r}")
            elif isinstance(field, fem.Function) and field.function_space.mesh is not self.V.mesh:
                raise InputError(f"{name} is a function on another mesh than that of a")
            else:
                function.interpolate(field)
        return self._finite(function.x.array, name)

    def _finite(self, values: Floats, name: str) -> Floats:
        if global_any(self.V.mesh.comm, ~np.isfinite(values[: self.size])):
            raise InputError(f"{name} is not finite everywhere")
        return values[: self.size].copy()
