"""Exchange between a network and the continuum in which it is embedded."""

import warnings
from dataclasses import KW_ONLY, dataclass

import numpy as np
from dolfinx.fem import FunctionSpace
from scipy import sparse

from dolfinx_netms.base.errors import InputError, NetworkWarning
from dolfinx_netms.base.petsc import create_matrix
from dolfinx_netms.coupling.algebra import as_means, sum_rows
from dolfinx_netms.coupling.link import Link, reused
from dolfinx_netms.coupling.wall import (
    EdgeField,
    edge_values,
    share_out,
    wall_integrals,
    warn_of_long_edges,
)
from dolfinx_netms.fem.evaluate import num_owned_dofs
from dolfinx_netms.network.fields import Field, basis_at_nodes, nonnegative_values
from dolfinx_netms.network.graph import Network


@dataclass(frozen=True, eq=False)
class Exchange:
    """Node i passes β_i (u_i − p_i) to the continuum around it.

    Only nodes with β > 0 need to lie in the mesh.

    Args:
        conductance: β at each node, not negative; see :func:`wall_conductance`.
        radius: The radius of each edge: a number, an array, or a name in ``network.edge_data``.
            With it, p_i is the mean of p over the wall of the node's half of each of its edges,
            and the rate is spread over that wall. What sticks out of the mesh is left out of the
            mean. Without it, p_i is p at the node: a point source, which in 2D and 3D does not
            converge once the cells are smaller than the edges.
    """

    conductance: Field
    _: KW_ONLY
    radius: EdgeField | None = None

    def link(self, V: FunctionSpace, network: Network, earlier: Link | None = None) -> Link:
        """The operators of this coupling as it is now. Collective.

        :meta private:
        """
        beta = nonnegative_values(network, self.conductance, "the exchange conductance")
        active = beta > 0
        count = len(beta)
        radii = (
            np.zeros(0) if self.radius is None else edge_values(network, self.radius, "the radius")
        )
        geometry = [V.mesh.geometry.x.copy(), active, radii]
        if link := reused(earlier, network, geometry, beta):
            return link
        at_nodes = basis_at_nodes(V, network, active)
        rows = sum_rows(np.flatnonzero(active), np.ones(active.sum()), at_nodes.rows, count)
        if self.radius is not None:
            if V.mesh.topology.dim == 2 and V.mesh.geometry.dim == 3:
                raise InputError("a wall is not defined on a surface mesh in 3D; give no radius")
            warn_of_long_edges(network, beta, network.degree / 2, "node")
            cell_size = np.full(count, np.inf)
            cell_size[active] = at_nodes.cell_size
            walls = wall_integrals(V, network, self.radius, cell_size)
            bare = active & (walls.sum(axis=1) == 0)
            rows = as_means(walls) + sparse.diags_array(1.0 * bare) @ rows
            has_wall = share_out(network, radii) > 0
            if lost := network.comm.allreduce(network.node_ids[bare & has_wall].tolist()):
                warnings.warn(
                    f"{len(lost)} nodes have no wall inside the mesh, and take p at the node "
                    f"instead (the first is node {min(lost)}); are the radii in the mesh's units?",
                    NetworkWarning,
                    stacklevel=2,
                )
        mean = create_matrix(network.comm, sparse.csr_array(rows), num_owned_dofs(V))
        return Link(network, mean, beta, np.zeros(count, dtype=bool), geometry)
