"""A continuum as terms: linear UFL forms, or residuals with their exact derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import local_rows
from dolfinx_netms.equations.blocks import Block, SparseBlock
from dolfinx_netms.equations.items import ItemSum, all_sums
from dolfinx_netms.equations.term import NonlinearTerm, Term
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.fem.dofs import Dofs
from dolfinx_netms.fem.evaluate import dofs_of_one, require_scalar_space
from dolfinx_netms.fem.forms import (
    Snapshot,
    assembled_rows,
    assembled_vector,
    compiled,
    inputs_of,
    is_nothing,
    num_own_entries,
    part_of,
    picking_matrix,
    space_of,
    without_parts,
)
from dolfinx_netms.terms.integrals import integral_sums

_unknowns = WeakValueDictionary[int, Unknown]()

type Forms = ufl.Form | Sequence[ufl.Form | None] | None


class Continuum(ABC):
    """The unknowns of some DOLFINx spaces, and their terms. All methods are collective.

    Args:
        spaces: The space of each unknown.
        part: The scalar space that meets the network, if that is not the only one.
        comm: The communicator.

    Attributes:
        V: That scalar space, standing by itself.
        is_list: Whether the user gave a list of unknowns.
    """

    dofs: Dofs
    is_list = False

    def __init__(
        self, spaces: Sequence[fem.FunctionSpace], part: fem.FunctionSpace | None, comm: MPI.Comm
    ) -> None:
        self._comm = comm
        number, self.V, self._in_parent = _coupled_part(spaces, part)
        require_scalar_space(self.V, comm)
        self._parent = spaces[number]
        self.unknowns = [
            _shared_unknown(V, comm, *(self.V, self._in_parent) * (k == number))
            for k, V in enumerate(spaces)
        ]
        self._coupled = self.unknowns[number]

    def trace(self, nodes: Unknown, mean: PETSc.Mat) -> SparseBlock:
        """A matrix of nodes by the dofs of the scalar space, as a block on its whole unknown."""
        if self.V is not self._parent:
            mean = mean.matMult(picking_matrix(self._comm, self._parent, self._in_parent))
        return SparseBlock(nodes, self._coupled, local_rows(mean))

    @abstractmethod
    def term(self) -> Term:
        """Its term as it is now; the same object while nothing has changed."""

    def load(self) -> Floats:
        """What it has besides that term, on the right-hand side."""
        return np.zeros(self.dofs.size)

    def start_from(self, initial: Any) -> Floats:
        """The dofs of the user's initial state, which may be None."""
        return self.dofs.values(0.0 if initial is None else initial, "initial_p")


def _coupled_part(
    spaces: Sequence[fem.FunctionSpace], part: fem.FunctionSpace | None
) -> tuple[int, fem.FunctionSpace, Indices | slice]:
    """The unknown that a part is of, its own space, and its dofs among that unknown's."""
    if part is None:
        if len(spaces) > 1 or spaces[0].num_sub_spaces:
            raise InputError("give part, the scalar space that meets the network, such as W.sub(1)")
        part = spaces[0]
    found = [
        k for k, V in enumerate(spaces) if isinstance(part, fem.FunctionSpace) and V.contains(part)
    ]
    if len(found) != 1:
        raise InputError("part must be the space of just one unknown, or a sub-space of one")
    V, in_parent = part_of(part)
    return found[0], V if len(part.component()) else spaces[found[0]], in_parent


def _shared_unknown(
    V: fem.FunctionSpace,
    comm: MPI.Comm,
    part: fem.FunctionSpace | None = None,
    in_parent: Indices | slice = slice(0),
) -> Unknown:
    """The unknown of a space, whose potential is some part. Problems on one space get the same."""
    unknown = unknown_in(V, comm)
    if part is not None:
        unknown.constant[in_parent] = dofs_of_one(part)
    last = _unknowns.get(id(V))
    is_same = last and last.comm is comm and np.array_equal(last.constant, unknown.constant)
    if global_any(comm, not is_same):
        # The unknown holds its space, so no other can take that one's number while it lives.
        last = _unknowns[id(V)] = unknown
    assert last is not None
    return last


