"""Numbers that a run records at every step without rebuilding the nodal values."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.network.laplacian import outflow


@dataclass(frozen=True, eq=False)
class Rate:
    """The net flow along edges from a set of nodes into the rest of the network."""

    nodes: Nodes

    def weights(self, network: Network) -> Floats:
        """The nodal vector whose product with u is this number. Collective.

        :meta private:
        """
        return outflow(network, network.mask(self.nodes).astype(np.float64))


@dataclass(frozen=True, eq=False)
class Average:
    """The capacity-weighted mean over a set of nodes; the plain one if they have no capacity.

    Of a single node, it is that node's value.
    """

    nodes: Nodes

    def weights(self, network: Network) -> Floats:
        """The nodal vector whose product with u is this number. Collective.

        :meta private:
        """
        mask = network.mask(self.nodes)
        if total := network.comm.allreduce(network.capacity[mask].sum()):
            return mask * network.capacity / total
        return mask / network.comm.allreduce(mask.sum())
