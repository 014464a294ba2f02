"""Which fine nodes make up each coarse node, and which coarse nodes are joined."""

from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_netms.analysis.norms import mean_weights
from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.network.graph import Network

#: A floating cluster of up to this many nodes keeps them all, and so is solved exactly.
_SMALL_CLUSTER = 100
#: The least weight of a node in a mean, against the mean weight, so that no drop is exactly zero.
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True)
class Groups:
    """The coarse nodes. Clusters are never mixed, nor free nodes with Dirichlet nodes.

    Attributes:
        of_node: The group of each of this rank's fine nodes.
        share: That node's share of its host's capacity.
        weight: The same but never zero, for the means of the cell problems.
        host: For each group, the one that holds its capacity and gives its nodes their value. The
            free nodes of a cell host its Dirichlet nodes; any other group hosts itself.
        cell: Each group's cell.
        cluster: Its fine cluster.
        boundary: 0 if it is free, or else a number for its combination of Dirichlet sets.
        lumped: Whether it is the free nodes of a cell, rather than fixed or a node kept apart.
        labels: The groups in each Dirichlet set.
        first_node: Its lowest fine node.
        x: Its centre.
        capacity: What it hosts.
    """

    of_node: Indices
    share: Floats
    weight: Floats
    host: Indices
    cell: Indices
    cluster: Indices
    boundary: Indices
    lumped: Mask
    labels: dict[str, Mask]
    first_node: Indices
    x: Floats
    capacity: Floats

    def __len__(self) -> int:
        return len(self.host)


@dataclass(frozen=True)
class Links:
    """The pairs of groups that fine edges join, the same on every rank.

    Attributes:
        pairs: Shape (links, 2), the lower group first, sorted.
        conductance: The sum over those edges.
        length: Their conductance-weighted mean length.
    """

    pairs: Indices
    conductance: Floats
    length: Floats


def group_nodes(network: Network, cells: Indices, sets: Mapping[str, Mask]) -> Groups:
    """Sort the fine nodes into groups, given their cells and the Dirichlet sets. Collective."""
    comm, cluster = network.comm, network.cluster.astype(np.int64)
    boundary = np.zeros(len(cells), dtype=np.int64)
    for mask in sets.values():
        boundary = np.where(mask | (boundary > 0), 1 + _numbered(comm, 2 * boundary + mask), 0)
    per_cluster = [np.bincount(cluster, w, network.num_clusters) for w in (None, boundary)]
    size, tied = global_sum(comm, np.array(per_cluster, dtype=float))[:, cluster]
    apart = (cluster > 0) & (tied == 0) & (size <= _SMALL_CLUSTER)
    # Nodes kept apart come last and in the user's order, so that messages name the same first one.
    block = np.where(apart, network.num_clusters, cluster)
    place = _refined(comm, block, np.where(apart, network.node_ids, cells))
    group = _refined(comm, place, boundary)
    count = _bound(comm, group)

    def least(values: np.ndarray) -> Indices:
        found = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(found, group, values.astype(np.int64))
        comm.Allreduce(MPI.IN_PLACE, found, MPI.MIN)
        return found

    places, boundaries = least(place), least(boundary)
    leader = np.searchsorted(places, places)
    host = np.where(boundaries[leader] == 0, leader, np.arange(count))
    shares = mean_weights(network, host[group], network.capacity, count)
    equal = mean_weights(network, host[group], np.zeros(len(group)), count)
    weight = np.maximum(shares, _LEAST_WEIGHT * equal)
    # Means of offsets keep their digits far from the origin.
    offsets = (network.x - network.frame.origin).T
    summed = [sum_by(group, weight * v, count) for v in (*offsets, np.ones(len(group)))]
    moments = global_sum(comm, summed)
    return Groups(
        of_node=group,
        share=shares,
        weight=weight,
        host=host,
        cell=least(cells),
        cluster=least(cluster),
        boundary=boundaries,
        lumped=(boundaries == 0) & (least(apart) == 0),
        labels={name: least(mask) == 1 for name, mask in sets.items()},
        first_node=least(network.node_ids),
        x=network.frame.origin + _centres(moments, host),
        capacity=global_sum(comm, sum_by(host[group], network.capacity, count)),
    )


def _centres(moments: Floats, host: Indices) -> Floats:
    """A host lies at the centre of all it hosts, and any other group at its own."""
    hosted = np.array([sum_by(host, row, len(host)) for row in moments])
    chosen = np.where(host == np.arange(len(host)), hosted, moments)
    return (chosen[:3] / chosen[3]).T


def find_links(network: Network, groups: Groups) -> Links:
    """The links between groups. Collective."""
    ends = np.sort(network.with_ghosts(groups.of_node)[network.edges], axis=1)
    crossing = (ends[:, 0] != ends[:, 1]) & (network.conductance > 0)
    x, (first, second) = network.with_ghosts(network.x), network.edges[crossing].T
    conductance, length = (
        network.conductance[crossing],
        np.linalg.norm(x[first] - x[second], axis=1),
    )
    keys = ends[crossing] @ np.array([len(groups), 1])
    distinct = _distinct(network.comm, keys)
    link = np.searchsorted(distinct, keys)
    local = [sum_by(link, values, len(distinct)) for values in (conductance, conductance * length)]
    total, moment = global_sum(network.comm, local)
    return Links(np.column_stack(np.divmod(distinct, len(groups))), total, moment / total)


def _distinct(comm: MPI.Comm, keys: Indices) -> Indices:
    return np.unique(np.concatenate(comm.allgather(np.unique(keys))))


def _numbered(comm: MPI.Comm, keys: Indices) -> Indices:
    return np.searchsorted(_distinct(comm, keys), keys)


def _bound(comm: MPI.Comm, numbers: Indices) -> int:
    return comm.allreduce(int(numbers.max(initial=0)), MPI.MAX) + 1


def _refined(comm: MPI.Comm, major: Indices, minor: Indices) -> Indices:
    """Consecutive numbers for the distinct pairs, in their order."""
    return _numbered(comm, major * _bound(comm, minor) + minor)
