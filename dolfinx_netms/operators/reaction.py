"""Loss at the nodes, in proportion to their values."""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.network.graph import Network
from dolfinx_netms.operators.operator import Jacobian, Operator


class Reaction(Operator):
    """r u, for a coefficient r at each of this rank's nodes."""

    is_symmetric = True

    def __init__(self, network: Network, coefficients: Floats) -> None:
        self.network = network
        self._coefficients = coefficients

    def residual(self, u: Floats) -> Floats:
        return self._coefficients * u

    def flux(self, u: Floats) -> Floats:
        return np.zeros(len(self.network.edges))

    def jacobian(self, u: Floats | None = None) -> Jacobian:
        return Jacobian(diagonal=self._coefficients)
