"""Coordinates for a graph that has none, by multidimensional scaling from a few pivots."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_netms.base.arrays import Floats, Indices, group_by
from dolfinx_netms.network.clusters import clusters_by_size

NOTE = "coordinates: none given, so they are made from the graph, and are no true lengths"
_PIVOTS = 12
#: An axis is dropped if a cluster spreads less along it than this share of its widest spread.
_THIN = 1 / 3
#: No node lies further than this many standard deviations from its cluster's centre.
_REACH = 1.5
#: Coordinates are multiples of this, so that another machine's round-off leaves them as they are.
_RESOLUTION = 2.0**-10


def embed(edges: Indices, num_nodes: int) -> Floats:
    """Points of shape (nodes, 3) whose distances are about the numbers of hops between them.

    They depend on the edges alone, not on their order, directions or conductances.
    """
    cluster = clusters_by_size(edges, num_nodes)
    order, start = group_by(cluster, int(cluster.max()) + 1)
    # From here on each cluster's nodes follow each other, and the isolated ones come last.
    pairs = np.argsort(order).astype(np.int32)[edges[edges[:, 0] != edges[:, 1]]]
    joined = start[: np.count_nonzero(np.diff(start) > 1) + 1]
    x = np.zeros((num_nodes, 3))
    if size := joined[-1]:
        both_ways = (np.ones(pairs.size), (pairs.ravel(), pairs[:, ::-1].ravel()))
        graph = sparse.csr_array(both_ways, shape=(size, size))
        x[:size] = _drawn_in(_scaling(*_hops(graph, joined), np.diff(joined)), joined)
    placed = np.empty_like(x)
    placed[order] = _side_by_side(np.round(x / _RESOLUTION) * _RESOLUTION, start)
    return placed


def _hops(graph: sparse.csr_array, start: Indices) -> tuple[Floats, Indices]:
    """The hops from each pivot to the nodes of its cluster, and each cluster's pivots.

    A pivot is as far as can be from those before it.
    """
    first, sizes = start[:-1], np.diff(start)
    hops, pivots = np.empty((_PIVOTS, start[-1])), np.empty((len(sizes), _PIVOTS), dtype=np.int64)
    nearest = csgraph.dijkstra(graph, indices=first, unweighted=True, min_only=True)
    for k in range(_PIVOTS):
        far = np.flatnonzero(nearest == np.repeat(np.maximum.reduceat(nearest, first), sizes))
        pivots[:, k] = far[np.searchsorted(far, first)]
        hops[k] = csgraph.dijkstra(graph, indices=pivots[:, k], unweighted=True, min_only=True)
        nearest = np.minimum(nearest, hops[k]) if k else hops[0]
    return hops, pivots


def _scaling(hops: Floats, pivots: Indices, sizes: Indices) -> Floats:
    """Classical scaling of each cluster's pivots. The other nodes follow by triangulation."""
    # With equal weights, round-off would choose the axes of a symmetric graph.
    weights = 1 - 0.01 * np.arange(_PIVOTS)
    centring = np.sqrt(weights)[:, None] * (np.eye(_PIVOTS) - weights / weights.sum())
    among_pivots = hops[:, pivots].transpose(1, 0, 2) ** 2
    values, vectors = np.linalg.eigh(-0.5 * centring @ among_pivots @ centring.T)
    spread = np.sqrt(np.maximum(values[:, :-4:-1], 0))
    vectors = centring.T @ vectors[:, :, :-4:-1]
    leading = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], axis=1)
    vectors *= np.sign(leading) / np.where(spread > 1e-3 * spread[:, :1], spread, np.inf)[:, None]
    x = np.zeros((hops.shape[1], 3))
    for k, row in enumerate(hops):
        x += 0.5 * row[:, None] ** 2 * np.repeat(vectors[:, k], sizes, axis=0)
    return x


def _drawn_in(x: Floats, start: Indices) -> Floats:
    """The points without thin axes, and with dead ends drawn in, so that they fill their box."""
    first, sizes = start[:-1], np.diff(start)
    x -= np.repeat(np.add.reduceat(x, first) / sizes[:, None], sizes, axis=0)
    spread = np.sqrt(np.add.reduceat(x**2, first) / sizes[:, None])
    is_kept = spread > _THIN * spread.max(axis=1, keepdims=True)
    reach = np.repeat(_REACH * spread * is_kept, sizes, axis=0)
    return reach * np.tanh(x / np.where(reach > 0, reach, 1))


def _side_by_side(x: Floats, start: Indices) -> Floats:
    """The points with the smaller clusters stacked beside the largest, in layers along x.

    They are squeezed into their share of the box, so that a coarse mesh is not spent on them.
    """
    first, sizes = start[:-1], np.diff(start)
    x -= np.repeat(np.minimum.reduceat(x, first), sizes, axis=0)
    if len(sizes) == 1:
        return x
    extent = np.maximum.reduceat(x, first)
    # Slots are cubes with a power of two for a side, so that few kinds of them serve all clusters.
    sides = 2.0 ** np.ceil(np.log2(extent[1:].max(axis=1) + 1))
    shifts, depth = np.zeros((len(sides), 3)), 1.0
    for side in np.unique(sides)[::-1]:
        members = np.flatnonzero(sides == side)
        wide, high = np.maximum(extent[0, 1:] // side, 1).astype(np.int64)
        slots = np.unravel_index(np.arange(len(members)), (len(members), wide, high))
        shifts[members] = side * np.column_stack(slots) + [depth, 0, 0]
        depth = shifts[members[-1], 0] + side
    others = x[sizes[0] :]
    others += np.repeat(shifts, sizes[1:], axis=0)
    room = [max(extent[0, 0], 1) * len(others) / sizes[0], *extent[0, 1:]]
    others *= np.minimum(room / np.maximum(others.max(axis=0), _RESOLUTION), 1)
    others[:, 0] += extent[0, 0]
    return x