def unknown_in(V: fem.FunctionSpace, comm: MPI.Comm) -> Unknown:
    """The unknown of a function space. Its potential is zero until that is filled in."""
    size = num_own_entries(V)
    element = V.ufl_element()
    if element.is_mixed:
        parts = [np.unique(V.sub(k).dofmap.list) for k in range(V.num_sub_spaces)]
        components = [dofs[dofs < size] for dofs in parts]
        return Unknown("continuum", comm, size, np.zeros(size), components=components, space=V)

    @cache
    def points() -> Floats:
        return V.tabulate_dof_coordinates()[:size].astype(np.float64)

    is_special = V.value_shape or element.is_quadrature or element.is_real
    is_nodal = not is_special and V.element.interpolation_ident
    return Unknown(
        "continuum", comm, size, np.zeros(size), points=points if is_nodal else None, space=V
    )


def _block(test: Unknown, trial: Unknown, form: fem.Form, factor: float = 1.0) -> SparseBlock:
    rows = assembled_rows(form)
    rows.data *= factor
    return SparseBlock(test, trial, rows, float(np.finfo(form.dtype).eps))


class _Bilinear:
    """A bilinear form, assembled again only when a coefficient or the geometry has changed."""

    def __init__(
        self, form: ufl.Form, name: str, unknown: Unknown, entity_maps: Sequence[Any] | None
    ) -> None:
        self._name = name
        self._unknown = unknown
        self._compiled = compiled(form, name, entity_maps)
        self._inputs = Snapshot(inputs_of(form, self._compiled))

    def block(self) -> SparseBlock:
        unknown = self._unknown
        if self._inputs.is_stale(unknown.comm):
            block = _block(unknown, unknown, self._compiled)
            if global_any(unknown.comm, ~np.isfinite(block.rows.data)):
                raise InputError(f"{self._name} is not finite; check its coefficients")
            self._block = block
            self._inputs.take()
        return self._block


class LinearForms(Continuum):
    """``m(dp/dt, v) + a(p, v) = L(v)``."""

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        m: ufl.Form | None,
        entity_maps: Sequence[Any] | None,
        comm: MPI.Comm,
    ) -> None:
        V = space_of(a, "a", 2)
        require_scalar_space(V, comm)
        super().__init__([V], None, comm)
        L, m = (None if is_nothing(form) else form for form in (L, m))
        for name, form, rank in (("L", L, 1), ("mass", m, 2)):
            if form is not None and space_of(form, name, rank) != V:
                raise InputError(f"{name} must be a form on the same function space as a")
        self._stiffness = _Bilinear(a, "the form a", self._coupled, entity_maps)
        self._mass = (
            [] if m is None else [_Bilinear(m, "the mass form", self._coupled, entity_maps)]
        )
        self._load = None if L is None else compiled(L, "the form L", entity_maps)
        self.dofs = Dofs([V], comm)
        self._term = Term()

    def term(self) -> Term:
        blocks = ([self._stiffness.block()], [form.block() for form in self._mass])
        if blocks != (self._term.stiffness, self._term.mass):
            self._term = Term(*blocks)
        return self._term

    def load(self) -> Floats:
        if self._load is None:
            return super().load()
        return self.dofs.finite([assembled_vector(self._load)], "the form L")


class _Differentiated:
    """A form for each unknown, or none, and their derivatives by each."""

    def __init__(
        self, name: str, forms: Forms, functions: Sequence[fem.Function], entity_maps: Any
    ) -> None:
        if isinstance(forms, ufl.Form) and len(forms.arguments()) > 1 and len(functions) > 1:
            forms = ufl.extract_blocks(forms)
        listed = list(forms) if isinstance(forms, Sequence) else [forms]
        if len(listed) != len(functions) and forms is not None:
            raise InputError(f"{name} has {len(listed)} forms for {len(functions)} unknowns")
        self.given: dict[int, ufl.Form] = {}
        self.forms: dict[int, fem.Form] = {}
        self.derivatives: dict[tuple[int, int], fem.Form] = {}
        for row, form in enumerate(listed):
            if is_nothing(form):
                continue
            if space_of(form, name, 1) != functions[row].function_space:
                raise InputError(f"the test function of {name} must be in its unknown's space")
            self.given[row] = form
            self.forms[row] = compiled(form, name, entity_maps)
            for column, function in enumerate(functions):
                derivative = ufl.derivative(without_parts(form), function)
                derivative = ufl.algorithms.expand_derivatives(derivative)
                if not is_nothing(derivative):
                    self.derivatives[row, column] = compiled(derivative, name, entity_maps)


