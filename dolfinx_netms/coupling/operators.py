"""The network's share of the coupled equations.

Nodal values are u = Rᵀ x + G p + g, for the model's unknowns x and the Dirichlet values g. G holds
the rows of Π at the nodes whose pressure is matched; like the Dirichlet nodes, those are not
unknowns. In a reduced model it also holds a share of them where exchange is strong. Testing with
the same functions makes the system symmetric, and hands the continuum exactly what the matched
nodes' balance leaves over.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.parallel import global_any, global_sum, reject_anywhere
from dolfinx_netms.base.petsc import create_matrix, create_vector, local_rows
from dolfinx_netms.coupling.algebra import combined, diagonal_of, scaled, times
from dolfinx_netms.coupling.following import followed_share
from dolfinx_netms.coupling.link import Link
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian, outflow
from dolfinx_netms.solvers.assembly import Layout
from dolfinx_netms.solvers.model import Model


class NetworkOperators:
    """Blocks and nodal balances of a network and its couplings. All methods are collective.

    Vectors x and p hold this rank's entries, in PETSc's numbering.

    Args:
        space: A multiscale space, or the network for the fine model.
        links: The couplings.
        fixed: This rank's Dirichlet nodes.
        reaction: The network's own reaction coefficient.
        steady: Whether the problem is steady.

    Attributes:
        trace: G, nodes by dofs.
        response: Nodes by dofs: what p adds to the outflow of each node.
    """

    def __init__(
        self,
        space: MultiscaleSpace | Network,
        links: Sequence[Link],
        fixed: Mask,
        reaction: Floats,
        *,
        steady: bool,
    ) -> None:
        self.network = network = space if isinstance(space, Network) else space.network
        self.links, self.fixed, self._reaction = links, fixed, reaction
        claims, ids = np.sum([fixed, *(link.matched for link in links)], axis=0), network.node_ids
        reject_anywhere(
            network.comm,
            claims > 1,
            ids,
            "nodes",
            lambda i: (
                f"node {ids[i]} is on an interface, which sets its value, but also "
                + ("has a Dirichlet condition" if fixed[i] else "on a second one")
            ),
        )
        beta = np.sum([link.conductance for link in links], axis=0)
        self.model = Model(space, claims > 0, reaction + beta, steady=steady)
        self.layout = Layout(self.model)
        self.prolongation = self.layout.prolongation()

        self.trace = _total([_weighted_rows(link.mean, link.matched) for link in links])
        if isinstance(space, MultiscaleSpace) and global_any(network.comm, beta):
            portions = [link.conductance / np.where(beta > 0, beta, np.inf) for link in links]
            mean = _total(list(map(_weighted_rows, (link.mean for link in links), portions)))
            followed = _weighted_rows(mean, followed_share(space, self.model.free, beta, mean))
            self.trace = combined(self.trace, (1.0, followed))

        # The energy is that of G p in the network, and of G p − Π p in each coupling's walls.
        outflows = [laplacian(network, reaction).to_petsc().matMult(self.trace)]
        energies = [self.trace.transposeMatMult(outflows[0])]
        for link in links:
            jump = combined(self.trace, (-1.0, link.mean))
            outflows.append(_weighted_rows(jump, link.conductance))
            energies.append(jump.transposeMatMult(outflows[-1]))
        self.response, self.continuum_stiffness = _total(outflows), _total(energies)
        self.stiffness = self.layout.stiffness()
        self.off_diagonal = self.prolongation.transposeMatMult(self.response)

    @cached_property
    def mass(self) -> PETSc.Mat:
        """R C Rᵀ."""
        return self.layout.mass()

    @cached_property
    def continuum_mass(self) -> PETSc.Mat:
        """Gᵀ C G: the capacity of the nodes that move with the continuum."""
        return self.trace.transposeMatMult(scaled(self.trace, self.network.capacity, None))

    @cached_property
    def off_diagonal_mass(self) -> PETSc.Mat:
        """R C G."""
        return self.prolongation.transposeMatMult(scaled(self.trace, self.network.capacity, None))

    def block(self, shift: float) -> PETSc.Mat:
        """Stiffness + shift × mass, for the network's unknowns."""
        if not shift:
            return self.stiffness
        model, matrix = self.model, combined(self.stiffness, (shift, self.mass))
        leak = model.floating.leak(shift)
        added = self.layout.scatter(np.concatenate([np.zeros(model.num_coarse), leak[model.nodal]]))
        if global_any(self.network.comm, leak[~model.nodal]):
            added += 1e-13 * diagonal_of(matrix) * self.is_coarse
        matrix.setDiagonal(create_vector(self.network.comm, added), PETSc.InsertMode.ADD_VALUES)
        return matrix

    @cached_property
    def is_coarse(self) -> Mask:
        """Which entries of x are coarse coefficients."""
        count = self.layout.local_size - np.count_nonzero(self.model.nodal)
        return np.arange(self.layout.local_size) < count

    @cached_property
    def tied(self) -> Mask:
        """Which of this rank's nodes are in a cluster that something ties to a level."""
        network, anchors = self.network, self.model.fixed | (self.model.reaction > 0)
        counts = np.bincount(network.cluster[anchors], minlength=network.num_clusters)
        return global_sum(network.comm, counts)[network.cluster] > 0

    def restrict(self, values: Floats) -> tuple[Floats, Floats]:
        """The loads of both blocks from nodal rates."""
        return (
            times(self.prolongation, values, transpose=True),
            times(self.trace, values, transpose=True),
        )

    def prolong(self, x: Floats, p: Floats) -> Floats:
        """Rᵀ x + G p."""
        return times(self.prolongation, x) + times(self.trace, p)

    def balance(self, u: Floats, p: Floats, supply: Floats) -> tuple[Floats, list[Floats]]:
        """What is left of each node's supply, and what it passes on through each β."""
        passed = [link.conductance * (u - times(link.mean, p)) for link in self.links]
        left = supply - outflow(self.network, u) - self._reaction * u - np.sum(passed, axis=0)
        return left, passed

    def transfers(self, u: Floats, p: Floats, supply: Floats) -> Floats:
        """The rate from each node into the continuum, with a row for each coupling."""
        left, passed = self.balance(u, p, supply)
        return np.where([link.matched for link in self.links], left, passed)

    def residual(self, u: Floats, p: Floats, supply: Floats) -> tuple[Floats, Floats]:
        """The network's share of both residuals, from differences, which keep their digits."""
        left, passed = self.balance(u, p, supply)
        on_x, on_p = self.restrict(left)
        for link, rates in zip(self.links, passed, strict=True):
            on_p += times(link.mean, rates, transpose=True)
        return on_x, on_p


def _weighted_rows(matrix: PETSc.Mat, weights: Floats | Mask) -> PETSc.Mat:
    """The rows times weights, with no entries, not even zeros, where a weight is zero."""
    rows = sparse.diags_array(1.0 * weights).tocsr() @ local_rows(matrix)
    rows.eliminate_zeros()
    return create_matrix(matrix.comm.tompi4py(), rows, matrix.local_size[1])


def _total(matrices: list[PETSc.Mat]) -> PETSc.Mat:
    return combined(matrices[0], *((1.0, matrix) for matrix in matrices[1:]))
