"""What every kind of coupling comes down to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.coupling.face import Face
from dolfinx_netms.equations.blocks import SparseBlock
from dolfinx_netms.equations.term import Term
from dolfinx_netms.network.graph import Network
from dolfinx_netms.terms.edges import fitted_conductance
from dolfinx_netms.terms.laws import Law
from dolfinx_netms.terms.walls import Contact, Passage, Wall, WallLaw


@dataclass(frozen=True, eq=False)
class Link:
    """A coupling of this rank's nodes to one function space.

    Attributes:
        network: The network.
        mean: Π, nodes by dofs: the value of p that each coupled node sees.
        conductance: β, where a node passes β (u − Π p) to the continuum.
        matched: The nodes at which u = Π p instead.
        geometry: Copies of all that Π was worked out from, besides the network.
        law: The rate that a node passes as a function of u and Π p, if it is not linear. It
            applies where the conductance is not zero.
        maker: The coupling whose law that is.
        face: An interface's facets.
    """

    network: Network
    mean: PETSc.Mat
    conductance: Floats
    matched: Mask
    geometry: Sequence[np.ndarray]
    law: Law | None = None
    maker: object = None
    face: Face | None = None

    def term(
        self,
        trace: SparseBlock,
        passages: Sequence[Passage],
        carrying: Floats,
        offset: Floats | None,
    ) -> Term:
        """Its term. Collective.

        Args:
            trace: Π as a block.
            passages: What fluid carries across it.
            carrying: The rate of that fluid at each node, less the share that is reflected.
            offset: The difference u − Π p at which nothing passes, if that is not zero.
        """
        if self.law is not None:
            return WallLaw(trace, self.conductance > 0, self.law, passages)
        if global_any(self.network.comm, self.matched):
            return Contact(trace, self.matched, passages)
        # A wall is fitted as an edge is, which is Patlak's solution across its thickness.
        return Wall(trace, fitted_conductance(self.conductance, carrying), passages, offset)


def reused(
    earlier: Link | None, network: Network, geometry: Sequence[np.ndarray], conductance: Floats
) -> Link | None:
    """An earlier link, or its Π with new conductances, if its geometry still holds. Collective."""
    if earlier is None or not fits(earlier, network, geometry):
        return None
    if earlier.network is not network or global_any(
        network.comm, earlier.conductance != conductance
    ):
        return replace(earlier, network=network, conductance=conductance)
    return earlier


def fits(earlier: Link, network: Network, geometry: Sequence[np.ndarray]) -> bool:
    """Whether the graph and the leading parts of a link's geometry are as given. Collective."""
    if not network.has_graph_of(earlier.network):
        return False
    return not global_any(network.comm, not all(map(np.array_equal, earlier.geometry, geometry)))
