"""The steady flow through a subnetwork from one set of nodes to another."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.network.clusters import clusters_by_size

#: The depth of an end, in mean edges. Just under one, it is the last layer of a lattice.
_END_DEPTH = 0.9


@dataclass(frozen=True)
class Flow:
    """The solution of L u = 0 that is 0 at one end and 1 at the other.

    Attributes:
        u: The potential, or NaN at nodes that reach neither end.
        flux: Along each edge, from its second node to its first: positive where u rises.
        total: The flow between the ends, which is their conductance.
    """

    u: Floats
    flux: Floats
    total: float

    def mean(self, nodes: Mask, weight: Floats) -> float:
        """The weighted mean of u over those of some nodes that have a value."""
        known = nodes & ~np.isnan(self.u)
        return float(np.average(self.u[known], weights=weight[known]))


def far_end(position: Floats, members: Mask, edges: Indices, round_off: float) -> Mask:
    """The members within about one edge of the greatest position that any has."""
    steps = np.abs(position[edges[:, 0]] - position[edges[:, 1]])
    steps = steps[members[edges].all(axis=1) & (steps > round_off)]
    last, spread = position[members].max(), np.ptp(position[members])
    depth = min(_END_DEPTH * steps.mean(), 0.45 * spread) if len(steps) else 0.0
    return members & (position >= last - depth - round_off)


def flow_between(edges: Indices, conductance: Floats, low: Mask, high: Mask) -> Flow | None:
    """The flow between two separate sets of nodes, or None if no path joins them."""
    size = len(low)
    cluster = clusters_by_size(edges, size)
    at_low, at_high = (
        np.bincount(cluster[end], minlength=size)[cluster] > 0 for end in (low, high)
    )
    if not (through := at_low & at_high).any():
        return None
    u = np.where(at_low | at_high, at_high & ~low, np.nan)
    if (free := through & ~low & ~high).any():
        u[free] = _harmonic(edges, conductance, free, high)
    rise = np.nan_to_num(u[edges[:, 1]] - u[edges[:, 0]])
    # As dissipation, the total keeps its digits where a strong edge has almost no drop.
    return Flow(u, conductance * rise, float(conductance @ rise**2))


def _harmonic(edges: Indices, conductance: Floats, free: Mask, high: Mask) -> Floats:
    tails, heads = np.concatenate([edges, edges[:, ::-1]]).T
    weights = np.tile(conductance, 2)
    ground = sum_by(tails, weights * ~free[heads], len(free))[free]
    load = sum_by(tails, weights * high[heads], len(free))[free]
    inner = free[edges].all(axis=1)
    numbered = (np.cumsum(free) - 1)[edges[inner]]
    no_ghosts = np.zeros(0, dtype=int)
    matrix = GroundedLaplacian(MPI.COMM_SELF, numbered, conductance[inner], ground, no_ghosts)
    return LinearSolver(matrix).solve(load)
