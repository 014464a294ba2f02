"""Sums over nodes and edges, worked out on the network's own arrays.

They need no compiler, take differences first, and give the blocks that a network's solvers take.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, reject_anywhere
from dolfinx_netms.fem.forms import global_dofs, num_own_entries
from dolfinx_netms.forms.domain import Domain
from dolfinx_netms.forms.pieces import NotFiniteError, Piece, Slope
from dolfinx_netms.forms.pointwise import (
    Program,
    Summands,
    depends_on,
    is_affine,
    partial_derivative,
    support,
)
from dolfinx_netms.forms.symbols import END_WEIGHTS, Symbol
from dolfinx_netms.network.sharing import on_touching_edges


class Sum(Piece):
    """A sum over a domain's nodes, or over its edges.

    A rank goes over all edges that touch its nodes, so no share of a row has to be sent.

    Args:
        domain: The domain.
        summand: A scalar expression in some symbols.
        symbols: What they stand for.
        name: The form that it is from.
        variables: The unknowns and their traces.
        on_edges: Whether it is over the edges.

    Attributes:
        tests: The values of the test function that an item has.
    """

    def __init__(
        self,
        domain: Domain,
        summand: Expr,
        symbols: Mapping[Expr, Symbol],
        name: str,
        variables: Collection[fem.Function],
        *,
        on_edges: bool,
    ) -> None:
        self.name = name
        self._network = network = domain.network
        self._on_edges = on_edges
        self._count = len(network.touching_edges if on_edges else network.x)
        used = set(traverse_unique_terminals(summand))
        self._symbols = symbols = {key: each for key, each in symbols.items() if key in used}
        tests = [key for key, each in symbols.items() if isinstance(each.source, ufl.Argument)]
        self.space = symbols[tests[0]].source.ufl_function_space() if tests else None
        self.tests = [symbols[key] for key in tests]
        #: What multiplies each value of the test function; or without one, the summand.
        self._factors = [partial_derivative(summand, key) for key in tests] or [summand]
        if not is_affine(summand, self._factors, tests):
            raise InputError(f"{name} is not linear in its test function")
        if tests and not _vanishes_without(summand, tests):
            raise InputError(f"{name} has a term with no test function")
        self._values = Program(self._factors)

        self._varying = {key: each for key, each in symbols.items() if each.source in variables}
        self.variables = list(dict.fromkeys(each.source for each in self._varying.values()))
        sources = dict.fromkeys(each.source for each in symbols.values())
        given = (each for each in sources if isinstance(each, fem.Function | fem.Constant))
        self.inputs = [each for each in given if each not in variables]
        self.is_homogeneous = _vanishes_without(summand, list(self._varying))
        derivatives = {
            (test, trial): partial_derivative(factor, key)
            for test, factor in zip(self.tests, self._factors, strict=False)
            for key, trial in self._varying.items()
            if depends_on(factor, {key})
        }
        self._pairs = list(derivatives)
        self._derivatives = Program(list(derivatives.values()))
        self.is_affine = is_affine(summand, derivatives.values(), self._varying)

    @cached_property
    def _loops(self) -> Indices:
        first, second = self._network.touching_edges[: self._count * self._on_edges].T
        return np.flatnonzero(first == second)

    def _array_of(self, source: Any) -> Floats:
        """Its values, with a row for each item that is read and a column for each entry."""
        network = self._network
        if isinstance(source, fem.Constant):
            return np.reshape(source.value, (1, -1)).astype(np.float64)
        if isinstance(source, ufl.SpatialCoordinate):
            return network.with_ghosts(network.x)
        space = source.function_space
        own = space.own(source.x.array).reshape(-1, space.width)
        if not self._on_edges or network.comm.size == 1:
            return own
        if not space.on_cells:
            return network.with_ghosts(own)
        sharing = (network.comm, network.index_map, network.touching_edges)
        return np.column_stack([on_touching_edges(*sharing, column) for column in own.T])

    def _reader(self) -> Callable[[Expr, slice | Indices], Floats | float]:
        sources = dict.fromkeys(each.source for each in self._symbols.values())
        arrays = {
            each: self._array_of(each) for each in sources if not isinstance(each, ufl.Argument)
        }
        columns = {
            key: np.ascontiguousarray(arrays[each.source][:, each.entry])
            for key, each in self._symbols.items()
            if each.source in arrays
        }
        edges = self._network.touching_edges

        def read(key: Expr, items: slice | Indices) -> Floats | float:
            source, _, place = self._symbols[key]
            column = columns[key]
            if place == "own":
                return column[0] if isinstance(source, fem.Constant) else column[items]
            first, second = column.take(edges[items]).T
            if place in ("first", "second"):
                return first if place == "first" else second
            return second - first if place == "difference" else (first + second) / 2

        return read

    def _evaluated(self, program: Program) -> list[Floats]:
        results = program(self._reader(), self._count)
        for result in results:
            result[self._loops] = 0.0
        return results

    def _nodes_of(self, symbol: Symbol) -> list[tuple[float, Indices]]:
        """The nodes that a symbol reads for each item, and their weights."""
        if symbol.place == "own":
            return [(1.0, np.arange(self._count, dtype=np.int32))]
        ends = zip(END_WEIGHTS[symbol.place], self._network.touching_edges.T, strict=True)
        return [(weight, nodes) for weight, nodes in ends if weight]

    @property
    def ids(self) -> Indices:
        """The user's numbers of the items that are this rank's own, which come first."""
        return self._network.edge_ids if self._on_edges else self._network.node_ids

    @property
    def arguments(self) -> list[Symbol]:
        """The values of its variables that an item reads."""
        return list(self._varying.values())

    def picks(self, symbol: Symbol, items: Indices) -> list[tuple[float, Indices]]:
        """The weights that a symbol has for some items, with the places in its source's array."""
        width = symbol.source.ufl_function_space().width
        return [(w, nodes[items] * width + symbol.entry) for w, nodes in self._nodes_of(symbol)]

    def at(self, items: Indices) -> "Summands":
        """The summands of some items, with the coefficients as they are now."""
        read = self._reader()
        keys = [key for key, each in self._symbols.items() if each not in self.tests]
        given = {key: read(key, items) for key in keys if key not in self._varying}
        places = [(self.tests.index(t), self.arguments.index(a)) for t, a in self._pairs]
        counted = ~np.isin(items, self._loops)
        return Summands(
            self._values, self._derivatives, places, list(self._varying), given, counted
        )

    def scalar(self) -> float:
        (summands,) = self._evaluated(self._values)
        return float(self._network.comm.allreduce(summands[: len(self.ids)].sum()))

    def vector(self) -> Floats:
        vector = np.zeros(num_own_entries(self.space))
        rows = self.space.own(vector).reshape(-1, self.space.width)
        size = len(rows)
        for test, factor in zip(self.tests, self._evaluated(self._values), strict=True):
            if test.place == "own":
                rows[:, test.entry] += factor[:size]
                continue
            for weight, nodes in self._nodes_of(test):
                rows[:, test.entry] += weight * sum_by(nodes, factor, size)[:size]
        return vector

    def slopes(self) -> list[Slope]:
        on_graph: dict[fem.Function, dict[str, Floats]] = defaultdict(dict)
        others = defaultdict(list)
        for (test, trial), values in zip(
            self._pairs, self._evaluated(self._derivatives), strict=True
        ):
            space = trial.source.function_space
            is_own = space is self.space and not (space.value_shape or space.trace)
            if is_own and test.place in ("own", "difference"):
                on_graph[trial.source][trial.place] = values
            else:
                others[trial.source].append((test, trial, values))
        slopes = [self._graph_slope(f, parts) for f, parts in on_graph.items()]
        return slopes + [Slope(f, self._rows(f, parts)) for f, parts in others.items()]

    def _graph_slope(self, function: fem.Function, by_place: dict[str, Floats]) -> Slope:
        if not self._on_edges:
            return Slope(function, diagonal=by_place["own"])
        plain = by_place["difference"] if list(by_place) == ["difference"] else None
        if plain is not None and not global_any(self._network.comm, ~(plain >= 0)):
            return Slope(function, conductance=plain)
        # The factor of the test function's difference is what flows from the second node.
        by_first, by_second, by_both = np.zeros((3, self._count))
        for place, values in by_place.items():
            first, second = END_WEIGHTS[place]
            by_first += first * values
            by_second += second * values
            by_both += (first + second) * values
        return Slope(function, conductance=np.minimum(-by_first, by_second), drift=-by_both)

    def _rows(
        self, function: fem.Function, parts: list[tuple[Symbol, Symbol, Floats]]
    ) -> sparse.csr_array:
        space = function.function_space
        entries, rows, columns = [], [], []
        for test, trial, values in parts:
            for test_weight, test_nodes in self._nodes_of(test):
                for trial_weight, trial_nodes in self._nodes_of(trial):
                    entries.append(test_weight * trial_weight * values)
                    rows.append(test_nodes * self.space.width + test.entry)
                    columns.append(trial_nodes * space.width + trial.entry)
        places = (np.concatenate(rows), np.concatenate(columns))
        nodes = len(self._network.x) + self._network.index_map.num_ghosts
        shape = (nodes * self.space.width, nodes * space.width)
        local = sparse.csr_array((np.concatenate(entries), places), shape)
        local.eliminate_zeros()
        if self._network.comm.size == 1:
            return local
        own = local[: num_own_entries(self.space)]
        shape = (own.shape[0], self._network.num_nodes * space.width)
        return sparse.csr_array((own.data, global_dofs(space, own.indices), own.indptr), shape)

    def reach(self) -> tuple[Mask | None, Mask]:
        read = self._reader()
        joined = None
        fed = np.zeros(len(self._network.x) + self._network.index_map.num_ghosts, dtype=bool)
        for test, factor in zip(self.tests, self._factors, strict=True):
            acts = support(factor, self._varying, read, self._count).copy()
            acts[self._loops] = False
            if test.place == "difference":
                joined = acts if joined is None else joined | acts
                continue
            for _, nodes in self._nodes_of(test):
                fed[nodes[acts]] = True
        return joined, fed[: len(self._network.x)]

    def require_finite(self) -> None:
        ids = self.ids
        item = "edge" if self._on_edges else "node"
        bad = np.zeros(len(ids), dtype=bool)
        for values in self._evaluated(self._values) + self._evaluated(self._derivatives):
            bad |= ~np.isfinite(values[: len(ids)])
        advice = "check its coefficients, any length that it divides by, and the guess"
        try:
            reject_anywhere(
                self._network.comm,
                bad,
                ids,
                f"{item}s",
                lambda i: f"{self.name} or its slope is not finite at {item} {ids[i]}; {advice}",
            )
        except InputError as error:
            raise NotFiniteError(str(error)) from None


def _vanishes_without(summand: Expr, tests: list[Expr]) -> bool:
    """Whether each of its terms has one of some factors."""
    operands = summand.ufl_operands
    if isinstance(summand, ufl.classes.Sum | ufl.classes.Conditional):
        return all(_vanishes_without(each, tests) for each in operands[-2:])
    if isinstance(summand, ufl.classes.Product | ufl.classes.Division):
        return any(_vanishes_without(each, tests) for each in operands if depends_on(each, tests))
    return summand in tests or isinstance(summand, ufl.classes.Zero)
