"""Clusters that nothing ties to a level: no Dirichlet node, and no reaction.

Their mean follows from their mass balance alone. We take it from there, because a linear solver
loses it as the time step grows, and in a steady problem does not see it at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask, scale_rows, sum_by
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.equations.blocks import net_inflow
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.network.graph import Network

_BALANCED = 1e-10
#: Beside a cluster's conductances, less storage than this share is rounded away.
_FAINT = 1e-13


@dataclass(frozen=True)
class AnchoredGraph:
    """What joins the values of one unknown on a network, and what ties them to a level.

    Attributes:
        network: A network whose edges conduct wherever they carry anything.
        anchors: This rank's nodes that tie their cluster to a level.
        capacity: What they store.
        first_row: That of its first node, among the rows of all unknowns.
    """

    network: Network
    anchors: Mask
    capacity: Floats
    first_row: int = 0


def anchored_graph(
    unknown: Unknown, typical: Operator, mass: Operator, held: Mask
) -> AnchoredGraph:
    """The graph of an unknown, given operators like its Jacobians. Collective."""
    rows = typical.unknowns.rows(unknown)
    block = typical.on_graph(unknown)
    network = block.network
    anchors = held[rows] if block.diagonal is None else held[rows] | (block.diagonal != 0)
    for _, other in typical + mass:
        for part in other.off_graph() if other.on_graph is None else ():
            if part.test is unknown:
                anchors = anchors | (np.diff(part.rows.indptr) > 0)
    if block.conductance is not network.touching_conductance or block.drift is not None:
        joining = np.zeros(len(network.touching_edges))
        for weights in (block.conductance, block.drift):
            joining += 0.0 if weights is None else np.abs(weights)
        network = network.with_conductance(joining[: len(network.edges)])
    if block.drift is not None:
        # Where the flows do not balance, no constant is a solution.
        anchors = anchors | (net_inflow(network.touching_edges, block.drift, unknown.size) != 0)
    capacity = mass.on_graph(unknown).diagonal
    capacity = np.zeros(unknown.size) if capacity is None else capacity
    return AnchoredGraph(network, anchors, capacity, rows.start)


class FloatingClusters:
    """The floating clusters of a problem. Making them, and all methods, are collective.

    Args:
        graphs: The graph of each unknown on a network.
        size: This rank's rows of all unknowns.
        steady: Whether the problem is steady.

    Attributes:
        count: How many there are.
        any_tied: Whether there is a cluster that does not float.
        members: This rank's rows that are in one.
        pinned: One row of each that stores nothing, to be held at zero while solving.
    """

    def __init__(self, graphs: Sequence[AnchoredGraph], size: int, *, steady: bool) -> None:
        self._comm = comm = graphs[0].network.comm
        self._steady = steady
        self.any_tied = False
        self.count = 0
        columns = zip(*map(self._take_in, graphs), strict=True)
        self._rows, self._which, ids, capacity, degree = map(np.concatenate, columns)
        self.members = np.zeros(size, dtype=bool)
        self.members[self._rows] = True
        entries = (np.ones(len(self._rows)), (self._which, self._rows))
        self._summing = sparse.csr_array(entries, shape=(self.count, size))

        sums = [sum_by(self._which, each, self.count) for each in (capacity, degree, 1.0 + 0 * ids)]
        self._capacity, self._degree, self._sizes = global_sum(comm, sums)
        self._static = steady | (self._capacity == 0)
        stores = self._capacity[self._which] > 0
        total = np.where(self._capacity > 0, self._capacity, self._sizes)[self._which]
        self._shares = np.where(stores, capacity, 1.0) / total

        self._lowest = np.full(self.count, np.iinfo(np.int64).max)
        np.minimum.at(self._lowest, self._which, ids)
        comm.Allreduce(MPI.IN_PLACE, self._lowest, MPI.MIN)
        self._is_lowest = ids == self._lowest[self._which]
        self.pinned = np.zeros(size, dtype=bool)
        self.pinned[self._rows[self._is_lowest & self._static[self._which]]] = True

    def _take_in(self, graph: AnchoredGraph) -> tuple[np.ndarray, ...]:
        """Of each floating node: its row, cluster, number, capacity and total conductance."""
        network = graph.network
        anchored = np.bincount(network.cluster[graph.anchors], minlength=network.num_clusters)
        floating = global_sum(self._comm, anchored) == 0
        nodes = np.flatnonzero(floating.take(network.cluster) if floating.any() else [])
        which = self.count + (np.cumsum(floating) - 1)[network.cluster[nodes]]
        self.any_tied |= not floating.all()
        self.count += int(floating.sum())
        degree = network.degree[nodes] if floating.any() and not self._steady else 0.0 * nodes
        return (
            graph.first_row + nodes,
            which,
            network.node_ids[nodes],
            graph.capacity[nodes],
            degree,
        )

    def totals(self, values: Floats) -> Floats:
        """The sum over each cluster."""
        return global_sum(self._comm, self._summing @ values[: len(self.members)])

    def means(self, values: Floats) -> Floats:
        """The capacity-weighted mean over each cluster; the plain one if it has no capacity."""
        local = sum_by(self._which, self._shares * values[self._rows], self.count)
        return global_sum(self._comm, local)

    def faint(self, shift: float) -> Mask:
        """The clusters whose capacity a step rounds away."""
        return ~self._static & (shift * self._capacity < _FAINT * self._degree)

    def regulariser(self, shift: float) -> Floats | None:
        """A diagonal that keeps the matrix definite, if a huge step rounds any capacity away."""
        faint = self.faint(shift)
        if not faint.any():
            return None
        diagonal = np.zeros(len(self.members))
        chosen = self._is_lowest & faint[self._which]
        diagonal[self._rows[chosen]] = _FAINT * self._degree[self._which[chosen]]
        return diagonal

    def unbalanced(self, net: Floats, gross: Floats) -> Mask:
        """Which clusters have a net source that they cannot store, by cluster and load."""
        return self._static[:, None] & (np.abs(net) > _BALANCED * gross)

    def advance(self, levels: Floats, net: Floats, gross: Floats, dt: float) -> Floats:
        """The means after a step, from the sums of the sources and of their sizes.

        Each of the three has a row for each cluster and a column for each load.
        """
        if not self.count:
            return levels
        unbalanced = self.unbalanced(net, gross)
        if unbalanced.any():
            load = np.argmax(unbalanced.any(axis=0))
            self._refuse(np.flatnonzero(unbalanced[:, load]), net[:, load])
        if self._steady:
            return np.where((gross == 0) & self.any_tied, np.nan, 0.0)
        return levels + dt * net / np.where(self._static, np.inf, self._capacity)[:, None]

    def _refuse(self, clusters: Indices, net: Floats) -> None:
        cluster = clusters[np.argmin(self._lowest[clusters])]
        lack = "so there is no steady state" if self._steady else "and no capacity to store it"
        raise InputError(
            f"the cluster of node {self._lowest[cluster]} has a net source of {net[cluster]:g} "
            f"but no path to a Dirichlet node, {lack} (such floating clusters: {len(clusters)})"
        )

    def level(self, u: Floats, levels: Floats) -> None:
        """Move each cluster, in place, to its mean."""
        if self.count:
            u[self._rows] += (levels - self.means(u))[self._which]

    def split_functionals(self, functionals: Floats) -> tuple[Floats, Floats]:
        """Write a functional of the levelled u as one of u as solved, plus one of the means."""
        on_levels = self.totals(functionals)
        on_nodes = functionals.copy()
        on_nodes[self._rows] -= scale_rows(self._shares, on_levels[self._which])
        return on_nodes, on_levels

    def warn_if_undetermined(self, solutions: list[Floats]) -> None:
        """Say how many nodes have no value in any of some steady solutions."""
        undetermined = np.any([np.isnan(self.means(u)) for u in solutions], axis=0)
        if undetermined.any():
            warn(
                f"{int(self._sizes[undetermined].sum())} floating nodes have no path to a "
                "Dirichlet node, so their steady value is NaN (the first is node "
                f"{self._lowest[undetermined].min()})"
            )