def _is_uniform(form: ufl.Form, unknowns: Sequence[fem.Function]) -> bool:
    """Whether it is on one mesh, and has no coefficient that may vary from place to place."""
    has_places = ufl.algorithms.extract_type(form, ufl.classes.SpatialCoordinate)
    is_plain = len(ufl.domain.extract_domains(form)) == 1 and not has_places
    return is_plain and all(any(each is f for f in unknowns) for each in form.coefficients())


@contextmanager
def _swapped(arrays: Sequence[np.ndarray], others: Sequence[np.ndarray]) -> Iterator[None]:
    """Let some arrays hold other values in the block."""
    own = [each.copy() for each in arrays]
    try:
        for array, values in zip(arrays, others, strict=True):
            array[...] = values
        yield
    finally:
        for array, values in zip(arrays, own, strict=True):
            array[...] = values


class ResidualForms(Continuum, NonlinearTerm):
    """``d storage(p; v)/dt + F(p; v) = 0``, for the user's own functions p."""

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
        functions: list[Any] = list(p) if isinstance(p, list | tuple) else [p]
        if not functions or not all(isinstance(each, fem.Function) for each in functions):
            raise InputError("p must be a DOLFINx Function, or a list of them")
        spaces = [function.function_space for function in functions]
        super().__init__(spaces, part, comm)
        self._functions = dict(zip(self.unknowns, functions, strict=True))
        self._flux = _Differentiated("F", F, functions, entity_maps)
        self._storage = _Differentiated("the storage", storage, functions, entity_maps)
        if not self._flux.derivatives and not self._storage.derivatives:
            raise InputError("F does not depend on p; write it with p, not with a trial function")
        forms = self._storage.forms | self._flux.forms
        if missing := set(range(len(functions))) - forms.keys():
            raise InputError(f"unknown {missing.pop()} has no form")
        self.dofs = Dofs(spaces, comm)
        self.stores = bool(self._storage.forms)
        given = [*self._flux.given.values(), *self._storage.given.values()]
        self._constants = [each for form in given for each in form.constants()]
        self.is_uniform = all(_is_uniform(form, functions) for form in given)
        self.precision = max(float(np.finfo(form.dtype).eps) for form in forms.values())

    def term(self) -> Term:
        return self

    def start_from(self, initial: Any) -> Floats:
        if initial is None:
            raise InputError("give initial_p; to start from the values that p holds, give p itself")
        values = super().start_from(initial)
        self.show(dict(zip(self.unknowns, self.dofs.split(values), strict=True)))
        return values

    def shown(self) -> Values:
        held = self.dofs.finite([function.x.array for function in self._functions.values()], "p")
        return dict(zip(self.unknowns, self.dofs.split(held), strict=True))

    def show(self, values: Values) -> None:
        for unknown, function in self._functions.items():
            function.x.array[: unknown.size] = values[unknown]
            function.x.scatter_forward()

    def is_like(self, other: Term) -> bool:
        return isinstance(other, ResidualForms) and other.unknowns == self.unknowns

    @cached_property
    def _item_sums(self) -> Sequence[ItemSum] | None:
        variables = {function: unknown for unknown, function in self._functions.items()}
        return all_sums(
            integral_sums(form, self.unknowns[row], variables, self.show, is_stored=is_stored)
            for forms, is_stored in ((self._flux, False), (self._storage, True))
            for row, form in forms.given.items()
        )

    def item_sums(self) -> Sequence[ItemSum] | None:
        return self._item_sums

    def pinned(self) -> Callable[[], AbstractContextManager[None]]:
        meshes = [function.function_space.mesh for function in self._functions.values()]
        arrays = [each.value for each in self._constants] + [m.geometry.x for m in meshes]
        arrays += [function.x.array for function in self._functions.values()]
        return partial(_swapped, arrays, [each.copy() for each in arrays])

    def _vectors(self, forms: _Differentiated, values: Values) -> Values:
        self.show(values)
        assembled = {self.unknowns[row]: assembled_vector(f) for row, f in forms.forms.items()}
        return {each: array[: each.size].astype(np.float64) for each, array in assembled.items()}

    def residual(self, values: Values) -> Values:
        return self._vectors(self._flux, values)

    def storage(self, values: Values) -> Values:
        return self._vectors(self._storage, values)

    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        self.show(values)
        return [
            _block(self.unknowns[row], self.unknowns[column], form, factor)
            for factor, forms in ((1.0, self._flux), (shift, self._storage))
            for (row, column), form in forms.derivatives.items()
            if factor
        ]
