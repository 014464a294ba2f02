"""Checking, compiling and assembling the user's UFL forms."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.common import IndexMap
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import create_matrix, local_rows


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


def without_parts(form: ufl.Form) -> ufl.Form:
    """A block of a form on a ``MixedFunctionSpace``, as a form on its own spaces alone."""
    parts = [argument for argument in form.arguments() if argument.part() is not None]
    plain = {each: ufl.Argument(each.ufl_function_space(), each.number()) for each in parts}
    return ufl.replace(form, plain) if plain else form


def compiled(form: ufl.Form, name: str, entity_maps: Sequence[Any] | None) -> fem.Form:
    """The form for DOLFINx's assemblers. Collective."""
    dtype = form.integrals()[0].ufl_domain().ufl_cargo().geometry.x.dtype
    values = [each.x.array for each in form.coefficients()] + [c.value for c in form.constants()]
    if wrong := {str(each.dtype) for each in values if each.dtype != dtype}:
        raise InputError(f"{name} is on a {dtype} mesh, but has coefficients of {wrong.pop()}")
    if len(ufl.domain.extract_domains(form)) > 1 and not entity_maps:
        raise InputError(
            f"{name} involves more than one mesh, such as a submesh and its parent; give "
            "entity_maps, as for dolfinx.fem.form"
        )
    return fem.form(without_parts(form), dtype=dtype, entity_maps=entity_maps)


class Snapshot:
    """Tells when some functions, constants or arrays have changed."""

    def __init__(self, inputs: Sequence[Any]) -> None:
        self._inputs = inputs
        self._copies: list[np.ndarray] | None = None

    def _arrays(self) -> list[np.ndarray]:
        return [
            each.x.array if isinstance(each, fem.Function) else getattr(each, "value", each)
            for each in self._inputs
        ]

    def is_stale(self, comm: MPI.Comm) -> bool:
        """Whether any differs from when it was taken, or it never was. Collective."""
        if self._copies is None:
            return True
        pairs = zip(self._arrays(), self._copies, strict=True)
        return global_any(comm, [now.tobytes() != then.tobytes() for now, then in pairs])

    def take(self) -> None:
        """Note the present values."""
        self._copies = [array.copy() for array in self._arrays()]


def inputs_of(form: ufl.Form, assembled: fem.Form) -> list[Any]:
    """All that a form's value depends on."""
    return [*form.coefficients(), *form.constants(), assembled.mesh.geometry.x]


def num_own_entries(V: fem.FunctionSpace) -> int:
    """How many entries of a function's array are this rank's own. A sub-space has its parent's."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def part_of(part: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Indices | slice]:
    """A space or sub-space standing by itself, and where its own dofs are in the whole."""
    if not len(part.component()):
        return part, slice(None)
    V, in_parent = part.collapse()
    return V, np.ravel(in_parent)[: num_own_entries(V)]


def picking_matrix(comm: MPI.Comm, V: fem.FunctionSpace, picked: Indices | slice) -> PETSc.Mat:
    """The matrix that gives some of this rank's own entries of a function. Collective."""
    size = num_own_entries(V)
    numbers = global_dofs(V, np.arange(size)[picked])
    entries = (np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1))
    return create_matrix(
        comm, sparse.csr_array(entries, (len(numbers), comm.allreduce(size))), size
    )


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


def assembled_vector(form: fem.Form) -> np.ndarray:
    """A linear form's vector, which is complete at this rank's own dofs. Collective."""
    assembled = fem.assemble_vector(form)
    assembled.scatter_reverse(la.InsertMode.add)
    return assembled.array
