"""Forms as the core's terms. What is affine becomes blocks and a load, and is kept."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import product
from dolfinx_netms.equations.blocks import DOUBLE, Block, GraphBlock
from dolfinx_netms.equations.items import ItemSum, all_sums
from dolfinx_netms.equations.term import NonlinearTerm, Term
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.fem.forms import Snapshot
from dolfinx_netms.forms.fields import Fields
from dolfinx_netms.forms.items import sums_of
from dolfinx_netms.forms.pieces import Piece
from dolfinx_netms.forms.reading import named_forms, pieces_of
from dolfinx_netms.problems.reuse import Reuse
from dolfinx_netms.terms.nodes import storage_term

#: A nonlinear piece's slope is not known beforehand. This shows that it has one, in any units.
_TOKEN = 1e-100

#: For some unknown: the edges that a piece may carry along, and the nodes that it may feed.
type Reach = tuple[Unknown, Mask | None, Mask]


class FormTerms:
    """A problem's forms, checked. Making them, and all methods, are collective.

    Attributes:
        flux: The pieces of F.
        stored: Those of the storage.
        forms: F, by name.
        inputs: All that they depend on, besides the unknowns.
    """

    def __init__(self, fields: Fields, F: Any, storage: Any, entity_maps: Any) -> None:
        self._fields = fields
        self.forms = named_forms(F, "F")
        stores = named_forms(storage, "storage")
        variables = fields.take_in(self.forms | stores)
        self.flux = pieces_of(self.forms, variables, entity_maps, tested=True)
        self.stored = pieces_of(stores, variables, entity_maps, tested=True)
        pieces = self.flux + self.stored
        self._require_square(pieces)
        self.inputs = [each for piece in pieces for each in piece.inputs]
        self._affine = [
            _Affine(fields, piece, is_stored=is_stored)
            for is_stored, listed in ((False, self.flux), (True, self.stored))
            for piece in listed
            if piece.is_affine
        ]
        # As in any steady problem, the capacities weigh the mean of a floating cluster.
        scalars = [each for each in fields.unknowns if each.network]
        self._weights = [] if self.stored else [storage_term(each) for each in scalars]
        self._reuse = Reuse()

    def _require_square(self, pieces: Sequence[Piece]) -> None:
        fields = self._fields
        tested = {piece: fields.tested_by(piece.space, piece.name)[0] for piece in pieces}
        with_slope = {unknown for piece, unknown in tested.items() if piece.variables}
        read = {fields.read_by(f)[0] for piece in pieces for f in piece.variables}
        for function, unknown in fields.unknown_of.items():
            if unknown not in tested.values():
                raise InputError(
                    f"the unknown {function.name} has no equation: no form has its test function"
                )
            if unknown not in read:
                raise InputError(f"no form depends on the unknown {function.name}")
            if unknown not in with_slope:
                raise InputError(f"the equation of {function.name} has no unknown in it")

    def read(self) -> tuple[list[Term], Floats]:
        """The terms as they are now, and their load. A term that has not changed is the same."""
        fields = self._fields
        held = fields.held()
        # An affine piece's load is what is left of it at zero.
        fields.hold(np.zeros(len(held)))
        try:
            for each in self._affine:
                each.refresh()
        finally:
            fields.hold(held)
        load = np.zeros(len(held))
        for each in self._affine:
            fields.unknowns.add(load, each.at_zero, -1.0)
        terms = self._weights + [each.term for each in self._affine if each.piece.variables]
        flux, stored = ([p for p in each if not p.is_affine] for each in (self.flux, self.stored))
        if flux or stored:
            reach = [each for piece in flux + stored for each in self._reach(piece)]
            given = (fields, flux, stored, reach)
            terms.append(self._reuse(fields.comm, "nonlinear", NonlinearForms, *given))
        return terms, load

    def _reach(self, piece: Piece) -> list[Reach]:
        unknown, trace = self._fields.tested_by(piece.space, piece.name)
        if unknown.network is None:
            return []
        if trace:
            feeds = piece.reach()[1].astype(float)
            return [(unknown, None, product(trace.matrix, feeds, transpose=True) != 0)]
        joined, fed = piece.reach()
        if joined is not None and piece in self.stored:
            return [(unknown, joined, np.ones(len(fed), dtype=bool))]
        return [(unknown, joined, fed)]


class _Affine:
    """One affine piece, worked out again only when an input has changed."""

    def __init__(self, fields: Fields, piece: Piece, *, is_stored: bool) -> None:
        self._fields = fields
        self.piece = piece
        self._is_stored = is_stored
        self._inputs = Snapshot(piece.inputs)
        self.at_zero: Values = {}

    def refresh(self) -> None:
        """Bring it up to date, while the unknowns hold zeros."""
        fields, piece = self._fields, self.piece
        if not self._inputs.is_stale(fields.comm):
            return
        blocks = fields.blocks_of(piece)
        if not (self._is_stored or piece.is_homogeneous):
            self.at_zero = fields.rows_of([piece])
        arrays = [*self.at_zero.values(), *(each for block in blocks for each in _entries(block))]
        if global_any(fields.comm, [not np.isfinite(array).all() for array in arrays]):
            piece.require_finite()
        self.term = Term(mass=blocks) if self._is_stored else Term(blocks)
        self._inputs.take()


def _entries(block: Block) -> list[Floats]:
    graph = block.on_graph
    parts = (graph.conductance, graph.drift, graph.diagonal) if graph else ()
    return [each for each in parts if each is not None] + [b.rows.data for b in block.off_graph()]


def _tokens(mask: Mask | None) -> Floats | None:
    return None if mask is None else np.where(mask, _TOKEN, 0.0)


class NonlinearForms(NonlinearTerm):
    """The pieces that are not affine, with their exact derivatives."""

    def __init__(
        self, fields: Fields, flux: list[Piece], stored: list[Piece], reach: Sequence[Reach]
    ) -> None:
        self._fields = fields
        self._flux = flux
        self._stored = stored
        self.stores = bool(stored)
        self.precision = max((piece.precision for piece in flux + stored), default=DOUBLE)
        self.typical = [
            GraphBlock(unknown, _tokens(joined), diagonal=_tokens(fed))
            for unknown, joined, fed in reach
        ]

    def shown(self) -> Values:
        return self._fields.unknowns.split(self._fields.held())

    def show(self, values: Values) -> None:
        self._fields.show(values)

    @cached_property
    def _item_sums(self) -> Sequence[ItemSum] | None:
        return all_sums(
            sums_of(self._fields, piece, is_stored=is_stored)
            for pieces, is_stored in ((self._flux, False), (self._stored, True))
            for piece in pieces
        )

    def item_sums(self) -> Sequence[ItemSum] | None:
        return self._item_sums

    def residual(self, values: Values) -> Values:
        self.show(values)
        return self._fields.rows_of(self._flux)

    def storage(self, values: Values) -> Values:
        if not self.stores:
            return {}
        self.show(values)
        return self._fields.rows_of(self._stored)

    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        self.show(values)
        return [
            block
            for factor, pieces in ((1.0, self._flux), (shift, self._stored))
            for piece in (pieces if factor else ())
            for block in self._fields.blocks_of(piece, factor)
        ]
