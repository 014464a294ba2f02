"""The network's share of the coupled equations.

Nodal values are u = Rᵀ x + G p + g, for the model's unknowns x and the Dirichlet values g. G holds
the rows of Π at the nodes whose pressure is matched; like the Dirichlet nodes, those are not
unknowns. In a reduced model it also holds a share of them where exchange is strong. Testing with
the same functions keeps any symmetry, and hands the continuum exactly what the matched
nodes' balance leaves over.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.parallel import global_any, reject_anywhere
from dolfinx_netms.base.petsc import (
    combined,
    create_matrix,
    local_rows,
    product,
    scaled,
    transposed,
)
from dolfinx_netms.coupling.link import Link
from dolfinx_netms.coupling.strong_exchange import followed_share
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian
from dolfinx_netms.operators.advection import transport_of
from dolfinx_netms.spaces.layout import Layout
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.systems.equations import NetworkEquations
from dolfinx_netms.systems.terms import NetworkTerms


class CoupledNetwork:
    """A network with its couplings. Making one, and all methods, are collective.

    Args:
        links: The couplings.
        terms: The network's own terms, which are linear.
        steady: Whether the problem is steady.

    Attributes:
        sinks: What each node loses outright, for a value of 1.
        beta: Each node's conductance to the continuum.
        closed: The network's equations where p is zero.
    """

    def __init__(self, links: Sequence[Link], terms: NetworkTerms, *, steady: bool) -> None:
        self.network = network = terms.network
        self.links = links
        self.fixed = fixed = terms.fixed
        claims = np.sum([fixed, *(link.matched for link in links)], axis=0)
        ids = network.node_ids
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
        self.beta = np.sum([link.conductance for link in links], axis=0)
        transport = transport_of(network, terms.flow)
        reaction = np.zeros(len(fixed)) if terms.reaction is None else terms.reaction
        self.closed = NetworkEquations(transport, reaction + self.beta, claims > 0, steady=steady)
        self.sinks = reaction if transport.exits is None else reaction + transport.exits

    def losses(self, u: Floats, p: Floats) -> tuple[Floats, list[Floats]]:
        """All that each node loses, and of that what it passes on through each β."""
        passed = [link.conductance * (u - product(link.mean, p)) for link in self.links]
        own = self.closed.transport.residual(u) + self.sinks * u
        return own + np.sum(passed, axis=0), passed


class NetworkBlocks:
    """The Galerkin products of a coupled network on a space. All methods are collective.

    Vectors x and p hold this rank's entries, in PETSc's numbering.

    Attributes:
        prolongation: Rᵀ, nodes by unknowns.
        trace: G, nodes by dofs.
    """

    def __init__(self, space: MultiscaleSpace | Network, side: CoupledNetwork) -> None:
        self.side = side
        self.network = network = side.network
        self.is_reduced = isinstance(space, MultiscaleSpace)
        self.layout = Layout(side.closed.project_symmetric_terms(space))
        self.prolongation = self.layout.prolongation()

        links = side.links
        beta = side.beta
        self.trace = _total([_weighted_rows(link.mean, link.matched) for link in links])
        if isinstance(space, MultiscaleSpace) and global_any(network.comm, beta):
            divisor = np.where(beta > 0, beta, np.inf)
            mean = _total([_weighted_rows(link.mean, link.conductance / divisor) for link in links])
            followed = _weighted_rows(mean, followed_share(space, side.closed.free, beta, mean))
            self.trace = combined(self.trace, (1.0, followed))

        # The energy is that of G p in the network, and of G p − Π p in each coupling's walls.
        conductance = side.closed.symmetric_terms.conductance
        own = laplacian(network, side.sinks, conductance=conductance).to_petsc()
        outflows = [own.matMult(self.trace)]
        energies = [self.trace.transposeMatMult(outflows[0])]
        for link in links:
            jump = combined(self.trace, (-1.0, link.mean))
            outflows.append(_weighted_rows(jump, link.conductance))
            energies.append(jump.transposeMatMult(outflows[-1]))
        self.continuum_stiffness = _total(energies)
        self.stiffness = self.layout.stiffness()
        self.upper = self.prolongation.transposeMatMult(_total(outflows))
        self.lower = transposed(self.upper)
        if (skew := side.closed.skew_matrix()) is not None:
            self._add_skew(skew)

    def _add_skew(self, skew: PETSc.Mat) -> None:
        def added(old: PETSc.Mat, test: PETSc.Mat, trial: PETSc.Mat) -> PETSc.Mat:
            return combined(test.transposeMatMult(skew.matMult(trial)), (1.0, old))

        self.stiffness = added(self.stiffness, self.prolongation, self.prolongation)
        self.upper = added(self.upper, self.prolongation, self.trace)
        self.lower = added(self.lower, self.trace, self.prolongation)
        self.continuum_stiffness = added(self.continuum_stiffness, self.trace, self.trace)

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

    def prolong(self, x: Floats, p: Floats) -> Floats:
        """Rᵀ x + G p."""
        return product(self.prolongation, x) + product(self.trace, p)


def _weighted_rows(matrix: PETSc.Mat, weights: Floats | Mask) -> PETSc.Mat:
    """The rows times weights, with no entries, not even zeros, where a weight is zero."""
    rows = sparse.diags_array(1.0 * weights).tocsr() @ local_rows(matrix)
    rows.eliminate_zeros()
    return create_matrix(matrix.comm.tompi4py(), rows, matrix.local_size[1])


def _total(matrices: list[PETSc.Mat]) -> PETSc.Mat:
    return combined(matrices[0], *((1.0, matrix) for matrix in matrices[1:]))
