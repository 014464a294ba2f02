"""The weighted Laplacian L, as a matrix and edge by edge."""

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_any, global_max
from dolfinx_netms.linalg.matrix import GroundedLaplacian, net_outflow
from dolfinx_netms.network.graph import Network


def edge_flux(network: Network, u: Floats) -> Floats:
    """The flow w (u_i - u_j) along each of this rank's edges (i, j). Collective."""
    values = network.with_ghosts(u)
    drop = values[network.edges[:, 0]] - values[network.edges[:, 1]]
    # An edge that is not there carries nothing, even next to an undetermined (NaN) node.
    return np.where(network.conductance > 0, network.conductance * drop, 0.0)


def outflow(network: Network, u: Floats) -> Floats:
    """L u: the net flow out of each of this rank's nodes. Collective.

    Taking differences first keeps the digits that the assembled matrix loses at high contrast.
    """
    values = network.with_ghosts(u)
    return net_outflow(network.touching_edges, network.touching_conductance, values)[: len(u)]


def edges_into(network: Network, nodes: Mask) -> tuple[Indices, Indices, Floats]:
    """The edges from this rank's other nodes into a set: both their ends, and conductances.

    Collective. The ends in the set may be ghosts.
    """
    edges = network.touching_edges
    inside = network.with_ghosts(nodes).take(edges)
    crossing = np.flatnonzero(inside[:, 0] != inside[:, 1])
    side = inside[crossing, 0].astype(int)
    outer = edges[crossing, side]
    own = outer < len(nodes)
    return outer[own], edges[crossing, 1 - side][own], network.touching_conductance[crossing][own]


def laplacian(
    network: Network,
    diagonal: Floats | float = 0.0,
    *,
    free: Mask | None = None,
    kept: Mask | None = None,
    conductance: Floats | None = None,
) -> GroundedLaplacian:
    """L + diag(diagonal). Collective.

    Args:
        network: The network.
        diagonal: What to add at each node, such as C / dt.
        free: The unknown nodes. The others keep only a positive diagonal entry.
        kept: The nodes to have rows and columns for. By default all do.
        conductance: The weights of the touching edges, if not the network's.
    """
    size = len(network.x)
    free = np.ones(size, dtype=bool) if free is None else free
    free = free if kept is None else free & kept
    edges = network.touching_edges
    weights = np.array(network.touching_conductance if conductance is None else conductance)
    ground = np.array(np.broadcast_to(diagonal, size))

    # An edge to a node that is not free grounds both its ends.
    is_free = network.with_ghosts(free).take(edges)
    cut = np.flatnonzero(~(is_free[:, 0] & is_free[:, 1]))
    cut = cut[edges[cut, 0] != edges[cut, 1]]
    ends = edges[cut].ravel()
    np.add.at(ground, ends[ends < size], np.repeat(weights[cut], 2)[ends < size])
    weights[cut] = 0.0
    idle = ~free & (ground == 0)
    ground[idle] = global_max(network.comm, [ground.max(initial=0), weights.max(initial=0)]) or 1.0

    x = network.with_ghosts(network.x)
    matrix = GroundedLaplacian(network.comm, edges, weights, ground, network.index_map.ghosts, x)
    return matrix if kept is None or not global_any(network.comm, ~kept) else matrix.select(kept)


def laplacian_rows(
    network: Network, diagonal: Floats | float = 0.0, *, free: Mask | None = None
) -> sparse.csr_array:
    """This rank's rows of :func:`laplacian`, with global columns. Collective."""
    return laplacian(network, diagonal, free=free).rows()
