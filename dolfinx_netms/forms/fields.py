"""The user's functions as the core's unknowns, and the traces that follow them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import create_matrix, local_rows, product
from dolfinx_netms.equations.blocks import Block, GraphBlock, SparseBlock
from dolfinx_netms.equations.unknowns import Unknown, Unknowns, Values
from dolfinx_netms.fem.evaluate import dofs_of_one
from dolfinx_netms.fem.forms import num_own_entries
from dolfinx_netms.forms.domain import NetworkSpace
from dolfinx_netms.forms.pieces import Piece
from dolfinx_netms.forms.reading import Named, terminals_of
from dolfinx_netms.forms.traces import Trace
from dolfinx_netms.linalg.sparse_matrix import VectorField
from dolfinx_netms.terms.forms import unknown_in


def is_nodal(function: Any) -> bool:
    """Whether it has its values at a domain's nodes."""
    space = getattr(function, "function_space", None)
    return isinstance(space, NetworkSpace) and not space.on_cells


class Fields:
    """Making them, and all methods, are collective.

    Args:
        given: The user's unknown, or a list of them.

    Attributes:
        listed: Those functions.
        unknown_of: The unknown of each, in the core's order: scalars on networks come first.
        unknowns: The same, stacked.
        traces: The traces in any form that has been read, each with the unknown that it follows.
    """

    def __init__(self, given: Any) -> None:
        self.listed = listed = list(given) if isinstance(given, list | tuple) else [given]
        _require_unknowns(listed)
        ordered = sorted(listed, key=lambda f: (not is_nodal(f), bool(f.ufl_shape)))
        self.model = ordered[0].function_space.domain.model
        self.network = ordered[0].function_space.domain.network
        self.comm = self.network.comm
        names = [f.name for f in listed]
        self.unknown_of: dict[fem.Function, Unknown] = {}
        for f in ordered:
            # The name is part of PETSc's options for a field split.
            is_fit = names.count(f.name) == 1 and f.name.isidentifier() and f.name.isascii()
            number = next(k for k, each in enumerate(listed) if each is f)
            self.unknown_of[f] = self._unknown(f, f.name if is_fit else str(number))
        self.unknowns = Unknowns(*self.unknown_of.values())
        self.traces: dict[Trace, fem.Function | None] = {}

    def _unknown(self, function: fem.Function, name: str) -> Unknown:
        V = function.function_space
        if V.mesh.comm.size != self.comm.size:
            raise InputError(f"{function.name} is not on the same ranks as the other unknowns")
        if is_nodal(function):
            network = V.domain.network
            if global_any(self.comm, network.conductance == 0):
                # A form may carry along an edge that the network has closed.
                network = network.with_conductance(1.0)
            return Unknown.on_nodes(network, name, V.width if V.value_shape else None)
        unknown = replace(unknown_in(V, self.comm), name=name)
        if unknown.points is not None:
            unknown.constant[:] = dofs_of_one(V)
        element = V.ufl_element()
        is_lagrange = not element.is_mixed and element.family_name == "P"
        if is_lagrange and V.value_shape == (V.mesh.geometry.dim,) and not element.discontinuous:
            points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
            return replace(unknown, vector=VectorField(V.value_shape[0], points.copy))
        return unknown

    def take_in(self, forms: Named) -> set[fem.Function]:
        """Note the traces of some forms. Returns the functions that vary with the unknowns."""
        for each in terminals_of(forms):
            if not isinstance(each, ufl.classes.FormArgument):
                continue
            trace = getattr(each.ufl_function_space(), "trace", None)
            if trace and trace not in self.traces:
                self.traces[trace] = next((f for f in self.listed if trace.follows(f)), None)
            if isinstance(each, fem.Function) and len(each.function_space.component()):
                raise InputError(f"a form has the sub-function {each.name}; use ufl.split for it")
        followers = (trace.function for trace, f in self.traces.items() if f is not None)
        return {*self.listed, *followers}

    def tested_by(self, space: Any, name: str) -> tuple[Unknown, Trace | None]:
        """The unknown whose equation a named form joins, and the trace through which it does."""
        trace = getattr(space, "trace", None)
        found = [f for f in self.listed if f.function_space == space]
        function = self.traces[trace] if trace else next(iter(found), None)
        if function is None:
            names = ", ".join(f.name for f in self.listed)
            whose = f"{trace.function.name}, which follows" if trace else "the space of"
            raise InputError(
                f"the test function of {name} belongs to {whose} none of the unknowns "
                f"({names}); make it with ufl.TestFunction(u.function_space) for an unknown u"
            )
        return self.unknown_of[function], trace

    def read_by(self, function: fem.Function) -> tuple[Unknown, Trace | None]:
        """The unknown that a variable is, or follows through a trace."""
        if function in self.unknown_of:
            return self.unknown_of[function], None
        trace = function.function_space.trace
        return self.unknown_of[self.traces[trace]], trace

    def held(self) -> Floats:
        """The values that the functions hold."""
        own = [f.x.array[: unknown.size] for f, unknown in self.unknown_of.items()]
        return np.concatenate(own, dtype=np.float64)

    def show(self, values: Values) -> None:
        """Let them hold others, and bring the traces up to date."""
        for function, unknown in self.unknown_of.items():
            function.x.array[: unknown.size] = values[unknown]
            function.x.scatter_forward()
        for trace in self.traces:
            trace.refresh()

    def hold(self, y: Floats) -> None:
        """The same for one vector of all values."""
        self.show(self.unknowns.split(y))

    def rows_of(self, pieces: Sequence[Piece]) -> Values:
        """The sum of some pieces in each unknown's equations."""
        totals: dict[Unknown, Floats] = {}
        for piece in pieces:
            unknown, trace = self.tested_by(piece.space, piece.name)
            vector = piece.vector()
            if trace:
                vector = product(trace.matrix, vector, transpose=True)
            totals[unknown] = totals[unknown] + vector if unknown in totals else vector
        return totals

    def blocks_of(self, piece: Piece, factor: float = 1.0) -> list[Block]:
        """A multiple of a piece's derivative by the unknowns."""
        test, test_trace = self.tested_by(piece.space, piece.name)
        blocks: list[Block] = []
        for slope in piece.slopes():
            if slope.rows is None:
                blocks.append(
                    factor * GraphBlock(test, slope.conductance, slope.drift, slope.diagonal)
                )
                continue
            trial, trial_trace = self.read_by(slope.function)
            rows = self._between(slope.rows, slope.function, test_trace, trial_trace)
            rows.data *= factor
            blocks.append(SparseBlock(test, trial, rows, piece.precision))
        return blocks

    def _between(
        self,
        rows: sparse.csr_array,
        variable: fem.Function,
        left: Trace | None,
        right: Trace | None,
    ) -> sparse.csr_array:
        """Πᵀ A Π, with either Π left out where there is no trace."""
        if not (left or right):
            return rows
        matrix = create_matrix(self.comm, rows, num_own_entries(variable.function_space))
        matrix = matrix.matMult(right.matrix) if right else matrix
        return local_rows(left.matrix.transposeMatMult(matrix) if left else matrix)


def _require_unknowns(listed: Sequence[Any]) -> None:
    for number, f in enumerate(listed):
        if not isinstance(f, fem.Function):
            raise InputError(f"unknown {number} must be a Function, not {type(f).__name__}")
        space = f.function_space
        if getattr(space, "trace", None) or len(space.component()):
            raise InputError(
                f"{f.name} is a trace or a part; list the whole function as the unknown"
            )
        for other in listed[:number]:
            if other.function_space == space:
                raise InputError(
                    f"the unknowns {other.name} and {f.name} share a function space, so a test "
                    "function cannot say whose equation it joins; give each a space of its own"
                )
    if not any(map(is_nodal, listed)):
        raise InputError("at least one unknown must be on a network, from a Domain's function")
