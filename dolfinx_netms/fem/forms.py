"""Checking, compiling and assembling the user's UFL forms."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.common import IndexMap
from scipy import sparse

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.petsc import local_rows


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
    dtype = form.arguments()[0].ufl_function_space().mesh.geometry.x.dtype
    values = [each.x.array for each in form.coefficients()] + [c.value for c in form.constants()]
    if wrong := {str(each.dtype) for each in values if each.dtype != dtype}:
        raise InputError(f"{name} is on a {dtype} mesh, but has coefficients of {wrong.pop()}")
    if len(ufl.domain.extract_domains(form)) > 1 and not entity_maps:
        raise InputError(
            f"{name} involves more than one mesh, such as a submesh and its parent; give "
            "entity_maps, as for dolfinx.fem.form"
        )
    return fem.form(without_parts(form), dtype=dtype, entity_maps=entity_maps)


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
