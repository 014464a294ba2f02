"""The kinds of block that a term's Jacobian is made of.

Each multiplies by taking differences first, which keeps the digits that an assembled matrix loses.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, scale_rows, sum_by
from dolfinx_netms.base.petsc import create_matrix, local_rows, product
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.linalg.matrix import net_outflow
from dolfinx_netms.linalg.sparse_matrix import is_symmetric, transposed_rows
from dolfinx_netms.network.graph import Network

#: A sum below this many roundings of its terms is zero.
_ROUNDINGS = 50
#: Flows that balance to this share of what passes through a node differ by round-off alone.
_BALANCED = 1e-14
DOUBLE = float(np.finfo(float).eps)


class Block(ABC):
    """A linear map from some unknowns' values to their rows. All methods are collective.

    Attributes:
        precision: The round-off of its entries.
    """

    precision = DOUBLE

    @property
    @abstractmethod
    def is_symmetric(self) -> bool:
        """Whether it is its own transpose."""

    @abstractmethod
    def times(self, values: Values) -> Values:
        """Its product, in new arrays."""

    @abstractmethod
    def sizes(self, magnitudes: Values) -> Values:
        """The same with the magnitude of every entry."""

    def transposed(self) -> "Block":
        """Its transpose."""
        return self

    @property
    def on_graph(self) -> "GraphBlock | None":
        """What it has on the edges and nodes of one network."""
        return None

    def off_graph(self) -> Sequence["SparseBlock"]:
        """All else that it has."""
        return ()


@dataclass(frozen=True, eq=False)
class GraphBlock(Block):
    """A block on the pattern of a network's edges and nodes. A part that is None is zero.

    An edge (i, j) carries ``conductance`` × (u_i − u_j), and ``drift`` × the value at its upstream
    end. A node loses ``diagonal`` × u_i besides.

    Attributes:
        unknown: The values at the nodes.
        conductance: On every edge that touches this rank's nodes. Only a drift lets it be negative.
        drift: On the same edges, positive from i to j.
        diagonal: At this rank's nodes.
        is_transposed: Whether the transpose of all that is meant.
    """

    unknown: Unknown
    conductance: Floats | None = None
    drift: Floats | None = None
    diagonal: Floats | None = None
    is_transposed: bool = False

    @property
    def network(self) -> Network:
        """The network."""
        assert self.unknown.network is not None
        return self.unknown.network

    @property
    def is_symmetric(self) -> bool:
        return self.drift is None

    @property
    def on_graph(self) -> "GraphBlock":
        return self

    def transposed(self) -> "GraphBlock":
        return self if self.is_symmetric else replace(self, is_transposed=not self.is_transposed)

    def __rmul__(self, factor: float) -> "GraphBlock":
        if factor == 1:
            return self
        parts = (self.conductance, self.drift, self.diagonal)
        conductance, drift, diagonal = (None if part is None else factor * part for part in parts)
        return GraphBlock(self.unknown, conductance, drift, diagonal, self.is_transposed)

    def __add__(self, other: "GraphBlock") -> "GraphBlock":
        conductance = _total(self.conductance, other.conductance)
        if self.drift is not None and other.drift is not None:
            # What drifts both ways at once is diffusion.
            opposed = np.sign(self.drift) * np.sign(other.drift) < 0
            both_ways = np.minimum(np.abs(self.drift), np.abs(other.drift)) * opposed
            conductance = _total(conductance, both_ways)
        return GraphBlock(
            self.unknown,
            conductance,
            _total(self.drift, other.drift),
            _total(self.diagonal, other.diagonal),
            self.is_transposed or other.is_transposed,
        )

    def times(self, values: Values) -> Values:
        u = values[self.unknown]
        if self.conductance is None and self.drift is None:
            return {self.unknown: (0.0 if self.diagonal is None else self.diagonal) * u}
        losses = self.outflow(u)
        if self.diagonal is not None:
            losses += self.diagonal * u
        return {self.unknown: losses}

    def times_columns(self, block: Floats) -> Floats:
        """Its product with each column of a block of its unknown's values, none of them NaN."""
        losses = 0.0 if self.diagonal is None else self.diagonal
        if self.conductance is None and self.drift is None:
            return scale_rows(np.asarray(losses), block)
        edges = self.network.touching_edges
        values = np.ascontiguousarray(self.network.with_ghosts(block))
        drops = values.take(edges[:, 0], axis=0) - values.take(edges[:, 1], axis=0)
        forward, backward = self._both_ways(slice(None))
        if not self.is_transposed:
            forward, backward, losses = backward, forward, losses - self._net_inflow
        entries = (np.column_stack([forward, -backward]).ravel(), edges.ravel())
        starts = np.arange(0, edges.size + 1, 2, dtype=edges.dtype)
        at_ends = sparse.csc_array((*entries, starts), (len(values), len(edges)))
        return (at_ends @ drops)[: len(block)] + scale_rows(np.asarray(losses), block)

    def outflow(self, u: Floats) -> Floats:
        """What each of this rank's nodes loses along edges."""
        edges = self.network.touching_edges
        values = self.network.with_ghosts(u)
        if self.drift is None and self.conductance is not None:
            return net_outflow(edges, self.conductance, values)[: len(u)]
        first, second = values.take(edges).T
        forward, backward = self._both_ways(slice(None))
        # An edge that is not there carries nothing, even beside an undetermined (NaN) node.
        drops = np.where((forward != 0) | (backward != 0), first - second, 0.0)
        if self.is_transposed:
            return self._at_ends(forward * drops, -backward * drops)
        # Rounding what circles in a vortex would swamp the little that diffuses out of it.
        gained = np.where(self._net_inflow != 0, self._net_inflow * u, 0.0)
        return self._at_ends(backward * drops, -forward * drops) - gained

    @cached_property
    def _net_inflow(self) -> Floats:
        if self.drift is None:
            return np.zeros(self.unknown.size)
        return net_inflow(self.network.touching_edges, self.drift, self.unknown.size)

    def flux(self, u: Floats) -> Floats:
        """What each of this rank's edges carries from its first node to its second."""
        return self._carried(self.network.with_ghosts(u))[: len(self.network.edges)]

    def _carried(self, values: Floats) -> Floats:
        first, second = values.take(self.network.touching_edges).T
        carried = np.zeros(len(first))
        # An edge that is not there carries nothing, even beside an undetermined (NaN) node.
        if self.conductance is not None:
            carried += np.where(self.conductance != 0, self.conductance * (first - second), 0.0)
        if self.drift is not None:
            upstream = np.where(self.drift > 0, first, second)
            carried += np.where(self.drift != 0, self.drift * upstream, 0.0)
        return carried

    def _both_ways(self, edges: Indices | slice) -> tuple[Floats, Floats]:
        """The factors of u_i and of −u_j in what some touching edges carry."""
        first, second = self.network.touching_edges[edges].T
        shared = np.zeros(len(first)) if self.conductance is None else self.conductance[edges]
        shared = np.where(first == second, 0.0, shared)
        if self.drift is None:
            return shared, shared
        drift = np.where(first == second, 0.0, self.drift[edges])
        return shared + np.maximum(drift, 0), shared + np.maximum(-drift, 0)

    def _at_ends(self, at_first: Floats, at_second: Floats) -> Floats:
        first, second = self.network.touching_edges.T
        size = self.unknown.size
        return sum_by(first, at_first, size)[:size] + sum_by(second, at_second, size)[:size]

    def sizes(self, magnitudes: Values) -> Values:
        u = magnitudes[self.unknown]
        sizes = np.abs(0.0 if self.diagonal is None else self.diagonal) * u
        if self.conductance is not None or self.drift is not None:
            first, second = self.network.with_ghosts(u).take(self.network.touching_edges).T
            forward, backward = self._both_ways(slice(None))
            terms = np.abs(forward) * first + np.abs(backward) * second
            sizes += self._at_ends(terms, terms)
        return {self.unknown: sizes}

    def edge_matrix(self, edges: Indices) -> sparse.csr_array:
        """The entries of some touching edges, as a matrix over this rank's nodes and ghosts."""
        first, second = self.network.touching_edges[edges].T
        forward, backward = self._both_ways(edges)
        upper, lower = (forward, backward) if self.is_transposed else (backward, forward)
        entries = np.concatenate([forward, -upper, -lower, backward])
        rows = np.concatenate([first, first, second, second])
        columns = np.concatenate([first, second, first, second])
        size = self.unknown.size + self.network.index_map.num_ghosts
        return sparse.csr_array((entries, (rows, columns)), shape=(size, size))

    def assembled(self) -> "SparseBlock":
        """The same as a matrix."""
        network = self.network
        size = self.unknown.size
        has_edges = self.conductance is not None or self.drift is not None
        rows = self.edge_matrix(np.arange(len(network.touching_edges) * has_edges))[:size]
        if self.diagonal is not None:
            own = np.arange(size + 1, dtype=rows.indices.dtype)
            rows = rows + sparse.csr_array((self.diagonal, own[:-1], own), rows.shape)
        numbers = network.index_map.local_to_global(rows.indices.astype(np.int32, copy=False))
        entries = (rows.data, numbers.astype(PETSc.IntType), rows.indptr)
        rows = sparse.csr_array(entries, (size, network.num_nodes))
        return SparseBlock(self.unknown, self.unknown, rows)

    def split(self) -> tuple["GraphBlock", "GraphBlock | None"]:
        """A symmetric block that joins no clusters and has no negative edge, and the rest."""
        if self.drift is None:
            return self, None
        given = 0.0 if self.conductance is None else self.conductance
        # Upwinding is a central flux plus this much diffusion.
        central = np.maximum(given + np.abs(self.drift) / 2, 0.0)
        central *= self.network.touching_conductance > 0
        rest = GraphBlock(self.unknown, given - central, self.drift, None, self.is_transposed)
        return GraphBlock(self.unknown, central, None, self.diagonal), rest


