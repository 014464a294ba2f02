"""UFL functionals of a problem's values, and their gradients by the adjoint method.

With the equations R(y, m) = 0 and Aᵀ λ = ∂J/∂y, the gradient is that of J − λ·R by m alone. Putting
λ in the place of each test function makes λ·R one more functional.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.base.petsc import product
from dolfinx_netms.equations.records import Functional
from dolfinx_netms.fem.forms import num_own_entries
from dolfinx_netms.forms.fields import Fields
from dolfinx_netms.forms.reading import Named, named_forms, pieces_of, terminals_of

#: Results at two levels of an undetermined cluster that differ by less than this are the same.
_SAME = 1e-9


class FormFunctional(Functional):
    """A form with no test function, or the sum of a list. All methods are collective.

    Attributes:
        forms: Those forms.
        undetermined: Rows whose values are arbitrary, besides any that are NaN.
    """

    def __init__(self, fields: Fields, forms: Any, name: str, entity_maps: Any) -> None:
        self._fields = fields
        self._entity_maps = entity_maps
        self.forms = named_forms(forms, name)
        self._variables = fields.take_in(self.forms)
        self._pieces = pieces_of(self.forms, self._variables, entity_maps, tested=False)
        self.undetermined = np.zeros(fields.unknowns.size, dtype=bool)

    def _at(self, y: Floats) -> float:
        self._fields.hold(y)
        return float(sum(piece.scalar() for piece in self._pieces))

    def __call__(self, y: Floats) -> float:
        """Its value, which is NaN if it depends on the level of an undetermined cluster."""
        is_open = np.isnan(y) | self.undetermined
        if not global_any(self._fields.comm, is_open):
            return self._at(y)
        size = max(self._fields.comm.allgather(np.abs(y[~is_open]).max(initial=0.0))) or 1.0
        one, other = (self._at(np.where(is_open, share * size, y)) for share in (0.37, 0.71))
        return one if abs(one - other) <= _SAME * abs(one) else np.nan

    def slope(self) -> Floats:
        """Its derivative by all values, at those that the unknowns hold."""
        fields = self._fields
        total = np.zeros(fields.unknowns.size)
        for function in terminals_of(self.forms):
            if function in self._variables:
                unknown, trace = fields.read_by(function)
                own = _by_function(self.forms, function, self._entity_maps)
                own = product(trace.matrix, own, transpose=True) if trace else own
                fields.unknowns.add(total, {unknown: own})
        return total


def _by_function(forms: Named, function: fem.Function, entity_maps: Any) -> Floats:
    """The derivative of some functionals by this rank's own entries of a function."""
    derivatives = {
        name: ufl.derivative(form, function)
        for name, form in forms.items()
        if function in form.coefficients()
    }
    pieces = pieces_of(derivatives, (), entity_maps, tested=True)
    return sum(
        (each.vector() for each in pieces), np.zeros(num_own_entries(function.function_space))
    )


def _by_constant(forms: Named, constant: fem.Constant, entity_maps: Any) -> Floats:
    change = ufl.variable(fem.Constant(constant.ufl_domain(), constant.value.dtype.type(0)))
    derivatives = np.zeros(constant.ufl_shape)
    for entry in np.ndindex(constant.ufl_shape):
        direction = np.zeros(constant.ufl_shape)
        direction[entry] = 1.0
        unit = ufl.as_tensor(direction.tolist()) if entry else 1.0
        moved = {constant: constant + change * unit}
        slopes = {
            name: ufl.diff(ufl.replace(form, moved), change)
            for name, form in forms.items()
            if constant in form.constants()
        }
        pieces = pieces_of(slopes, (), entity_maps, tested=False)
        derivatives[entry] = sum(piece.scalar() for piece in pieces)
    return derivatives


def weighted_residuals(fields: Fields, forms: Named, weights: Floats) -> Named:
    """The sum of some equations' rows times weights, as functionals. Collective."""
    shares = fields.unknowns.split(weights)
    expanded = {name: _expanded(form) for name, form in forms.items()}
    functions = {}
    for test in terminals_of(expanded):
        if isinstance(test, ufl.Argument):
            space = test.ufl_function_space()
            unknown, trace = fields.tested_by(space, "F")
            own = product(trace.matrix, shares[unknown]) if trace else shares[unknown]
            functions[test] = function = fem.Function(space, dtype=space.mesh.geometry.x.dtype)
            function.x.array[: len(own)] = own
            function.x.scatter_forward()
    return {
        name: ufl.Form(
            [i.reconstruct(ufl.replace(i.integrand(), functions)) for i in form.integrals()]
        )
        for name, form in expanded.items()
    }


def _expanded(form: ufl.Form) -> ufl.Form:
    return ufl.Form([i.reconstruct(expand_derivatives(i.integrand())) for i in form.integrals()])


def explicit_gradient(fields: Fields, forms: Named, control: Any, entity_maps: Any) -> Floats:
    """The derivative of some functionals by a control, and through any traces of it. Collective."""
    if isinstance(control, fem.Constant):
        return _by_constant(forms, control, entity_maps).ravel()
    total = _by_function(forms, control, entity_maps)
    for trace in fields.traces:
        if trace.follows(control):
            own = _by_function(forms, trace.function, entity_maps)
            total += product(trace.matrix, own, transpose=True)
    return total


def gradient_through_lift(
    fields: Fields, control: Any, lift: Callable[[], Floats], by_lift: Floats
) -> Floats:
    """The share of a gradient that is due to Dirichlet values which copy a control. Collective."""
    is_constant = isinstance(control, fem.Constant)
    array = control.value if is_constant else control.x.array
    kept = array.copy()
    try:
        # Numbering its entries shows which of them each fixed row takes.
        array[...] = 0.0
        base = lift()
        array[...] = np.arange(1, array.size + 1).reshape(array.shape)
        taken = np.rint(lift() - base).astype(np.int64)
    finally:
        array[...] = kept
    shares = np.bincount(taken, by_lift, minlength=array.size + 1)[1:]
    if is_constant:
        return global_sum(fields.comm, shares.astype(np.float64))
    gathered = fem.Function(control.function_space, dtype=array.dtype)
    gathered.x.array[:] = shares
    gathered.x.scatter_reverse(la.InsertMode.add)
    return gathered.x.array[: num_own_entries(control.function_space)]


def like(control: Any, values: Floats) -> Any:
    """A new function or constant of the same kind, with this rank's own entries. Collective."""
    if isinstance(control, fem.Constant):
        return fem.Constant(control.ufl_domain(), values.reshape(control.ufl_shape))
    name = f"gradient by {control.name}"
    function = fem.Function(control.function_space, name=name, dtype=control.x.array.dtype)
    function.x.array[: len(values)] = values
    function.x.scatter_forward()
    return function


def require_control(fields: Fields, control: Any) -> None:
    """Refuse what a problem has no gradient by."""
    if not isinstance(control, fem.Function | fem.Constant):
        raise InputError(f"a gradient is by a Function or a Constant, not {type(control).__name__}")
    if isinstance(control, fem.Constant):
        return
    space = control.function_space
    if control in fields.unknown_of or getattr(space, "trace", None) or len(space.component()):
        raise InputError(
            f"{control.name} is an unknown, a trace or a part; a gradient is by a whole coefficient"
        )
