"""Clusters that nothing ties to a level: no Dirichlet node, and no reaction.

Their mean follows from their mass balance alone. We take it from there, because a linear solver
loses it as the time step grows, and in a steady problem does not see it at all.
"""

import warnings

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask, scale_rows, sum_by
from dolfinx_netms.base.errors import InputError, NetworkWarning
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.network.graph import Network

_BALANCED = 1e-10


class FloatingClusters:
    """The floating clusters of a problem. Making them, and all methods, are collective.

    Args:
        network: The network.
        anchors: This rank's nodes that tie their cluster to a level.
        steady: Whether the problem is steady.

    Attributes:
        count: How many there are.
        pinned: One node of each that stores nothing, to be held at zero while solving.
    """

    def __init__(self, network: Network, anchors: Mask, *, steady: bool) -> None:
        self._network, self._steady, comm = network, steady, network.comm
        tied = global_sum(
            comm, np.bincount(network.cluster[anchors], minlength=network.num_clusters)
        )
        self._any_tied, floating = bool(tied.any()), tied == 0
        self.count = int(floating.sum())
        self._nodes = np.flatnonzero(floating[network.cluster])
        self._which = (np.cumsum(floating) - 1)[network.cluster[self._nodes]]
        entries = (np.ones(len(self._nodes)), (self._which, self._nodes))
        self._members = sparse.csr_array(entries, shape=(self.count, len(network.x)))

        self._capacity, self._degree = self.totals(network.capacity), self.totals(network.degree)
        self._sizes = self.totals(np.ones(len(network.x)))
        self._static = steady | (self._capacity == 0)
        stores = self._capacity[self._which] > 0
        total = np.where(self._capacity > 0, self._capacity, self._sizes)[self._which]
        self._shares = np.where(stores, network.capacity[self._nodes], 1.0) / total

        self._lowest = np.full(self.count, network.num_nodes)
        np.minimum.at(self._lowest, self._which, network.node_ids[self._nodes])
        comm.Allreduce(MPI.IN_PLACE, self._lowest, MPI.MIN)
        self.pinned = np.zeros(len(network.x), dtype=bool)
        self.pinned[network.find(self._lowest[self._static])[1]] = True

    def totals(self, values: Floats) -> Floats:
        """The sum over each cluster."""
        return global_sum(self._network.comm, self._members @ values)

    def means(self, values: Floats) -> Floats:
        """The capacity-weighted mean over each cluster; the plain one if it has no capacity."""
        local = sum_by(self._which, self._shares * values[self._nodes], self.count)
        return global_sum(self._network.comm, local)

    def leak(self, shift: float) -> Floats:
        """A diagonal that keeps L + shift C definite where a huge step rounds the capacity away."""
        leak = np.zeros(len(self._network.x))
        faint = ~self._static & (shift * self._capacity < 1e-13 * self._degree)
        nodes = self._nodes[faint[self._which]]
        leak[nodes] = 1e-13 * self._network.degree[nodes]
        return leak

    def advance(self, levels: Floats, net: Floats, gross: Floats, dt: float) -> Floats:
        """The means after a step, from the sum of the sources and the sum of their sizes."""
        if (unbalanced := self._static & (np.abs(net) > _BALANCED * gross)).any():
            cluster = np.flatnonzero(unbalanced)[np.argmin(self._lowest[unbalanced])]
            lack = "so there is no steady state" if self._steady else "and no capacity to store it"
            raise InputError(
                f"the cluster of node {self._lowest[cluster]} has a net source of "
                f"{net[cluster]:g} but no path to a Dirichlet node, {lack} "
                f"(such floating clusters: {np.count_nonzero(unbalanced)})"
            )
        if self._steady:
            return np.where((gross == 0) & self._any_tied, np.nan, 0.0)
        return levels + dt * np.where(
            self._static, 0.0, net / np.where(self._static, 1, self._capacity)
        )

    def level(self, u: Floats, levels: Floats) -> None:
        """Move each cluster, in place, to its mean."""
        if self.count:
            u[self._nodes] += (levels - self.means(u))[self._which]

    def split_functionals(self, functionals: Floats) -> tuple[Floats, Floats]:
        """Write a functional of the levelled u as one of u as solved, plus one of the means."""
        on_levels, on_nodes = self.totals(functionals), functionals.copy()
        on_nodes[self._nodes] -= scale_rows(self._shares, on_levels[self._which])
        return on_nodes, on_levels

    def warn_if_undetermined(self, levels: Floats) -> None:
        """Say how many nodes have no steady value."""
        if (undetermined := np.isnan(levels)).any():
            warnings.warn(
                f"{int(self._sizes[undetermined].sum())} floating nodes have no path to a "
                "Dirichlet node, so their steady value is NaN (the first is node "
                f"{self._lowest[undetermined].min()})",
                NetworkWarning,
                stacklevel=2,
            )