def net_of_edges(edges: Indices, carried: Floats, size: int) -> Floats:
    """What each of the first nodes loses, given what the edges carry."""
    first, second = edges.T
    return sum_by(first, carried, size)[:size] - sum_by(second, carried, size)[:size]


def net_inflow(edges: Indices, flow: Floats, size: int) -> Floats:
    """What flows into each of the first nodes along edges, less what flows on, or else zero."""
    net = -net_of_edges(edges, flow, size)
    through = sum_by(edges.ravel(), np.abs(flow).repeat(2), size)[:size]
    return np.where(np.abs(net) > _BALANCED * through, net, 0.0)


def _total(one: Floats | None, other: Floats | None) -> Floats | None:
    if one is None or other is None:
        return other if one is None else one
    return one + other


@dataclass(frozen=True, eq=False)
class SparseBlock(Block):
    """An assembled block.

    Attributes:
        test: The unknown whose rows it has.
        trial: The unknown whose values it reads.
        rows: This rank's rows, with the global numbers that the trial's have by themselves.
    """

    test: Unknown
    trial: Unknown
    rows: sparse.csr_array
    precision: float = DOUBLE

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The same for PETSc."""
        return create_matrix(self.test.comm, self.rows, self.trial.size)

    @cached_property
    def is_symmetric(self) -> bool:
        return self.test is self.trial and is_symmetric(self.test.comm, self.rows)

    def off_graph(self) -> Sequence["SparseBlock"]:
        return (self,)

    def transposed(self) -> "SparseBlock":
        if self.is_symmetric:
            return self
        rows = transposed_rows(self.test.comm, self.rows, self.trial.size)
        return SparseBlock(self.trial, self.test, rows, self.precision)

    def times(self, values: Values) -> Values:
        given = values[self.trial]
        if not (level := self.trial.base_level(given)):
            return {self.test: product(self.matrix, given)}
        differences = product(self.matrix, given - level * self.trial.constant)
        return {self.test: differences + level * self._of_constant}

    @cached_property
    def _of_constant(self) -> Floats:
        sums = product(self.matrix, self.trial.constant)
        terms = self.sizes({self.trial: np.abs(self.trial.constant)})[self.test]
        return np.where(np.abs(sums) > _ROUNDINGS * self.precision * terms, sums, 0.0)

    def sizes(self, magnitudes: Values) -> Values:
        matrix = create_matrix(self.test.comm, abs(self.rows), self.trial.size)
        return {self.test: product(matrix, magnitudes[self.trial])}


@dataclass(frozen=True, eq=False)
class ExchangeBlock(Block):
    """Each node passes β (u − Π p) to another unknown p, which takes Πᵀ of that.

    Attributes:
        trace: Π, the mean of p that each node sees. Its test unknown is u.
        conductance: β.
    """

    trace: SparseBlock
    conductance: Floats

    is_symmetric = True

    @property
    def on_graph(self) -> GraphBlock:
        return GraphBlock(self.trace.test, diagonal=self.conductance)

    def rates(self, values: Values) -> Floats:
        """What each node passes."""
        u, p = values[self.trace.test], values[self.trace.trial]
        level = self.trace.trial.base_level(p)
        seen = product(self.trace.matrix, p - level * self.trace.trial.constant)
        return self.conductance * (u - level - seen)

    def times(self, values: Values) -> Values:
        return passed_on(self.trace, self.rates(values))

    def sizes(self, magnitudes: Values) -> Values:
        trace = self.trace
        seen = trace.sizes(magnitudes)[trace.test]
        rates = np.abs(self.conductance) * (magnitudes[trace.test] + seen)
        return {unknown: np.abs(each) for unknown, each in passed_on(trace, rates).items()}

    def off_graph(self) -> Sequence[SparseBlock]:
        trace = self.trace
        upper = weighted(trace, -self.conductance)
        within = -local_rows(trace.matrix.transposeMatMult(upper.matrix))
        return upper, upper.transposed(), SparseBlock(trace.trial, trace.trial, within)


def passed_on(trace: SparseBlock, rates: Floats) -> Values:
    """What both sides lose when each node passes a rate through a trace. Collective."""
    return {trace.test: rates, trace.trial: -product(trace.matrix, rates, transpose=True)}


def weighted(block: SparseBlock, weights: Floats) -> SparseBlock:
    """Its rows times weights, with no entries, not even zeros, where a weight is zero."""
    rows = sparse.diags_array(weights).tocsr() @ block.rows
    rows.eliminate_zeros()
    return SparseBlock(block.test, block.trial, rows, block.precision)
