"""The nodes between ranks, which are eliminated last.

They are dealt out again, in compact parts, to half of the ranks. Those *hosts* eliminate the nodes
inside their parts, and pass the rest on to a quarter of the ranks, and so on down to one. Each
stage cuts space in other directions, so few nodes lie on a cut twice. No rank is a host twice.

A right-hand side is *additive*: a shared node's value is the sum over the ranks that have it. A
solution is *consistent*: each of them has the whole value.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.routing import Route
from dolfinx_netms.linalg.elimination import Elimination, Graph
from dolfinx_netms.linalg.kernels import sweeps
from dolfinx_netms.linalg.kernels.sorting import INDEX
from dolfinx_netms.linalg.kernels.sweeps import Rows
from dolfinx_netms.linalg.meeting import Meeting
from dolfinx_netms.linalg.rows import add_parts, empty_parts, zero_rows

#: The cuts are placed by a sample of about this many nodes for each host.
_SAMPLE = 64


@dataclass(frozen=True)
class SharedNodes:
    """Nodes that several ranks have.

    Attributes:
        numbers: Their global numbers.
        keepers: The one of its ranks that speaks for each.
        points: Where they are. Only the keeper needs to know.
    """

    numbers: Indices
    keepers: Indices
    points: Floats

    def select(self, nodes: Indices) -> "SharedNodes":
        """Some of them."""
        return SharedNodes(self.numbers[nodes], self.keepers[nodes], self.points[nodes])


class InterfaceFactor:
    """The approximate factor of what the ranks have left, from one stage on. Collective.

    Args:
        comm: The communicator.
        graph: This rank's terms of the Schur complement.
        nodes: Its nodes.
        seed: The seed of the sampling.
        idle: The ranks below this have not been hosts yet.

    Attributes:
        entries: How many this rank holds of the factor.
    """

    def __init__(
        self, comm: MPI.Comm, graph: Graph, nodes: SharedNodes, seed: int, idle: int
    ) -> None:
        hosts = range(idle // 2, idle)
        self._at_keepers = Meeting(comm, nodes.numbers, nodes.keepers)
        kept = np.flatnonzero(nodes.keepers == comm.rank)
        self._kept = kept[np.argsort(nodes.numbers[kept])]
        homes = self._at_keepers.tell(_deal_out(comm, nodes.points[self._kept], hosts))
        self._at_homes = Meeting(comm, nodes.numbers, homes)

        part, here = self._own_part(comm, graph, nodes, homes)
        held = here.keepers != comm.rank
        asked = Route(comm, here.keepers[held]).send(here.numbers[held])
        held[np.searchsorted(here.numbers, asked)] = True
        elimination = Elimination(part, held, seed + idle)
        del part
        elimination.eliminate_all()
        left, rest = elimination.remainder()
        self._columns, in_factor = elimination.columns(np.float32)
        del elimination
        self._size = len(held)
        self._place = in_factor[here.keepers == comm.rank]
        self._above = None
        if len(hosts) > 1:
            self._above = InterfaceFactor(comm, rest, here.select(left), seed, hosts.start)
        self.entries: int = len(self._columns.rows) + (self._above.entries if self._above else 0)

    def _own_part(
        self, comm: MPI.Comm, graph: Graph, nodes: SharedNodes, homes: Indices
    ) -> tuple[Graph, SharedNodes]:
        """A host's nodes, and their edges but for those that go to a lower host."""
        edges = Route(comm, homes[graph.ends].min(axis=1))
        ends = edges.send(nodes.numbers[graph.ends])
        own = self._at_homes.numbers
        numbers, place = np.unique(np.append(own, ends), return_inverse=True)
        own, ends = place[: len(own)], place[len(own) :].reshape(-1, 2)

        keepers = np.full(len(numbers), comm.rank, dtype=homes.dtype)
        keepers[ends] = edges.send(homes[graph.ends])
        ground = np.zeros(len(numbers))
        ground[own] = self._at_homes.sum(graph.ground)
        points = np.zeros((len(numbers), nodes.points.shape[1]))
        points[own] = self._at_homes.sum(nodes.points * (nodes.keepers == comm.rank)[:, None])
        part = Graph(ends.astype(INDEX), edges.send(graph.weights), ground)
        return part, SharedNodes(numbers, keepers, points)

    def solve(self, values: Rows) -> Floats:
        """Turn an additive r into the consistent M⁻¹ r. Returns this rank's share of rᵀ M⁻¹ r."""
        work = zero_rows(self._size, like=values)
        work[self._place] = self._at_homes.sum(values)
        count = len(self._columns.inverse_pivots)
        parts = empty_parts(count, like=work)
        sweeps.substitute_forward(self._columns, work, parts)
        product = add_parts(parts)
        if self._above:
            product += self._above.solve(work[count:])
        sweeps.substitute_back(self._columns, work)
        values[:] = self._at_homes.tell(work.take(self._place, axis=0))
        return product

    def concentrate(self, values: Rows) -> None:
        """Give each node's whole additive value to its keeper, and zero to the others."""
        total = self._at_keepers.sum(values)
        values[:] = 0
        values[self._kept] = total


def _deal_out(comm: MPI.Comm, points: Floats, hosts: range) -> Indices:
    """A host for each of this rank's points. Collective."""
    homes = np.full(len(points), hosts.start, dtype=np.int32)
    if len(hosts) == 1:
        return homes
    rng = np.random.default_rng(hosts.start)
    turned = points @ np.linalg.qr(rng.normal(size=(points.shape[1],) * 2))[0]
    share = _SAMPLE * len(hosts) / max(int(global_sum(comm, len(points))), 1)
    drawn = rng.choice(len(points), min(int(np.ceil(share * len(points))), len(points)), False)
    sample = np.concatenate(comm.allgather(turned[drawn]))

    def bisect(sample: Floats, nodes: Indices, hosts: range) -> None:
        homes[nodes] = hosts.start
        if len(hosts) > 1 and len(sample) and len(nodes):
            axis = np.argmax(sample.var(axis=0))
            sample = sample[np.argsort(sample[:, axis], kind="stable")]
            half = len(hosts) // 2
            cut = len(sample) * half // len(hosts)
            below = turned[nodes, axis] < sample[cut, axis]
            bisect(sample[:cut], nodes[below], hosts[:half])
            bisect(sample[cut:], nodes[~below], hosts[half:])

    bisect(sample, np.arange(len(points)), hosts)
    return homes
