"""The Dirichlet conditions of several unknowns, as fixed rows and lifts."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.fem.dofs import Dofs
from dolfinx_netms.forms.domain import NodalCondition
from dolfinx_netms.forms.fields import Fields, is_nodal
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.fields import depends_on_time
from dolfinx_netms.systems.boundary import Boundary
from dolfinx_netms.systems.conditions import DirichletBC, Modulated
from dolfinx_netms.systems.loads import Loads, PatternInTime, read_loads


class Conditions(Boundary):
    """All conditions of a problem, as they are now. Making them is collective.

    Attributes:
        fixed: This rank's rows of all unknowns that they fix.
        lifts: Their values.
    """

    def __init__(self, fields: Fields, bcs: Any) -> None:
        super().__init__(fields.network, [])
        on_nodes, on_dofs = _sorted(fields, bcs)
        dofs = Dofs([f.function_space for f in fields.unknown_of], fields.comm)
        self.fixed = dofs.fixed([on_dofs]) if on_dofs else np.zeros(dofs.size, dtype=bool)
        self.lifts: list[PatternInTime] = []
        lift = dofs.lift(on_dofs) if on_dofs else None
        self._boundaries = []
        for (function, entry), listed in on_nodes.items():
            space = function.function_space
            first = fields.unknowns.rows(fields.unknown_of[function]).start + entry
            boundary = Boundary(space.domain.network, listed)
            rows = first + space.width * np.flatnonzero(boundary.fixed)
            self.fixed[rows] = True
            if lift is not None:
                lift[rows] = 0.0
            self.lifts += [_moved(p, first, space.width) for p in read_loads(boundary, 0.0).parts]
            self._boundaries.append(boundary)
        if lift is not None:
            self.lifts.append(PatternInTime(Pattern.of(lift), is_lift=True))
        self.is_overlapping = any(each.is_overlapping for each in self._boundaries)

    def require_agreement(self, time: float) -> None:
        for boundary in self._boundaries:
            boundary.require_agreement(time)

    def loads(self, *others: PatternInTime) -> Loads:
        """The lifts, and some other parts."""
        loads = Loads(self)
        for part in (*self.lifts, *others):
            loads.add(part)
        return loads

    def lift(self) -> Floats:
        """The values at time zero, and zero at other rows."""
        values = np.zeros(len(self.fixed))
        for amplitude, pattern, _ in self.loads().at(0.0):
            values[pattern.rows] += amplitude * pattern.values
        return values


def _sorted(
    fields: Fields, bcs: Any
) -> tuple[dict[tuple[fem.Function, int], list[DirichletBC]], list[fem.DirichletBC]]:
    """The conditions on each entry of each nodal unknown, and DOLFINx's own."""
    on_nodes = defaultdict(list)
    on_dofs = []
    for number, bc in enumerate(bcs if isinstance(bcs, Sequence) else [bcs]):
        if isinstance(bc, fem.DirichletBC):
            on_dofs.append(bc)
            continue
        if not isinstance(bc, NodalCondition):
            raise InputError(
                f"bcs[{number}] must come from a Domain's dirichletbc, which says whose values it "
                f"fixes, or from DOLFINx's; not {type(bc).__name__}"
            )
        if bc.function not in fields.unknown_of:
            raise InputError(f"bcs[{number}] fixes {bc.function.name}, which is not an unknown")
        space = bc.function.function_space
        is_scalar = bc.component is not None or not space.value_shape
        with collective_errors(fields.comm):
            values = [_scalar(bc, bc.value)] if is_scalar else _entries(bc, bc.value, space.width)
        for entry, value in enumerate(values, start=bc.component or 0):
            on_nodes[bc.function, entry].append(DirichletBC(value, bc.nodes))
    return on_nodes, on_dofs


def _scalar(bc: NodalCondition, value: Any) -> Any:
    """The value as any problem takes it."""
    if is_nodal(value):
        space = value.function_space
        if space.domain is not bc.function.function_space.domain:
            raise InputError(f"the value that fixes {bc.function.name} is on another domain")
        return space.own(value.x.array)
    return value.value if isinstance(value, fem.Constant) else value


def _entries(bc: NodalCondition, value: Any, width: int) -> list[Any]:
    """The same for each entry of a vector."""
    value = _scalar(bc, value)
    shape = bc.function.ufl_shape
    if isinstance(value, Modulated):
        return [replace(value, pattern=each) for each in _entries(bc, value.pattern, width)]
    if callable(value) and not isinstance(value, fem.Function):
        return [_row_of(value, entry, width) for entry in range(width)]
    array = real_array(f"the value that fixes {bc.function.name}", value)
    if not array.ndim:
        return [array] * width
    if shape not in (array.shape, array.shape[1:]):
        raise InputError(
            f"the value that fixes {bc.function.name} has shape {array.shape}, but "
            f"{bc.function.name} has shape {shape} at each node"
        )
    return list(array.ravel() if array.shape == shape else array.reshape(-1, width).T)


def _row_of(function: Callable[..., Any], entry: int, width: int) -> Callable[..., Any]:
    def row(*arguments: Any) -> Any:
        rows = function(*arguments)
        if np.isscalar(rows) or len(rows) != width:
            raise InputError(f"a Dirichlet function must return {width} rows, one for each entry")
        return rows[entry]

    return (lambda x, t: row(x, t)) if depends_on_time(function) else row


def _moved(part: PatternInTime, first: int, stride: int) -> PatternInTime:
    """A part over a network's nodes, at the rows of one entry of one unknown."""

    def moved(pattern: Pattern) -> Pattern:
        return Pattern(first + stride * pattern.numbers, pattern.values)

    given = part.pattern
    if isinstance(given, Pattern):
        return replace(part, pattern=moved(given))
    return replace(part, pattern=lambda time: moved(given(time)))
