"""Exchange between a network and the continuum in which it is embedded."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import numpy.typing as npt
from dolfinx.fem import FunctionSpace
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.parallel import reject_anywhere
from dolfinx_netms.base.petsc import create_matrix, local_rows
from dolfinx_netms.coupling.algebra import as_means, sum_rows
from dolfinx_netms.coupling.link import Link, fits, reused
from dolfinx_netms.coupling.wall import edge_values, share_out, wall_integrals
from dolfinx_netms.fem.evaluate import num_owned_dofs
from dolfinx_netms.network.fields import (
    EdgeField,
    Field,
    basis_at_nodes,
    depends_on_time,
    nodal_values,
    nonnegative_values,
)
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.terms.data import Data, LawData
from dolfinx_netms.terms.laws import Law


class _Embedded:
    """Where the nodes of an exchange see the continuum."""

    radius: EdgeField | None
    reflection: Field | None

    def reflected(self, network: Network) -> Floats:
        """σ at this rank's nodes. Collective.

        :meta private:
        """
        if self.reflection is None:
            return np.zeros(len(network.x))
        sigma = nonnegative_values(network, self.reflection, "the reflection")
        ids = network.node_ids
        reject_anywhere(
            network.comm,
            sigma > 1,
            ids,
            "nodes",
            lambda i: f"the reflection is {sigma[i]:g} at node {ids[i]}, but must be from 0 to 1",
        )
        return sigma

    def _link(
        self,
        V: FunctionSpace,
        network: Network,
        earlier: Link | None,
        beta: Floats,
        active: Mask,
        flow: Floats | None,
    ) -> Link:
        radii = np.zeros(len(network.edges))
        if self.radius is not None:
            radii = edge_values(network, self.radius, "the radius", flow)
        geometry = [V.mesh.geometry.x.copy(), active, radii]
        if link := reused(earlier, network, geometry, beta):
            return link
        if earlier is not None and fits(earlier, network, geometry[:1]):
            rows = self._rows_after(earlier, V, network, active, radii)
        else:
            rows = self._rows(V, network, active, radii)
        mean = create_matrix(network.comm, sparse.csr_array(rows), num_owned_dofs(V))
        return Link(network, mean, beta, np.zeros(len(beta), dtype=bool), geometry)

    def _rows(
        self, V: FunctionSpace, network: Network, active: Mask, radii: Floats
    ) -> sparse.csr_array:
        """The rows of Π at some nodes, and empty ones at the others."""
        count = len(active)
        at_nodes = basis_at_nodes(V, network, active)
        rows = sum_rows(np.flatnonzero(active), np.ones(active.sum()), at_nodes.rows, count)
        if self.radius is None:
            return rows
        if V.mesh.topology.dim == 2 and V.mesh.geometry.dim == 3:
            raise InputError("a wall is not defined on a surface mesh in 3D; give no radius")
        cell_size = np.full(count, np.inf)
        cell_size[active] = at_nodes.cell_size
        walls = wall_integrals(V, network, radii, cell_size)
        bare = active & (abs(walls).sum(axis=1) == 0)
        has_wall = share_out(network, radii) > 0
        if lost := network.comm.allreduce(network.node_ids[bare & has_wall].tolist()):
            warn(
                f"{len(lost)} nodes have no wall inside the mesh, and take p at the node "
                f"instead (the first is node {min(lost)}); are the radii in the mesh's units?"
            )
        return as_means(network.comm, V, walls) + sparse.diags_array(1.0 * bare) @ rows

    def _rows_after(
        self, earlier: Link, V: FunctionSpace, network: Network, active: Mask, radii: Floats
    ) -> sparse.csr_array:
        """The same for all active nodes, worked out only where walls have changed."""
        _, was_active, old_radii = earlier.geometry
        changed = share_out(network, 1.0 * (radii != old_radii)) > 0
        # A wall's quadrature depends on the cells at both ends of its edge.
        changed |= _with_neighbours(network, active != was_active)
        new = self._rows(V, network, active & _with_neighbours(network, changed), radii)
        old = local_rows(earlier.mean)
        rows = sparse.diags_array(1.0 * changed) @ new + sparse.diags_array(1.0 * ~changed) @ old
        rows.eliminate_zeros()
        return rows


@dataclass(frozen=True, eq=False)
class Exchange(_Embedded):
    """Node i passes β_i (u_i − p_i) to the continuum around it.

    Only nodes with β > 0, or where fluid crosses, need to lie in the mesh. If the problem's
    ``flow`` is a coupled solution, whose fluid J_i leaves the node, then β acts as an edge's
    conductance does beside the flow (1 − σ_i) J_i. These are Kedem and Katchalsky's equations.

    Args:
        conductance: β at each node, not negative; see :func:`wall_conductance`.
        radius: The radius of each edge: a number, an array, or a name in ``network.edge_data``.
            With it, p_i is the mean of p over the wall of the node's half of each of its edges,
            and the rate is spread over that wall. What sticks out of the mesh is left out of the
            mean. Without it, p_i is p at the node: a point source, which in 2D and 3D does not
            converge once the cells are smaller than the edges.
        reflection: σ at each node, from 0 to 1: the share of a solute that the wall holds back
            from the fluid that crosses it. By default none is.
        osmotic_pressure: For a flow, the node's osmotic pressure less the continuum's. The node
            then passes β_i (u_i − p_i − σ_i Δπ_i), so give a ``reflection`` too.
    """

    conductance: Field
    _: KW_ONLY
    radius: EdgeField | None = None
    reflection: Field | None = None
    osmotic_pressure: Field | None = None

    def __post_init__(self) -> None:
        if self.osmotic_pressure is not None and self.reflection is None:
            raise InputError(
                "an osmotic pressure acts only as far as the wall reflects its solute; give "
                "reflection too, which is 1 if none passes"
            )
        if self.osmotic_pressure is not None and depends_on_time(self.osmotic_pressure):
            raise InputError("the osmotic pressure may depend on position, but not on time")

    def _beta(self, network: Network) -> Floats:
        return nonnegative_values(network, self.conductance, "the exchange conductance")

    def reach(self, network: Network) -> Mask:
        """The nodes that it couples, if no fluid crosses. Collective.

        :meta private:
        """
        return self._beta(network) > 0

    def offset(self, network: Network) -> Floats | None:
        """σ Δπ at this rank's nodes. Collective.

        :meta private:
        """
        if self.osmotic_pressure is None:
            return None
        difference = nodal_values(network, self.osmotic_pressure, "the osmotic pressure")
        return self.reflected(network) * difference

    def link(
        self,
        V: FunctionSpace,
        network: Network,
        earlier: Link | None = None,
        flow: Floats | None = None,
        crossed: Mask | bool = False,
    ) -> Link:
        """Its operators as they are now, given a flow and where fluid crosses. Collective.

        :meta private:
        """
        beta = self._beta(network)
        return self._link(V, network, earlier, beta, (beta > 0) | crossed, flow)


@dataclass(frozen=True, eq=False)
class NonlinearExchange(_Embedded):
    """Node i passes a function of u_i and p_i to the continuum around it.

    Args:
        rate: A function of u and p at this rank's nodes, which returns the rate that each passes.
        derivative: A function of the same, which returns the derivatives by u and by p. By default
            they are found by differences.
        nodes: Those that exchange, and so must lie in the mesh. By default all do. At the others,
            the functions get p = 0 and their results are not used.
        radius: As in :class:`Exchange`.
        reflection: Likewise. What the fluid of a coupled ``flow`` carries from the side that it
            leaves is added to ``rate``; a reflection of 1 leaves all to that function.
        data: More arguments of both functions, as in :class:`~dolfinx_netms.NonlinearReaction`.
    """

    rate: Callable[..., npt.ArrayLike]
    derivative: Callable[..., Sequence[npt.ArrayLike]] | None = None
    _: KW_ONLY
    nodes: Nodes | None = None
    radius: EdgeField | None = None
    reflection: Field | None = None
    data: Data = None

    def reach(self, network: Network) -> Mask:
        """The nodes that it couples. Collective.

        :meta private:
        """
        if self.nodes is None:
            return np.ones(len(network.x), dtype=bool)
        return network.mask(self.nodes).copy()

    def link(
        self,
        V: FunctionSpace,
        network: Network,
        earlier: Link | None = None,
        flow: Floats | None = None,
        crossed: Mask | bool = False,
    ) -> Link:
        """Its operators as they are now, given a flow and where fluid crosses. Collective.

        :meta private:
        """
        nodes = self.reach(network)
        link = self._link(V, network, earlier, nodes.astype(float), nodes | crossed, flow)
        if link.maker is self and link is earlier:
            return link
        law = Law.of(self.rate, self.derivative, LawData(self.data, network, "the exchange rate"))
        return replace(link, law=law, maker=self)


def _with_neighbours(network: Network, nodes: Mask) -> Mask:
    reached = network.with_ghosts(nodes).copy()
    edges = network.touching_edges
    reached[edges[reached[edges].any(axis=1)]] = True
    return reached[: len(nodes)]
