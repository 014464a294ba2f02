"""An interface's facets, shared out among its nodes."""

from dataclasses import dataclass

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.coupling.algebra import send_to_nodes
from dolfinx_netms.coupling.facets import Samples
from dolfinx_netms.fem.evaluate import basis_rows, cell_nodes
from dolfinx_netms.network.graph import Network


@dataclass(frozen=True, eq=False)
class Face:
    """Quadrature points on this rank's facets, and the nodes that they belong to.

    Attributes:
        mesh: The mesh.
        samples: The points.
        shares: The area that each of the interface's nodes, on any rank, has of each point.
        numbers: Those nodes, in the numbering of the network's index map.
    """

    mesh: Mesh
    samples: Samples
    shares: sparse.csr_array
    numbers: Indices

    def basis(self, V: FunctionSpace) -> sparse.csr_array:
        """A scalar space's basis at the points."""
        return basis_rows(V, self.samples.cells, self.samples.reference)

    def integrals(self, network: Network, rows: sparse.csr_array) -> sparse.csr_array:
        """Over the share of each of this rank's nodes, given rows at the points. Collective."""
        return send_to_nodes(network, self.numbers, self.shares @ rows)

    def of_nodes(self, network: Network, values: Floats) -> Floats:
        """The values at all of the interface's nodes, given each rank's own. Collective."""
        places = self.numbers - network.index_map.local_range[0]
        is_own = (places >= 0) & (places < len(values))
        own = np.zeros(len(places))
        own[is_own] = values[places[is_own]]
        return global_sum(network.comm, own)

    def spread(self, network: Network, rates: Floats) -> Floats:
        """The rate at each point, if each node's is even over its share. Collective."""
        areas = global_sum(network.comm, self.shares.sum(axis=1))
        return (self.of_nodes(network, rates) / areas) @ self.shares

    def inward_normals(self) -> Floats:
        """The unit normal at each point, into its cell."""
        samples = self.samples
        inward = cell_nodes(self.mesh, samples.cells).mean(axis=1) - samples.x
        if samples.tangents.size:
            along = inward[:, None] @ np.linalg.pinv(samples.tangents) @ samples.tangents
            inward -= along[:, 0]
        return inward / np.linalg.norm(inward, axis=1, keepdims=True)
