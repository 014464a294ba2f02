"""Bringing the subnetwork in a few cells to the rank that solves on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, group_by
from dolfinx_netms.base.parallel import collective_errors, global_sum
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.partition import bisect
from dolfinx_netms.upscaling.groups import Groups

_NODES_PER_ROUND = 200_000
_NODE = np.dtype([("id", np.int64), ("group", np.int64), ("x", float, 3), ("weight", float)])
_ARC = np.dtype([("tail", np.int64), ("head", _NODE), ("conductance", float)])


@dataclass(frozen=True)
class Subnetwork:
    """The nodes in some cells, then one more for the far end of each edge that leaves them.

    Attributes:
        x: Coordinates, as the mesh sees them.
        group: Each node's coarse node.
        weight: Its weight in the mean over its host.
        inside: Whether it lies in the cells.
        edges: Pairs of positions. The first is always inside.
        conductance: One for each edge, above zero.
    """

    x: Floats
    group: Indices
    weight: Floats
    inside: Mask
    edges: Indices
    conductance: Floats

    @property
    def inner_edges(self) -> Mask:
        """The edges with both ends inside."""
        return self.inside[self.edges[:, 1]]


class CellSolver:
    """Shares problems on a few cells each among the ranks. Making one is collective."""

    def __init__(
        self, network: Network, groups: Groups, centres: Floats, gdim: int, cut: Mask | bool = False
    ) -> None:
        self._comm, self._centres = network.comm, centres
        self._nodes = np.empty(len(network.x) + network.index_map.num_ghosts, _NODE)
        x = network.frame.seen_from(network.x, gdim)
        columns = (network.node_ids, groups.of_node, x, groups.weight)
        for name, values in zip(("id", "group", "x", "weight"), columns, strict=True):
            self._nodes[name] = network.with_ghosts(values)
        cell = groups.cell[groups.of_node]
        self._order, self._start = group_by(cell, len(centres))
        self._sizes = global_sum(self._comm, np.diff(self._start))

        # Each edge is held twice, as an arc from either end, so that a cell has all that touch it.
        arcs = np.concatenate([network.touching_edges, network.touching_edges[:, ::-1]])
        conductance = np.tile(np.where(cut, 0.0, network.touching_conductance), 2)
        kept = np.flatnonzero((arcs[:, 0] < len(cell)) & (conductance > 0))
        order, self._arc_start = group_by(cell[arcs[kept, 0]], len(centres))
        self._arcs, self._conductance = arcs[kept[order]], conductance[kept[order]]

    def run[T](
        self, regions: Sequence[list[int]], solve: Callable[[int, Subnetwork], T]
    ) -> dict[int, T]:
        """``solve(number, subnetwork)`` for each list of cells, known on every rank. Collective."""
        comm, results, done = self._comm, dict[int, T](), 0
        work = np.array([self._sizes[cells].sum() for cells in regions], dtype=float)
        owner = bisect(self._centres[[cells[0] for cells in regions]], work, comm.size)
        rounds = 1 + int(work.sum()) // (_NODES_PER_ROUND * comm.size)
        shares = [np.array_split(np.flatnonzero(owner == r), rounds) for r in range(comm.size)]
        for batches in zip(*shares, strict=True):
            wanted = [{cell for number in batch for cell in regions[number]} for batch in batches]
            parcels = comm.alltoall([{c: self._piece(c) for c in cells} for cells in wanted])
            with collective_errors(comm):
                for number in batches[comm.rank].tolist():
                    pieces = [parcel[cell] for cell in regions[number] for parcel in parcels]
                    results[number] = solve(number, _join(pieces))
            done += sum(map(len, batches))
            report_progress("cell problems", done, len(regions))
        return {number: value for part in comm.allgather(results) for number, value in part.items()}

    def _piece(self, cell: int) -> tuple[np.ndarray, np.ndarray]:
        span = slice(*self._arc_start[cell : cell + 2])
        tails, heads = self._arcs[span].T
        arcs = np.empty(len(tails), _ARC)
        arcs["tail"], arcs["head"] = self._nodes["id"][tails], self._nodes.take(heads)
        arcs["conductance"] = self._conductance[span]
        return self._nodes.take(self._order[slice(*self._start[cell : cell + 2])]), arcs


def _join(pieces: list[tuple[np.ndarray, np.ndarray]]) -> Subnetwork:
    nodes, arcs = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
    nodes = nodes.take(np.argsort(nodes["id"]))
    ids, heads = nodes["id"].copy(), arcs["head"]["id"]
    tail, head = np.searchsorted(ids, arcs["tail"]), np.searchsorted(ids, heads)
    leaving = ids.take(head, mode="clip") != heads
    head[leaving] = len(ids) + np.arange(np.count_nonzero(leaving))
    nodes, once = np.concatenate([nodes, arcs["head"][leaving]]), tail < head
    return Subnetwork(
        nodes["x"].copy(),
        nodes["group"].copy(),
        nodes["weight"].copy(),
        np.arange(len(nodes)) < len(ids),
        np.column_stack([tail[once], head[once]]),
        arcs["conductance"][once],
    )
