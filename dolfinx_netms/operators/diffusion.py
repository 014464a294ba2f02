"""Flow along edges, in proportion to the drop across them."""

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import edge_flux, outflow
from dolfinx_netms.operators.operator import Jacobian, Operator


class Diffusion(Operator):
    """L u, for the network's conductances."""

    is_symmetric = True

    def __init__(self, network: Network) -> None:
        self.network = network

    def residual(self, u: Floats) -> Floats:
        return outflow(self.network, u)

    def flux(self, u: Floats) -> Floats:
        return edge_flux(self.network, u)

    def jacobian(self, u: Floats | None = None) -> Jacobian:
        return Jacobian(conductance=self.network.touching_conductance)
