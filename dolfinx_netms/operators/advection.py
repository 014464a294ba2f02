"""Diffusion and a flow along the edges together, by exponential fitting.

With conductance w, flow q and B(s) = s / (eˢ − 1), an edge carries w [B(−q/w) u_i − B(q/w) u_j].
That is exact for steady transport along the edge (Scharfetter and Gummel's flux). It equals
w B(|q|/w) (u_i − u_j) plus q times the upstream value, which is how it is computed.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, sum_by
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.sharing import on_touching_edges
from dolfinx_netms.operators.diffusion import Diffusion
from dolfinx_netms.operators.operator import Jacobian, Operator

#: Beyond this Péclet number B underflows.
_ALL_UPWIND = 700.0
#: Flows that balance to this share of what passes through a node differ by round-off alone.
_BALANCED = 1e-14


def _peclet(conductance: Floats, flow: Floats) -> Floats:
    capped = np.abs(flow) >= _ALL_UPWIND * conductance
    return np.where(capped, _ALL_UPWIND, np.abs(flow) / np.where(capped, 1.0, conductance))


def _bernoulli(s: Floats) -> Floats:
    return np.where(s > 0, s, 1.0) / np.where(s > 0, np.expm1(s), 1.0) * (s < _ALL_UPWIND)


def fitted_conductance(conductance: Floats, flow: Floats) -> Floats:
    """w B(|q|/w): what is left of a conductance beside upwinding."""
    return conductance * _bernoulli(_peclet(conductance, flow))


def fitted_slope(conductance: Floats, flow: Floats) -> Floats:
    """Its derivative by w, which is B(s) B(−s)."""
    peclet = _peclet(conductance, flow)
    return np.where(flow == 0, 1.0, _bernoulli(peclet) * (_bernoulli(peclet) + peclet))


def net_inflow(edges: Indices, flow: Floats, size: int) -> Floats:
    """What flows into each of the first nodes along edges, less what flows on."""
    count = max(size, int(edges.max(initial=-1)) + 1)
    first, second = edges.T
    net = sum_by(second, flow, count) - sum_by(first, flow, count)
    through = sum_by(second, np.abs(flow), count) + sum_by(first, np.abs(flow), count)
    return np.where(np.abs(net) > _BALANCED * through, net, 0.0)[:size]


class AdvectionDiffusion(Operator):
    """What the edges carry, for the network's conductances and a flow. Making one is collective.

    Args:
        network: The network.
        flow: The rate along each of this rank's edges, from its first node to its second.
    """

    def __init__(self, network: Network, flow: Floats) -> None:
        self.network = network
        edges = network.touching_edges
        drift = on_touching_edges(network.comm, network.index_map, edges, flow)
        self._drift = np.where(edges[:, 0] == edges[:, 1], 0.0, drift)
        self._conductance = fitted_conductance(network.touching_conductance, self._drift)
        self.exits = np.maximum(net_inflow(edges, self._drift, len(network.x)), 0.0)

    def _carried(self, values: Floats) -> Floats:
        first, second = values.take(self.network.touching_edges).T
        diffused = np.where(self._conductance > 0, self._conductance * (first - second), 0.0)
        upstream = np.where(self._drift > 0, first, second)
        return diffused + np.where(self._drift != 0, self._drift * upstream, 0.0)

    def residual(self, u: Floats) -> Floats:
        values = self.network.with_ghosts(u)
        carried = self._carried(values)
        first, second = self.network.touching_edges.T
        net = sum_by(first, carried, len(values)) - sum_by(second, carried, len(values))
        return net[: len(u)]

    def flux(self, u: Floats) -> Floats:
        return self._carried(self.network.with_ghosts(u))[: len(self.network.edges)]

    def jacobian(self, u: Floats | None = None) -> Jacobian:
        return Jacobian(self._conductance, self._drift)


def transport_of(network: Network, flow: Floats | None) -> Operator:
    """The operator of a network's edges, with a flow or without. Collective."""
    return Diffusion(network) if flow is None else AdvectionDiffusion(network, flow)
