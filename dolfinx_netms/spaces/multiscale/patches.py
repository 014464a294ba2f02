"""Bringing each patch's subnetwork to one rank, and its results back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask, group_by, sum_by
from dolfinx_netms.base.parallel import collective_errors, unlimited
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.network.partition import bisect
from dolfinx_netms.spaces.multiscale.cover import Cover

_NODES_PER_ROUND = 200_000


@dataclass(frozen=True)
class Patch:
    """The subnetwork in the cells around one coarse vertex.

    Attributes:
        index: The vertex.
        nodes: The user's numbers of its nodes, ascending.
        x: Their coordinates.
        capacity: Their capacities.
        hat: The vertex's hat function at them.
        edges: The edges with both ends in the patch, as positions in ``nodes``.
        conductance: Their conductances.
    """

    index: int
    nodes: Indices
    x: Floats
    capacity: Floats
    hat: Floats
    edges: Indices
    conductance: Floats

    @property
    def laplacian(self) -> sparse.csr_array:
        """The Laplacian of the patch's own edges, which has constants in its kernel."""
        return self.laplacian_of(np.ones(len(self.nodes), dtype=bool))

    def laplacian_of(self, members: Mask) -> sparse.csr_array:
        """The same for some nodes that no edge joins to the others.

        :meta private:
        """
        size = int(np.count_nonzero(members))
        inside = np.flatnonzero(members.take(self.edges[:, 0]))
        number = np.cumsum(members, dtype=np.int32) - 1
        first, second = number.take(self.edges.take(inside, axis=0)).T
        weights = self.conductance.take(inside)
        degree = sum_by(first, weights, size) + sum_by(second, weights, size)
        diagonal = np.arange(size, dtype=np.int32)
        rows = np.concatenate([second, diagonal, first])
        columns = np.concatenate([first, diagonal, second])
        entries = np.concatenate([-weights, degree, -weights])
        return sparse.csr_array((entries, (rows, columns)), shape=(size, size))


@dataclass(frozen=True)
class _Fragment:
    """What one rank knows of a patch: its piece, and the edges that it owns there."""

    nodes: Indices
    values: Floats
    edge_ids: Indices
    edges: Indices
    conductance: Floats


class PatchCutter:
    """Cuts patches out of the distributed network. Making one is collective."""

    def __init__(self, cover: Cover) -> None:
        network = cover.network
        self._cover = cover
        self._ids = network.with_ghosts(network.node_ids)
        self._x, self._capacity = map(network.with_ghosts, (network.x, network.capacity))
        first, second = network.edges.T
        real = np.flatnonzero((first != second) & (network.conductance > 0))
        order, self._edge_start = group_by(cover.cell[first[real]], len(cover.grid.cells))
        self._edges = real[order]
        self._position = np.full(len(cover.cell), -1, dtype=np.int32)

    def fragment(self, patch: int) -> _Fragment:
        """This rank's share of a patch."""
        cover, network, start = self._cover, self._cover.network, self._edge_start
        nodes = cover.piece(patch, cover.order)
        edges = np.concatenate(
            [self._edges[start[k] : start[k + 1]] for k in cover.cells_of(patch)]
        )
        self._position[nodes] = np.arange(len(nodes))
        ends = self._position.take(network.edges.take(edges, axis=0))
        self._position[nodes] = -1
        inside = (ends[:, 0] >= 0) & (ends[:, 1] >= 0)
        edges = edges[inside]
        values = np.vstack([self._x.take(nodes, 0).T, self._capacity.take(nodes), cover.hat(patch)])
        ids = network.edge_ids.take(edges)
        conductance = network.conductance.take(edges)
        return _Fragment(self._ids.take(nodes), values, ids, ends.compress(inside, 0), conductance)


def join_fragments(index: int, fragments: Sequence[_Fragment]) -> tuple[Patch, list[Indices]]:
    """A patch from all ranks' fragments, and where each fragment's nodes went.

    Nodes and edges take the user's order, so the patch is the same, bit for bit, on any partition.
    """
    all_nodes = np.concatenate([fragment.nodes for fragment in fragments])
    nodes, first, position = np.unique(all_nodes, return_index=True, return_inverse=True)
    positions = np.split(position, np.cumsum([len(part.nodes) for part in fragments[:-1]]))
    values = np.take(
        np.hstack([fragment.values for fragment in fragments]), np.array(first), axis=1
    )
    order = np.argsort(np.concatenate([fragment.edge_ids for fragment in fragments]), kind="stable")
    edges = np.concatenate(
        [at.take(part.edges) for at, part in zip(positions, fragments, strict=True)]
    )
    conductance = np.concatenate([fragment.conductance for fragment in fragments])
    edges = edges.take(order, axis=0)
    return Patch(
        index, nodes, values[:3].T, values[3], values[4], edges, conductance[order]
    ), positions


def share_patches(cover: Cover, patches: Indices) -> list[Indices]:
    """The patches of each rank, largest first: equal work, near the rank's own nodes."""
    patches = patches[np.argsort(-cover.sizes[patches], kind="stable")]
    ranks = cover.network.comm.size
    owner = bisect(cover.grid.vertices[patches], cover.sizes[patches].astype(float), ranks)
    return [patches[owner == rank] for rank in range(ranks)]


def solve_patches(
    cover: Cover, patches: Indices, solve: Callable[[Patch], tuple[Floats, Any]]
) -> Iterator[tuple[int, Floats, Any]]:
    """Run ``solve`` on each patch on one rank, a few patches at a time. Collective.

    Args:
        cover: The cover.
        patches: The patches, none of them empty.
        solve: Returns values with a column for each node of the patch, and anything small.

    Yields:
        On every rank and for every patch: its index, the columns of this rank's piece, and the
        small result.
    """
    comm, cutter, done = cover.network.comm, PatchCutter(cover), 0
    rounds = 1 + int(cover.sizes[patches].sum()) // (_NODES_PER_ROUND * comm.size)
    shares = share_patches(cover, patches)
    for turn in range(rounds):
        batches = [share[turn::rounds].tolist() for share in shares]
        received = _exchange(cover, [[cutter.fragment(p) for p in batch] for batch in batches])
        replies: list[list[tuple[int, Floats, Any]]] = [[] for _ in batches]
        with collective_errors(comm):
            for index, *fragments in zip(batches[comm.rank], *received, strict=True):
                patch, positions = join_fragments(index, fragments)
                values, summary = solve(patch)
                for reply, columns in zip(replies, positions, strict=True):
                    reply.append((index, values.take(columns, axis=1), summary))
        for reply in _exchange(cover, replies):
            yield from reply
        done += sum(map(len, batches))
        report_progress("local problems", done, len(patches))


def _exchange(cover: Cover, parcels: list[list[Any]]) -> list[list[Any]]:
    """An all-to-all that does not copy what a rank keeps for itself."""
    comm = cover.network.comm
    received = unlimited(comm).alltoall(
        [[] if to == comm.rank else sent for to, sent in enumerate(parcels)]
    )
    received[comm.rank] = parcels[comm.rank]
    return received
