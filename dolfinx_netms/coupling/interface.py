"""An interface, where some nodes of a network meet some facets of a mesh."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.fem import FunctionSpace
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError, reject_any, require_positive
from dolfinx_netms.base.parallel import global_max, global_sum, reject_anywhere
from dolfinx_netms.base.petsc import create_matrix
from dolfinx_netms.coupling.algebra import as_means
from dolfinx_netms.coupling.face import Face
from dolfinx_netms.coupling.facets import Facets, Samples
from dolfinx_netms.coupling.link import Link, reused
from dolfinx_netms.fem.evaluate import num_owned_dofs
from dolfinx_netms.network.fields import Field, nodal_values
from dolfinx_netms.network.graph import Network, Nodes

#: Quadrature pieces from one node to the next, on facets that are lines and that are surfaces.
_PIECES = {1: 64, 2: 8}
_SLIVER = 1e-14


@dataclass(frozen=True, eq=False)
class Interface:
    """Some nodes meet some facets, with pressure matched and flux conserved.

    The facets are shared out among the nodes: each point goes to the node whose foot on the facets
    is nearest. A node takes the mean of p over its share, and its flow is spread evenly over that
    share. So the nodes need not match the mesh, and the result converges as the mesh is refined.

    Beside a free flow, as in Stokes' equations, a node's value is the normal stress on its share
    instead, and its flow is the flux through that share. The form shows which of the two is meant.

    Args:
        nodes: A label, a marker or node numbers.
        facets: This rank's facets, as from ``tags.find(value)`` or ``locate_entities_boundary``.
        conductance: For nodes that stand back from the facets, the conductance of the gap at each.
            By default there is no resistance, and u equals the mean of p.
        max_distance: How far a node may be from the facets. By default, the length of the longest
            edge at any of the nodes.
        friction: Beside a free flow, the shear stress on the facets over the velocity at which the
            fluid slips along them. Beavers, Joseph and Saffman have μ α / √K. By default it is 0.
        velocity: The velocity's space, such as ``W.sub(0)``, if the form does not show that it is
            a free flow. That is so if its pressure is stabilised.
    """

    nodes: Nodes
    facets: npt.ArrayLike
    _: KW_ONLY
    conductance: Field | None = None
    max_distance: float | None = None
    friction: float = 0.0
    velocity: FunctionSpace | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.friction, Real) or not 0 <= self.friction < np.inf:
            raise InputError(
                f"an interface's friction must be a finite number from 0 up, not {self.friction!r}"
            )

    def reach(self, network: Network) -> Mask:
        """The nodes that it couples. Collective.

        :meta private:
        """
        return network.mask(self.nodes)

    def link(
        self, V: FunctionSpace, network: Network, earlier: Link | None = None, degree: int = 1
    ) -> Link:
        """The operators of this coupling as it is now, exact to at least a degree. Collective.

        :meta private:
        """
        network.require_coordinates("an interface with a mesh")
        comm = network.comm
        mask = network.mask(self.nodes)
        beta = self._conductance(network, mask)
        geometry = [V.mesh.geometry.x.copy(), mask.copy(), np.array(self.facets), np.array(degree)]
        if link := reused(earlier, network, geometry, beta):
            return link
        x = network.frame.seen_from(network.x[mask], V.mesh.geometry.dim)
        own = (network.node_ids[mask], network.index_map.local_range[0] + np.flatnonzero(mask), x)
        ids, numbers, x = map(np.concatenate, zip(*comm.allgather(own), strict=True))
        order = np.argsort(ids)
        ids, numbers, x = ids[order], numbers[order], x[order]

        samples, spacing = self._sample(V, len(ids), degree)
        feet, distances, nearest = _feet(comm, samples, x, spacing)
        limit = self._limit(network, mask)
        # A foot is found only to within the spacing of the samples.
        slack = spacing + 1e-6 * network.frame.extent.max()
        reject_any(
            distances > limit + slack,
            "nodes",
            lambda i: (
                f"node {ids[i]} at {x[i].tolist()} is at a distance of {distances[i]:.3g} from the "
                f"facets of its interface, more than max_distance = {limit:.3g}"
            ),
        )
        face = Face(V.mesh, samples, _shares(comm, samples, feet, nearest), numbers)
        rows = sparse.csr_array(as_means(comm, V, face.integrals(network, face.basis(V))))
        mean = create_matrix(comm, rows, num_owned_dofs(V))
        return Link(network, mean, beta, mask & (self.conductance is None), geometry, face=face)

    def _sample(self, V: FunctionSpace, nodes: int, degree: int) -> tuple[Samples, float]:
        """Enough points on the facets to tell the nodes' shares apart, and their spacing."""
        facets, dim = Facets(V.mesh, self.facets), V.mesh.topology.dim - 1
        area = V.mesh.comm.allreduce(facets.sample(np.inf, 1).weights.sum())
        if dim == 0:
            return facets.sample(np.inf, 1), 0.0
        spacing = (area / nodes) ** (1 / dim) / _PIECES[dim]
        return facets.sample(spacing, max(degree, V.element.basix_element.degree)), spacing

    def _limit(self, network: Network, mask: Mask) -> float:
        if self.max_distance is not None:
            return require_positive("max_distance", self.max_distance)
        edges = network.edges[network.with_ghosts(mask)[network.edges].any(axis=1)]
        ends = network.with_ghosts(network.x)[edges]
        return global_max(network.comm, np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1))

    def _conductance(self, network: Network, mask: Mask) -> Floats:
        beta, ids, name = np.zeros(len(mask)), network.node_ids, "the interface conductance"
        if self.conductance is not None:
            beta[mask] = nodal_values(network, self.conductance, name, where=mask)
        reject_anywhere(
            network.comm,
            beta < 0,
            ids,
            "nodes",
            lambda i: f"{name} is {beta[i]:g} at node {ids[i]}, but must not be negative",
        )
        return beta


