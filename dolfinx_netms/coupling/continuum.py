"""The user's forms and Dirichlet conditions, assembled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_any
from dolfinx_netms.base.petsc import create_matrix
from dolfinx_netms.fem.evaluate import num_owned_dofs, require_scalar_space

#: Values in the continuum: a number, a function of x with shape (3, n), or a DOLFINx function.
type ContinuumField = float | Callable[[Floats], Floats] | fem.Function


@dataclass(frozen=True, eq=False)
class Assembled:
    """The continuum's matrices at one moment, without Dirichlet conditions.

    Attributes:
        stiffness: That of the form a.
        mass: That of the mass form, if there is one.
        fixed: This rank's Dirichlet dofs.
        dim: The dimension of the mesh.
        precision: The round-off of the assembly.
    """

    stiffness: PETSc.Mat
    mass: PETSc.Mat | None
    fixed: Mask
    dim: int
    precision: float

    @property
    def nbytes(self) -> int:
        """About the memory of the matrices on this rank."""
        return 24 * int(self.stiffness.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])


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


def _is_nothing(form: object) -> bool:
    """Whether a form is absent, in any of the ways that UFL leaves one."""
    if isinstance(form, ufl.Form):
        return bool(form.empty())
    return (
        form is None or isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, Real) and form == 0)
    )


def _compiled(form: ufl.Form, name: str, entity_maps: Sequence[Any] | None) -> fem.Form:
    dtype = form.arguments()[0].ufl_function_space().mesh.geometry.x.dtype
    values = [each.x.array for each in form.coefficients()] + [c.value for c in form.constants()]
    if wrong := {str(each.dtype) for each in values if each.dtype != dtype}:
        raise InputError(f"{name} is on a {dtype} mesh, but has coefficients of {wrong.pop()}")
    if len(ufl.domain.extract_domains(form)) > 1 and not entity_maps:
        raise InputError(
            f"{name} involves more than one mesh, such as a submesh and its parent; give "
            "entity_maps, as for dolfinx.fem.form"
        )
    return fem.form(form, dtype=dtype, entity_maps=entity_maps)


class Bilinear:
    """A bilinear form, assembled again only when a coefficient or the geometry has changed."""

    def __init__(self, form: ufl.Form, name: str, entity_maps: Sequence[Any] | None) -> None:
        self._form = form
        self._name = name
        self._compiled = _compiled(form, name, entity_maps)
        self._inputs: list[np.ndarray] = []
        self._matrix: PETSc.Mat | None = None

    def matrix(self, comm: MPI.Comm) -> PETSc.Mat:
        """The matrix without Dirichlet conditions; the same object if unchanged. Collective.

        It lives on our communicator. On the mesh's own, PETSc would keep it, and that
        communicator, until someone cleaned up there.
        """
        inputs = [function.x.array for function in self._form.coefficients()]
        inputs += [constant.value for constant in self._form.constants()]
        inputs.append(self._compiled.mesh.geometry.x)
        changed = self._matrix is None or not all(map(np.array_equal, inputs, self._inputs))
        if global_any(comm, changed):
            rows = self._assemble()
            if global_any(comm, ~np.isfinite(rows.data)):
                raise InputError(f"{self._name} is not finite; check its coefficients")
            self._matrix = create_matrix(comm, rows)
            self._inputs = [array.copy() for array in inputs]
        return self._matrix

    def _assemble(self) -> sparse.csr_array:
        matrix = fem.assemble_matrix(self._compiled)
        matrix.scatter_reverse()
        numbering = matrix.index_map(1)
        starts = np.array(matrix.indptr[: matrix.index_map(0).size_local + 1])
        columns = numbering.local_to_global(np.array(matrix.indices[: starts[-1]]))
        values = np.array(matrix.data[: starts[-1]], dtype=np.float64)
        return sparse.csr_array((values, columns, starts), (len(starts) - 1, numbering.size_global))


class Continuum:
    """``m(dp/dt, v) + a(p, v) = L(v)``, on this rank's own dofs. All methods are collective."""

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        m: ufl.Form | None,
        entity_maps: Sequence[Any] | None,
        comm: MPI.Comm,
    ) -> None:
        self.V = space_of(a, "a", 2)
        require_scalar_space(self.V, comm)
        L, m = (None if _is_nothing(form) else form for form in (L, m))
        for name, form, rank in (("L", L, 1), ("mass", m, 2)):
            if form is not None and space_of(form, name, rank) != self.V:
                raise InputError(f"{name} must be a form on the same function space as a")
        self.size = num_owned_dofs(self.V)
        self._comm = comm
        self._dtype = self.V.mesh.geometry.x.dtype
        self._stiffness = Bilinear(a, "the form a", entity_maps)
        self._mass = None if m is None else Bilinear(m, "the mass form", entity_maps)
        self._load = None if L is None else _compiled(L, "the form L", entity_maps)
        self._last: Assembled | None = None

    def assembled(self, fixed: Mask) -> Assembled:
        """The matrices as they are now; the same object if nothing has changed."""
        stiffness = self._stiffness.matrix(self._comm)
        mass = self._mass.matrix(self._comm) if self._mass else None
        last = self._last
        same = last is not None and last.stiffness is stiffness and last.mass is mass
        if last is None or global_any(self._comm, not same or (last.fixed != fixed).any()):
            precision = float(np.finfo(self._dtype).eps)
            last = self._last = Assembled(
                stiffness, mass, fixed, self.V.mesh.topology.dim, precision
            )
        return last

    def load(self) -> Floats:
        """L, with its coefficients as they are now."""
        if self._load is None:
            return np.zeros(self.size)
        assembled = fem.assemble_vector(self._load)
        assembled.scatter_reverse(la.InsertMode.add)
        return self._finite(assembled.array, "the form L")

    def fixed(self, conditions: Sequence[Sequence[fem.DirichletBC]]) -> Mask:
        """The dofs that each load's conditions fix, which must be the same for all."""
        index_map = self.V.dofmap.index_map
        marks = np.zeros((len(conditions), index_map.size_local + index_map.num_ghosts), dtype=bool)
        for marked, bcs in zip(marks, conditions, strict=True):
            for number, bc in enumerate(bcs):
                if bc.function_space.dofmap.index_map is not index_map:
                    raise InputError(
                        f"DOLFINx Dirichlet condition {number} is not on the function space of a"
                    )
                marked[bc.dof_indices()[0]] = True
        if global_any(self._comm, marks != marks[0]):
            raise InputError("all loads must fix the same dofs of the continuum")
        return marks[0, : self.size]

    def lift(self, bcs: Sequence[fem.DirichletBC]) -> Floats:
        """The Dirichlet values as they are now, and zero at other dofs."""
        index_map = self.V.dofmap.index_map
        values = np.zeros(index_map.size_local + index_map.num_ghosts, self._dtype)
        for bc in bcs:
            bc.set(values)
        return self._finite(values, "a Dirichlet value of the continuum")

    def values(self, field: ContinuumField, name: str) -> Floats:
        """The dofs of a field."""
        function = fem.Function(self.V, dtype=self._dtype)
        field = float(field.value) if isinstance(field, fem.Constant) else field
        with collective_errors(self._comm):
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
        if global_any(self._comm, ~np.isfinite(values[: self.size])):
            raise InputError(f"{name} is not finite everywhere")
        return values[: self.size].astype(np.float64)
