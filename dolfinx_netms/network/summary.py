"""Counts and ranges that describe a network."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.network.graph import Network


@dataclass(frozen=True)
class Summary:
    """Counts over all ranks.

    Attributes:
        largest_cluster: The nodes in the largest connected cluster.
        isolated_nodes: Nodes that no edge joins to another.
        loops: Edges from a node to itself.
        zero_edges: Other edges of conductance zero.
        repeated_edges: Edges that add up with an earlier one between the same nodes.
        zero_capacities: Nodes of capacity zero.
        labels: The nodes with each label.
    """

    largest_cluster: int
    isolated_nodes: int
    loops: int
    zero_edges: int
    repeated_edges: int
    zero_capacities: int
    labels: dict[str, int]


def joined_pairs(network: Network) -> Indices:
    """Each pair of joined nodes on one rank only, by the index map's numbers. Collective."""
    first, last = network.index_map.local_range
    number = network.with_ghosts(np.arange(first, last, dtype=np.int64))
    one, other = number[network.touching_edges[network.touching_conductance > 0]].T
    low, high = np.minimum(one, other), np.maximum(one, other)
    own = (low >= first) & (low < last) & (low != high)
    codes = np.sort(low[own] * network.num_nodes + high[own])
    return np.column_stack(np.divmod(codes[np.diff(codes, prepend=-1) > 0], network.num_nodes))


def summarise(network: Network) -> Summary:
    """Count what a network has, and what of it solvers merge or ignore. Collective."""
    loop = network.edges[:, 0] == network.edges[:, 1]
    zero = ~loop & (network.conductance == 0)
    local = [
        np.sum(network.cluster == 0),
        np.sum(network.degree == 0),
        loop.sum(),
        zero.sum(),
        np.sum(~loop & ~zero) - len(joined_pairs(network)),
        np.sum(network.capacity == 0),
        *(mask.sum() for mask in network.labels.values()),
    ]
    largest, isolated, loops, zeros, repeated, empty, *sizes = global_sum(
        network.comm, local
    ).tolist()
    labels = dict(zip(network.labels, sizes, strict=True))
    return Summary(largest, isolated, loops, zeros, repeated, empty, labels)


def positive_range(comm: MPI.Comm, values: Floats) -> tuple[float, float] | None:
    """The least and the greatest value above zero on any rank, if there is one. Collective."""
    positive = values[(values > 0) & np.isfinite(values)]
    ranges = np.array(comm.allgather([positive.min(initial=np.inf), positive.max(initial=0.0)]))
    return (float(ranges[:, 0].min()), float(ranges[:, 1].max())) if ranges[:, 1].any() else None