def _feet(
    comm: MPI.Comm, samples: Samples, x: Floats, spacing: float
) -> tuple[Floats, Floats, Indices]:
    """The point of the facets under each node, its distance, and the nearest sample if here."""
    gaps, nearest, feet = np.full(len(x), np.inf), np.full(len(x), -1), np.zeros_like(x)
    if len(samples.x):
        gaps, nearest = KDTree(samples.x).query(x)
        feet, tangents = samples.x[nearest], samples.tangents[nearest]
        if tangents.shape[1]:
            slide = ((x - feet)[:, None] @ np.linalg.pinv(tangents) @ tangents)[:, 0]
            # A longer slide than to the next sample leaves the facets at their rim.
            length = np.linalg.norm(slide, axis=1, keepdims=True)
            feet = feet + slide * (spacing / np.maximum(length, spacing))
    least = np.empty_like(gaps)
    comm.Allreduce(gaps, least, MPI.MIN)
    ranks = np.where(gaps == least, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, ranks, MPI.MIN)
    here = ranks == comm.rank
    feet = global_sum(comm, feet * here[:, None])
    return feet, np.linalg.norm(x - feet, axis=1), np.where(here, nearest, -1)


def _shares(comm: MPI.Comm, samples: Samples, feet: Floats, nearest: Indices) -> sparse.csr_array:
    """The area that each node gets of each of this rank's samples."""
    shape = (len(feet), len(samples.x))
    distances, nodes = KDTree(feet).query(samples.x, k=[1, 2, 3, 4])
    # In a lattice many points are equally far from two or four nodes.
    tied = distances <= distances[:, :1] * (1 + 1e-6) + 16 * np.spacing(np.abs(feet).max())
    sample = np.nonzero(tied)[0]
    areas = (samples.weights / tied.sum(axis=1))[sample]
    shares = sparse.csr_array((areas, (nodes[tied], sample)), shape)
    crowded_out = np.flatnonzero((global_sum(comm, shares.sum(axis=1)) == 0) & (nearest >= 0))
    # Such a node takes a sliver of its nearest sample, too thin to change the others' shares.
    slivers = _SLIVER * samples.weights[nearest[crowded_out]]
    return shares + sparse.csr_array((slivers, (crowded_out, nearest[crowded_out])), shape)
