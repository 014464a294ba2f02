"""The nonlinear pieces of forms as sums over items, so that a reduced space can sample them."""

from collections.abc import Sequence
from dataclasses import replace

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.petsc import create_matrix, local_rows
from dolfinx_netms.equations.blocks import Block, GraphBlock
from dolfinx_netms.equations.items import ItemLaw, ItemSum, Tap
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.fem.forms import global_dofs, num_own_entries
from dolfinx_netms.forms.domain import NetworkSpace
from dolfinx_netms.forms.fields import Fields
from dolfinx_netms.forms.pieces import Integral, Piece
from dolfinx_netms.forms.sums import Sum
from dolfinx_netms.forms.symbols import Symbol
from dolfinx_netms.forms.traces import Trace
from dolfinx_netms.network.sharing import on_touching_edges
from dolfinx_netms.terms.integrals import integral_sums


def sums_of(fields: Fields, piece: Piece, *, is_stored: bool) -> list[ItemSum] | None:
    """Those of a piece, or None if it cannot be sampled. Collective."""
    if isinstance(piece, Sum):
        return [_NetworkSum(fields, piece, is_stored)]
    if not isinstance(piece, Integral) or isinstance(piece.space, NetworkSpace):
        return None
    test = fields.tested_by(piece.space, piece.name)[0]
    given = (piece.form, test, fields.unknown_of, fields.show)
    return integral_sums(*given, is_stored=is_stored, refresh=piece.copy_constants)


class _NetworkSum(ItemSum):
    def __init__(self, fields: Fields, piece: Sum, is_stored: bool) -> None:
        self._fields = fields
        self._piece = self.key = piece
        self.ids = piece.ids
        self.is_stored = is_stored

    def _tap(self, symbol: Symbol, items: Indices, unknown: Unknown, trace: Trace | None) -> Tap:
        V = symbol.source.ufl_function_space()
        picks = [(w, global_dofs(V, places)) for w, places in self._piece.picks(symbol, items)]
        if trace is None:
            return Tap.of(unknown, *picks)
        size = num_own_entries(V)
        rows = Tap.of(replace(unknown, size=size), *picks).rows
        return Tap(
            unknown, local_rows(create_matrix(unknown.comm, rows, size).matMult(trace.matrix))
        )

    def reads(self, items: Indices) -> Sequence[Tap]:
        read_by = self._fields.read_by
        return [self._tap(each, items, *read_by(each.source)) for each in self._piece.arguments]

    def tests(self, items: Indices) -> Sequence[Sequence[Tap]]:
        tested = self._fields.tested_by(self._piece.space, self._piece.name)
        return [[self._tap(each, items, *tested)] for each in self._piece.tests]

    def gram(self, weights: Floats) -> Sequence[Block]:
        unknown, trace = self._fields.tested_by(self._piece.space, self._piece.name)
        places = [each.place for each in self._piece.tests]
        if trace or unknown.network is None or places not in (["own"], ["difference"]):
            return ()
        if places == ["own"]:
            return [GraphBlock(unknown, diagonal=weights)]
        sharing = (unknown.comm, unknown.network.index_map, unknown.network.touching_edges)
        return [GraphBlock(unknown, on_touching_edges(*sharing, weights))]

    def law(self, items: Indices) -> ItemLaw:
        return self._piece.at(items)

    def total(self, values: Values) -> Values:
        self._fields.show(values)
        return self._fields.rows_of([self._piece])

    def derivative(self, values: Values) -> Sequence[Block]:
        self._fields.show(values)
        return self._fields.blocks_of(self._piece)
