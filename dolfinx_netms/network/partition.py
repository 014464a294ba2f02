"""Cutting a network into one compact part per rank."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, group_by
from dolfinx_netms.network.clusters import clusters_by_size
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.frame import Frame, face_labels, fit_frame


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
        cluster: The connected cluster of each own node, 0 for the largest.
        frame: The frame of the whole network.
    """

    data: NetworkData
    node_ids: Indices
    edge_ids: Indices
    ghosts: Indices
    ghost_owners: Indices
    cluster: Indices
    frame: Frame


def bisect(points: Floats, weights: Floats, parts: int) -> Indices:
    """A part for each point, by cutting boxes across their longest side into equal weights."""
    owner = np.zeros(len(points), dtype=np.int32)
    if parts == 1 or not len(points):
        return owner
    # Sides that differ by round-off alone must not change the cut.
    sides = np.ptp(points, axis=0)
    order = np.argsort(points[:, np.argmax(sides >= 0.999 * sides.max())], kind="stable")
    lower = parts // 2
    midpoints = np.cumsum(weights[order]) - weights[order] / 2
    below, above = np.split(order, [np.searchsorted(midpoints, weights.sum() * lower / parts)])
    owner[below] = bisect(points[below], weights[below], lower)
    owner[above] = lower + bisect(points[above], weights[above], parts - lower)
    return owner


def split(data: NetworkData, ranks: int) -> Iterator[Part]:
    """The parts, one at a time. They depend on the coordinates alone."""
    num_nodes = len(data.x)
    frame = fit_frame(data.x)
    labels = dict(data.labels)
    if data.has_coordinates:
        for name, mask in face_labels(frame, data.x, data.edges).items():
            labels.setdefault(name, mask)
    cluster = clusters_by_size(data.edges[data.conductance > 0], num_nodes)
    owner = bisect(data.x, np.ones(num_nodes), ranks)
    order, start = group_by(owner, ranks)
    number = np.empty(num_nodes, dtype=data.edges.dtype)
    number[order] = np.arange(num_nodes)

    first, second = owner[data.edges].T
    own_edges, own_start = group_by(first, ranks)
    cut = np.flatnonzero(first != second)
    for rank in range(ranks):
        nodes = order[start[rank] : start[rank + 1]]
        owned = own_edges[own_start[rank] : own_start[rank + 1]]
        touching = np.concatenate([owned, cut[second[cut] == rank]])
        ends = number[data.edges[touching]]
        foreign = (ends < start[rank]) | (ends >= start[rank + 1])
        ghosts, ghost_number = np.unique(ends[foreign], return_inverse=True)
        ends -= start[rank]
        ends[foreign] = len(nodes) + ghost_number
        local = replace(
            data,
            x=data.x[nodes],
            edges=ends.astype(np.int32, copy=False),
            conductance=data.conductance[touching],
            capacity=data.capacity[nodes],
            labels={name: mask[nodes] for name, mask in labels.items()},
            node_data={name: values[nodes] for name, values in data.node_data.items()},
            edge_data={name: values[owned] for name, values in data.edge_data.items()},
        )
        yield Part(local, nodes, owned, ghosts, owner[order[ghosts]], cluster[nodes], frame)
