"""The equations of a network and a continuum together. Rows are nodes first, then dofs."""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.petsc import product
from dolfinx_netms.coupling.continuum import Assembled
from dolfinx_netms.coupling.network_blocks import CoupledNetwork, NetworkBlocks
from dolfinx_netms.coupling.space import CoupledSpace
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.space import Space
from dolfinx_netms.systems.equations import Equations


class CoupledEquations(Equations):
    """``C du/dt + L u + r u + q = f`` and ``m(dp/dt, v) + a(p, v) = L(v) + q(v)``.

    The flow q through an interface without resistance is not among these terms. It is whatever
    keeps u = Π p there, and cancels in any space that does so.
    """

    has_diagonal_mass = False

    def __init__(self, side: CoupledNetwork, continuum: Assembled) -> None:
        self.side = side
        self.continuum = continuum
        self.network = side.network
        self.graph = side.closed.graph
        self.transport = side.closed.transport
        self.floating = side.closed.floating
        self.held_nodes = side.closed.fixed
        self.fixed = np.concatenate([side.fixed, continuum.fixed])
        self._split = [len(side.fixed)]

    @property
    def nbytes(self) -> int:
        return self.side.closed.nbytes + self.continuum.nbytes

    def residual(self, y: Floats) -> Floats:
        u, p = np.split(y, self._split)
        at_nodes, passed = self.side.losses(u, p)
        at_dofs = product(self.continuum.stiffness, p)
        for link, rates in zip(self.side.links, passed, strict=True):
            at_dofs -= product(link.mean, rates, transpose=True)
        return np.concatenate([at_nodes, at_dofs])

    def storage(self, y: Floats) -> Floats:
        u, p = np.split(y, self._split)
        mass = self.continuum.mass
        at_dofs = np.zeros(len(p)) if mass is None else product(mass, p)
        return np.concatenate([self.network.capacity * u, at_dofs])

    def nodal_weights(self, shift: float) -> Floats:
        return self.side.closed.nodal_weights(shift)

    def project(self, space: MultiscaleSpace | Network, earlier: Space | None = None) -> Space:
        if isinstance(earlier, CoupledSpace) and earlier.blocks.side is self.side:
            return CoupledSpace(earlier.blocks, self.continuum)
        return CoupledSpace(NetworkBlocks(space, self.side), self.continuum)

    def transfers(self, y: Floats, supply: Floats) -> Floats:
        u, p = np.split(y, self._split)
        losses, passed = self.side.losses(u, p)
        matched = [link.matched for link in self.side.links]
        return np.where(matched, supply[: len(u)] - losses, passed)
