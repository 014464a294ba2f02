"""The nodes between ranks, which are eliminated last.

Ranks join in pairs, the pairs in pairs, and so on. At each stage one rank of a group takes over
what both halves have left, and eliminates the nodes that no other group touches. So no rank ever
holds more than the surface of its group.

A right-hand side is *additive*: a shared node's value is the sum over the ranks that have it. A
solution is *consistent*: each of them has the whole value.
"""

from dataclasses import dataclass

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.elimination import Elimination, Graph
from dolfinx_netms.linalg.kernels import sweeps
from dolfinx_netms.linalg.kernels.sorting import INDEX
from dolfinx_netms.linalg.kernels.sweeps import Rows
from dolfinx_netms.linalg.rows import add_parts, empty_parts, zero_rows


@dataclass(frozen=True)
class SharedNodes:
    """Global numbers of nodes, with the lowest and the highest rank known to touch each."""

    numbers: Indices
    lowest: Indices
    highest: Indices

    def select(self, nodes: Indices) -> "SharedNodes":
        """Some of them."""
        return SharedNodes(self.numbers[nodes], self.lowest[nodes], self.highest[nodes])


class InterfaceFactor:
    """The approximate factor of what a rank has left, from one stage on. Collective.

    Args:
        comm: A communicator of our own.
        graph: This rank's terms of the Schur complement.
        nodes: Its nodes.
        seed: The seed of the sampling.
        stage: Groups of 2 ** stage ranks have been joined so far.

    Attributes:
        entries: How many this rank holds of the factor.
    """

    entries = 0

    def __init__(
        self, comm: MPI.Comm, graph: Graph, nodes: SharedNodes, seed: int, stage: int = 0
    ) -> None:
        self._comm = comm
        # A group with no partner goes on to the next stage as it is.
        while comm.rank ^ 2**stage >= comm.size and 2**stage < comm.size:
            stage += 1
        self._partner = comm.rank ^ 2**stage
        if self._partner < comm.rank:
            pkl5.Intracomm(comm).send((graph, nodes), self._partner)
        elif self._partner < comm.size:
            their_graph, their_nodes = pkl5.Intracomm(comm).recv(source=self._partner)
            self._take_over([graph, their_graph], [nodes, their_nodes], seed, stage + 1)

    def _take_over(
        self, graphs: list[Graph], nodes: list[SharedNodes], seed: int, stage: int
    ) -> None:
        numbers = np.union1d(nodes[0].numbers, nodes[1].numbers)
        places = [np.searchsorted(numbers, half.numbers).astype(INDEX) for half in nodes]
        size = len(numbers)
        joined = SharedNodes(numbers, np.full(size, self._comm.size), np.zeros(size, dtype=int))
        ground = np.zeros(size)
        for graph, half, place in zip(graphs, nodes, places, strict=True):
            joined.lowest[place] = np.minimum(joined.lowest[place], half.lowest)
            joined.highest[place] = half.highest
            ground[place] += graph.ground
        ends = [place[graph.ends] for graph, place in zip(graphs, places, strict=True)]
        weights = [graph.weights for graph in graphs]
        whole = Graph(np.concatenate(ends), np.concatenate(weights), ground)

        group = self._comm.rank >> stage
        held = (joined.lowest >> stage != group) | (joined.highest >> stage != group)
        elimination = Elimination(whole, held, seed + stage)
        elimination.eliminate_all()
        left, rest = elimination.remainder()
        self._columns, in_factor = elimination.columns(np.float32)
        self._size = size
        self._ours, self._theirs = (in_factor[place] for place in places)
        self._above = InterfaceFactor(self._comm, rest, joined.select(left), seed, stage)
        self.entries = len(self._columns.rows) + self._above.entries

    def solve(self, values: Rows) -> Floats:
        """Turn an additive r into the consistent M⁻¹ r. Returns this rank's share of rᵀ M⁻¹ r."""
        work = self._join(values)
        if work is None:
            return add_parts(values[:0])
        count = len(self._columns.inverse_pivots)
        parts = empty_parts(count, like=work)
        sweeps.substitute_forward(self._columns, work, parts)
        product = add_parts(parts) + self._above.solve(work[count:])
        sweeps.substitute_back(self._columns, work)
        self._comm.Send(work[self._theirs], self._partner)
        values[:] = work[self._ours]
        return product

    def concentrate(self, values: Rows) -> None:
        """Give each node's whole additive value to one of its ranks, and zero to the others."""
        work = self._join(values)
        if work is None:
            return
        self._above.concentrate(work[len(self._columns.inverse_pivots) :])
        values[:] = work[self._ours]
        work[self._ours] = 0
        self._comm.Send(work[self._theirs], self._partner)

    def _join(self, values: Rows) -> Rows | None:
        """The sum of both halves, on the rank that takes over. Its partner awaits the answer."""
        comm = self._comm
        if self._partner < comm.rank:
            comm.Send(values, self._partner)
            comm.Recv(values, self._partner)
        if not comm.rank < self._partner < comm.size:
            return None
        received = zero_rows(len(self._theirs), like=values)
        comm.Recv(received, self._partner)
        work = zero_rows(self._size, like=values)
        work[self._ours] = values
        work[self._theirs] += received
        return work
