"""The user's linear forms, assembled."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.common import IndexMap
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import create_matrix, local_rows
from dolfinx_netms.coupling.dofs import Dofs
from dolfinx_netms.fem.evaluate import require_scalar_space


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


def is_nothing(form: object) -> bool:
    """Whether a form is absent, in any of the ways that UFL leaves one."""
    if isinstance(form, ufl.Form):
        return bool(form.empty())
    return (
        form is None or isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, Real) and form == 0)
    )


def compiled(form: ufl.Form, name: str, entity_maps: Sequence[Any] | None) -> fem.Form:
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
        self._compiled = compiled(form, name, entity_maps)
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
            rows = assembled_rows(self._compiled)
            if global_any(comm, ~np.isfinite(rows.data)):
                raise InputError(f"{self._name} is not finite; check its coefficients")
            self._matrix = create_matrix(comm, rows)
            self._inputs = [array.copy() for array in inputs]
        return self._matrix


def global_dofs(V: fem.FunctionSpace, local: Indices) -> Indices:
    """The global numbers of some dofs, where each entry of a block counts as one."""
    return _unrolled(V.dofmap.index_map, V.dofmap.index_map_bs, local)


def _unrolled(index_map: IndexMap, width: int, local: Indices) -> Indices:
    blocks, within = np.divmod(local, width)
    return index_map.local_to_global(blocks.astype(np.int32)) * width + within


def assembled_rows(form: fem.Form) -> sparse.csr_array:
    """This rank's rows of a bilinear form's matrix, with global columns. Collective."""
    test, trial = (V.dofmap.index_map_bs for V in form.function_spaces)
    if test != trial:
        # DOLFINx's own matrices take only square blocks.
        from dolfinx.fem.petsc import assemble_matrix

        oblong = assemble_matrix(form)
        oblong.assemble()
        own = local_rows(oblong)
        oblong.destroy()
        return own
    matrix = fem.assemble_matrix(form)
    matrix.scatter_reverse()
    rows = sparse.csr_array(matrix.to_scipy())
    numbering = matrix.index_map(1)
    width = matrix.block_size[1]
    entries = (
        rows.data.astype(np.float64),
        _unrolled(numbering, width, rows.indices),
        rows.indptr.copy(),
    )
    return sparse.csr_array(entries, (rows.shape[0], numbering.size_global * width))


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
        L, m = (None if is_nothing(form) else form for form in (L, m))
        for name, form, rank in (("L", L, 1), ("mass", m, 2)):
            if form is not None and space_of(form, name, rank) != self.V:
                raise InputError(f"{name} must be a form on the same function space as a")
        self.forms = (a, L, m)
        self.entity_maps = entity_maps
        self._comm = comm
        self._dtype = self.V.mesh.geometry.x.dtype
        self._stiffness = Bilinear(a, "the form a", entity_maps)
        self._mass = None if m is None else Bilinear(m, "the mass form", entity_maps)
        self._load = None if L is None else compiled(L, "the form L", entity_maps)
        self.dofs = Dofs([self.V], [], comm)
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
            return np.zeros(self.dofs.size)
        assembled = fem.assemble_vector(self._load)
        assembled.scatter_reverse(la.InsertMode.add)
        return self.dofs.finite([assembled.array], "the form L")
