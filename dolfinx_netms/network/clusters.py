"""The connected clusters of a network, whole or shared among the ranks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_netms.base.arrays import Floats, Indices, group_by, read_only
from dolfinx_netms.base.parallel import unlimited
from dolfinx_netms.linalg.matrix import COMPILED_EDGES


def clusters_by_size(edges: Indices, num_nodes: int) -> Indices:
    """The connected cluster of each node, numbered from the largest down."""
    return _by_size(_components(edges, num_nodes))


def _by_size(cluster: Indices) -> Indices:
    by_size = np.argsort(-np.bincount(cluster), kind="stable")
    return cluster if len(by_size) == 1 else np.argsort(by_size).astype(np.int32)[cluster]


def shared_clusters(
    comm: MPI.Comm,
    edges: Indices,
    weights: Floats,
    node_ids: Indices,
    with_ghosts: Callable[[Indices], Indices],
    *,
    compiled: bool = True,
) -> Indices:
    """The same numbers for this rank's nodes, by joining the pieces that ranks see. Collective.

    Args:
        comm: The communicator.
        edges: All that touch this rank's nodes.
        weights: Theirs. An edge of weight zero joins nothing.
        node_ids: The user's numbers of this rank's nodes.
        with_ghosts: Appends the ghosts' entries to a nodal array.
        compiled: Whether a large network may load a kernel, which pays only if it is used again.
    """
    own = len(node_ids)
    piece = _pieces(edges, weights, len(with_ghosts(node_ids)), compiled=compiled)
    count = int(piece.max(initial=-1)) + 1
    if comm.size == 1:
        return _by_size(piece)
    first = sum(comm.allgather(count)[: comm.rank])
    sizes = np.bincount(piece[:own], minlength=count)
    lowest = np.full(count, np.iinfo(node_ids.dtype).max, dtype=node_ids.dtype)
    np.minimum.at(lowest, piece[:own], node_ids)
    at_owners = with_ghosts(first + piece[:own])[own:]
    joins = np.unique(np.column_stack([first + piece[own:], at_owners]), axis=0)

    parts = unlimited(comm).allgather((joins, sizes, lowest))
    joins, sizes, lowest = map(np.concatenate, zip(*parts, strict=True))
    cluster = _components(joins, len(sizes))
    first_nodes = np.full(cluster.max() + 1, lowest.max())
    np.minimum.at(first_nodes, cluster, lowest)
    by_size = np.lexsort((first_nodes, -np.bincount(cluster, sizes)))
    return np.argsort(by_size).astype(np.int32)[cluster[first : first + count]].take(piece[:own])


def _pieces(edges: Indices, weights: Floats, size: int, *, compiled: bool) -> Indices:
    if not compiled or len(weights) < COMPILED_EDGES:
        return _components(edges[weights > 0], size)
    from dolfinx_netms.linalg.kernels.components import label_components

    label = np.arange(size, dtype=np.int32)
    label_components(read_only(edges.view(np.uint32)), read_only(weights), label.view(np.uint32))
    return label


def _components(edges: Indices, size: int) -> Indices:
    order, start = group_by(edges[:, 0], size)
    graph = sparse.csr_array((np.ones(len(edges)), edges[order, 1], start), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]
