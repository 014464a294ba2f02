"""Cutting a network into one compact part per rank."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_box, global_kth, global_sum
from dolfinx_netms.base.routing import Blocks, Route
from dolfinx_netms.network.data import NetworkData


@dataclass(frozen=True)
class Part:
    """One rank's share of a network.

    Attributes:
        data: Its own nodes, and every edge that touches one. The edges it owns, those whose first
            node is its own, come first. Nodes are numbered locally, own ones before ghosts.
        node_ids: The user's numbers of its own nodes, ascending.
        edge_ids: The user's numbers of its own edges, ascending.
        ghosts: The global numbers of the other ranks' nodes that its edges reach.
        ghost_owners: Their ranks.
    """

    data: NetworkData
    node_ids: Indices
    edge_ids: Indices
    ghosts: Indices
    ghost_owners: Indices


def bisect(points: Floats, weights: Floats, parts: int) -> Indices:
    """A part for each point, by cutting boxes across their longest side into equal weights."""
    owner = np.zeros(len(points), dtype=np.int32)
    if parts == 1 or not len(points):
        return owner
    order = np.argsort(points[:, _longest(np.ptp(points, axis=0))], kind="stable")
    lower = parts // 2
    midpoints = np.cumsum(weights[order]) - weights[order] / 2
    below, above = np.split(order, [np.searchsorted(midpoints, weights.sum() * lower / parts)])
    owner[below] = bisect(points[below], weights[below], lower)
    owner[above] = lower + bisect(points[above], weights[above], parts - lower)
    return owner


def _longest(sides: Floats) -> int:
    """Sides that differ by round-off alone must not change the cut."""
    return int(np.argmax(sides >= 0.999 * sides.max()))


def _owners(comm: MPI.Comm, x: Floats, total: int, parts: int, earlier: list[int]) -> Indices:
    """The same parts for equal weights, where each rank has a block of the points. Collective."""
    owner = np.zeros(len(x), dtype=np.int32)
    if parts == 1 or not total:
        return owner
    longest = _longest(np.ptp(global_box(comm, x), axis=0))
    axes = [longest, *(axis for axis in earlier if axis != longest)]
    lower = parts // 2
    count = math.ceil(total * lower / parts - 0.5)
    below = _lowest(comm, x, axes, count)
    owner[below] = _owners(comm, x[below], count, lower, axes)
    owner[~below] = lower + _owners(comm, x[~below], total - count, parts - lower, axes)
    return owner


def _lowest(comm: MPI.Comm, x: Floats, axes: list[int], count: int) -> Mask:
    """So many points of all ranks. Ties go by the next axis, and at last by the lowest number."""
    below, tied = np.zeros(len(x), dtype=bool), np.arange(len(x))
    for axis in axes:
        values = x[tied, axis]
        limit = global_kth(comm, values, count)
        below[tied[values < limit]] = True
        tied = tied[values == limit]
        if not (count := count - int(global_sum(comm, np.count_nonzero(values < limit)))):
            return below
    below[tied[: max(count - Blocks(comm, len(tied)).first, 0)]] = True
    return below


def split(data: NetworkData, comm: MPI.Comm) -> Part:
    """This rank's part of a network that comes in blocks. Collective.

    The parts depend on the coordinates alone, and not on the blocks.
    """
    nodes, edges = Blocks(comm, len(data.x)), Blocks(comm, len(data.edges))
    to_owners = Route(comm, _owners(comm, data.x, nodes.total, comm.size, []))
    node_ids = to_owners.send(nodes.numbers())
    owned = Blocks(comm, len(node_ids))
    ends = data.edges
    if comm.size > 1:
        numbers = to_owners.reply(owned.numbers().astype(ends.dtype))
        ends = np.column_stack([nodes.fetching(end)(numbers) for end in ends.T])

    first, second = owned.ranks_of(ends).T
    cut = np.flatnonzero(first != second)
    to_first, to_second = Route(comm, first), Route(comm, second[cut])
    ends, conductance = (
        np.concatenate([to_first.send(values), to_second.send(values[cut])])
        for values in (ends, data.conductance)
    )
    foreign = (ends < owned.first) | (ends >= owned.first + owned.count)
    ghosts, ghost_number = np.unique(ends[foreign], return_inverse=True)
    ends -= owned.first
    ends[foreign] = owned.count + ghost_number
    ends = ends.astype(np.int32, copy=False)
    local = data.with_rows(to_owners.send, to_first.send, edges=ends, conductance=conductance)
    return Part(local, node_ids, to_first.send(edges.numbers()), ghosts, owned.ranks_of(ghosts))
