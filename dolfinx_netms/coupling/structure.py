"""What a continuum's equations are made of, as far as a coupling must know."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.transformer import strip_variables
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_netms.fem.forms import is_nothing, without_parts

#: A scalar component: the number of its unknown, and its place among that one's values.
type Component = tuple[int, int]


class _Factor(NamedTuple):
    component: Component | None
    is_differentiated: bool


#: Stands for the size of a cell, which only a stabilisation has.
_CELL_SIZE = _Factor(None, False)
_SIZES = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.CellVolume,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
)
#: For each factor of a test function, or for none, the unknowns' factors that it is multiplied by.
type _Products = dict[_Factor | None, set[_Factor]]


@dataclass(frozen=True)
class Field:
    """A scalar or a vector among the unknowns.

    Attributes:
        number: That of its unknown.
        space: Its space, which may be a sub-space.
        components: Its components.
    """

    number: int
    space: fem.FunctionSpace
    components: Sequence[Component]


class Structure:
    """Which values and gradients each equation of some :class:`GivenForms` reads."""

    def __init__(self, forms: Any, unknowns: Sequence[Any]) -> None:
        self.fields = [
            field
            for number, unknown in enumerate(unknowns)
            for field in _fields(number, unknown.ufl_function_space(), 0)
        ]
        if isinstance(forms, ufl.Form) and len(unknowns) > 1:
            forms = ufl.extract_blocks(forms)
        self._products: dict[str, _Products] = defaultdict(lambda: defaultdict(set))
        for row, form in enumerate(forms if isinstance(forms, Sequence) else [forms]):
            if is_nothing(form):
                continue
            expanded = expand_indices(strip_variables(expand_derivatives(without_parts(form))))
            for integral in expanded.integrals():
                for test, read in _products(integral.integrand(), row, unknowns).items():
                    self._products[integral.integral_type()][test] |= read

    def field_of(self, space: fem.FunctionSpace | None) -> Field | None:
        """The field in a space or sub-space. No space stands for the only field."""
        found = [
            each
            for each in self.fields
            if space is None or (each.space.contains(space) and space.contains(each.space))
        ]
        return found[0] if len(found) == 1 else None

    def _read(self, field: Field, by_gradient: bool, where: str = "cell") -> set[_Factor]:
        products = self._products[where]
        return set().union(*(products[_Factor(each, by_gradient)] for each in field.components))

    def _has(self, test: Field, by_gradient: bool, trial: Field) -> bool:
        """Whether a test function, or its gradient, multiplies a field's gradient in the cells."""
        gradients = {_Factor(each, True) for each in trial.components}
        return bool(gradients & self._read(test, by_gradient))

    def has_laplacian(self, field: Field) -> bool:
        """Whether its equation has second derivatives of itself."""
        return self._has(field, True, field)

    def diffuses(self, field: Field) -> bool:
        """Whether its equation has a flux that its own differences drive."""
        jumps = {_Factor(each, False) for each in field.components}
        across = self._read(field, False, "interior_facet")
        return self.has_laplacian(field) or bool(jumps & across)

    def is_stabilised(self, field: Field) -> bool:
        """Whether such a flux may be there only to make the elements stable."""
        is_in_cells = self.has_laplacian(field)
        return _CELL_SIZE in self._read(field, True) if is_in_cells else self.diffuses(field)

    def is_advected_in_place(self, field: Field) -> bool:
        """Whether its equation has a term such as ``dot(velocity, grad(c)) * v``."""
        return self._has(field, False, field)

    def velocities(self, pressure: Field) -> list[Field]:
        """The vectors whose divergence a scalar's equation holds."""
        vectors = [each for each in self.fields if len(each.space.value_shape) == 1]
        return [each for each in vectors if self._has(pressure, False, each)]


@dataclass(frozen=True, eq=False)
class GivenForms:
    """A continuum as the user wrote it, which is looked into only if a coupling needs that.

    Attributes:
        forms: A residual, one for each unknown, or a bilinear form.
        unknowns: The function or functions, or that form's trial function.
        part: The scalar space that meets the network, if there are others.
    """

    forms: Any
    unknowns: Any
    part: fem.FunctionSpace | None

    @cached_property
    def structure(self) -> Structure:
        """What they are made of."""
        is_list = isinstance(self.unknowns, list | tuple)
        return Structure(self.forms, self.unknowns if is_list else [self.unknowns])


def _fields(number: int, V: fem.FunctionSpace, first: int) -> list[Field]:
    if not V.ufl_element().is_mixed:
        return [Field(number, V, [(number, first + k) for k in range(V.value_size)])]
    fields: list[Field] = []
    for k in range(V.num_sub_spaces):
        fields += _fields(number, V.sub(k), first + sum(len(f.components) for f in fields))
    return fields


def _products(integrand: Any, row: int, unknowns: Sequence[Any]) -> _Products:
    """Those of an integrand whose indices are all fixed."""
    known: dict[Any, _Products] = {}
    for node in unique_post_traversal(integrand):
        if node._ufl_is_terminal_ or isinstance(node, classes.Indexed):
            known[node] = _of_leaf(node, row, unknowns)
            continue
        operands = [known[operand] for operand in node.ufl_operands]
        merged: _Products = defaultdict(set)
        for operand in operands:
            for test, read in operand.items():
                merged[test] |= read
        if isinstance(node, classes.Product | classes.Division):
            for test in merged.keys() - {None}:
                merged[test] |= merged[None]
            if merged.keys() - {None}:
                merged.pop(None, None)
        known[node] = merged
    return known[integrand]


def _of_leaf(node: Any, row: int, unknowns: Sequence[Any]) -> _Products:
    """A component of a function, or of one of its derivatives."""
    indices: Sequence[Any] = ()
    if isinstance(node, classes.Indexed):
        node, indices = node.ufl_operands
    is_differentiated = False
    while not node._ufl_is_terminal_:
        is_differentiated |= isinstance(node, classes.Grad)
        node = node.ufl_operands[0]
    if isinstance(node, _SIZES):
        return {None: {_CELL_SIZE}}
    if not isinstance(node, classes.FormArgument) or len(indices) < len(node.ufl_shape):
        return {}
    own = [int(index) for index in list(indices)[: len(node.ufl_shape)]]
    place = int(np.ravel_multi_index(own, node.ufl_shape)) if own else 0
    if isinstance(node, classes.Argument) and node.number() == 0:
        return {_Factor((row, place), is_differentiated): set()}
    numbers = [number for number, unknown in enumerate(unknowns) if unknown == node]
    return {None: {_Factor((number, place), is_differentiated) for number in numbers}}
