"""A continuum that is given as UFL residuals, assembled with their exact derivatives."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.coupling.continuum import (
    Continuum,
    assembled_rows,
    compiled,
    global_dofs,
    is_nothing,
    space_of,
)
from dolfinx_netms.coupling.dofs import Dofs
from dolfinx_netms.fem.evaluate import num_owned_dofs, require_scalar_space

type Forms = ufl.Form | Sequence[ufl.Form | None] | None


class _Term:
    """A form for each unknown, or none, and their derivatives by each."""

    def __init__(
        self, name: str, forms: Forms, unknowns: Sequence[fem.Function], entity_maps: Any
    ) -> None:
        listed = list(forms) if isinstance(forms, Sequence) else [forms]
        if len(listed) != len(unknowns) and forms is not None:
            raise InputError(f"{name} has {len(listed)} forms for {len(unknowns)} unknowns")
        self.forms: dict[int, fem.Form] = {}
        self.derivatives: dict[tuple[int, int], fem.Form] = {}
        for row, form in enumerate(listed):
            if is_nothing(form):
                continue
            if space_of(form, name, 1) != unknowns[row].function_space:
                raise InputError(f"the test function of {name} must be in its unknown's space")
            self.forms[row] = compiled(form, name, entity_maps)
            for column, unknown in enumerate(unknowns):
                derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, unknown))
                if not is_nothing(derivative):
                    self.derivatives[row, column] = compiled(derivative, name, entity_maps)

    def vector(self, dofs: Dofs) -> Floats:
        parts = [np.zeros(size) for size in dofs.sizes]
        for row, form in self.forms.items():
            assembled = fem.assemble_vector(form)
            assembled.scatter_reverse(la.InsertMode.add)
            parts[row] = assembled.array
        return dofs.joined(parts)


class Residual:
    """``d storage(p; v)/dt + F(p; v) = 0``, on this rank's own dofs. All methods are collective.

    Attributes:
        V: The scalar space that meets the network.
        block: The unknown that it is part of.
        part_dofs: For each of this rank's dofs of V, its global number in that unknown's space.
        fields: For each dof, a number from 1 up for its unknown, or for its part of a mixed one.
    """

    def __init__(
        self,
        F: Forms,
        p: fem.Function | Sequence[fem.Function],
        storage: Forms,
        part: fem.FunctionSpace | None,
        entity_maps: Sequence[Any] | None,
        comm: MPI.Comm,
    ) -> None:
        self.is_list = isinstance(p, list | tuple)
        unknowns: list[Any] = list(p) if isinstance(p, list | tuple) else [p]
        self.unknowns = unknowns
        if not unknowns or not all(isinstance(each, fem.Function) for each in unknowns):
            raise InputError("p must be a DOLFINx Function, or a list of them")
        spaces = [unknown.function_space for unknown in unknowns]
        self.block, self.V, self.part_dofs = _coupled_part(spaces, part)
        require_scalar_space(self.V, comm)
        self._flux = _Term("F", F, unknowns, entity_maps)
        self._storage = _Term("the storage", storage, unknowns, entity_maps)
        if not self._flux.derivatives and not self._storage.derivatives:
            raise InputError("F does not depend on p; write it with p, not with a trial function")
        forms = self._storage.forms | self._flux.forms
        if missing := set(range(len(unknowns))) - forms.keys():
            raise InputError(f"unknown {missing.pop()} has no form")
        self.dofs = Dofs(spaces, [forms[row] for row in range(len(spaces))], comm)
        self.fields = _fields(self.dofs)

    @classmethod
    def of_linear(cls, continuum: Continuum, comm: MPI.Comm) -> "Residual":
        """The residual of a linear continuum, for a network or couplings that are not."""
        p = fem.Function(continuum.V, dtype=continuum.V.mesh.geometry.x.dtype)
        a, L, mass = continuum.forms
        F = ufl.action(a, p) if L is None else ufl.action(a, p) - L
        storage = None if mass is None else ufl.action(mass, p)
        return cls(F, p, storage, None, continuum.entity_maps, comm)

    def current(self) -> Floats:
        """The values that the unknowns hold."""
        return self.dofs.finite([unknown.x.array for unknown in self.unknowns], "p")

    def assign(self, values: Floats) -> None:
        """Let them hold others."""
        for unknown, own in zip(self.unknowns, self.dofs.split(values), strict=True):
            unknown.x.array[: len(own)] = own
            unknown.x.scatter_forward()

    def residual(self, values: Floats) -> Floats:
        """F."""
        self.assign(values)
        return self._flux.vector(self.dofs)

    def storage(self, values: Floats) -> Floats:
        """The storage."""
        self.assign(values)
        return self._storage.vector(self.dofs)

    def jacobian(self, values: Floats, shift: float) -> list[tuple[int, int, sparse.csr_array]]:
        """The derivative of F + shift × storage, as terms with their block's row and column."""
        self.assign(values)
        return [
            (row, column, factor * assembled_rows(form))
            for factor, term in ((1.0, self._flux), (shift, self._storage))
            for (row, column), form in term.derivatives.items()
            if factor
        ]


def _coupled_part(
    spaces: Sequence[fem.FunctionSpace], part: fem.FunctionSpace | None
) -> tuple[int, fem.FunctionSpace, Indices]:
    if part is None:
        if len(spaces) > 1 or spaces[0].num_sub_spaces:
            raise InputError("give part, the scalar space that meets the network, such as W.sub(1)")
        part = spaces[0]
    blocks = [
        k for k, V in enumerate(spaces) if isinstance(part, fem.FunctionSpace) and V.contains(part)
    ]
    if len(blocks) != 1:
        raise InputError("part must be the space of just one unknown, or a sub-space of one")
    if not len(part.component()):
        return blocks[0], part, global_dofs(part, np.arange(num_owned_dofs(part)))
    V, in_parent = part.collapse()
    return blocks[0], V, global_dofs(spaces[blocks[0]], np.ravel(in_parent)[: num_owned_dofs(V)])


def _fields(dofs: Dofs) -> Indices:
    fields = np.zeros(dofs.size, dtype=np.int64)
    count = 0
    for V, own in zip(dofs.spaces, np.split(fields, np.cumsum(dofs.sizes)[:-1]), strict=True):
        count += 1
        own[:] = count
        for k in range(1, V.num_sub_spaces if V.ufl_element().is_mixed else 0):
            count += 1
            in_part = V.sub(k).dofmap.list.ravel()
            own[in_part[in_part < len(own)]] = count
    return fields
