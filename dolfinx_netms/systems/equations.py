"""The equations of a problem on all its values, before any space is chosen."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.network.graph import Network
from dolfinx_netms.operators.advection import net_inflow
from dolfinx_netms.operators.operator import Jacobian, Operator
from dolfinx_netms.operators.reaction import Reaction
from dolfinx_netms.spaces.drifting import DriftingNodalSpace, DriftingSpace, nodal_matrix
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.nodal import NodalSpace
from dolfinx_netms.spaces.reduced import ReducedSpace
from dolfinx_netms.spaces.space import Space
from dolfinx_netms.systems.floating import FloatingClusters


class Equations(ABC):
    """M dy/dt + A y = f, with y fixed at some rows. They never change. All methods are collective.

    The rows of y are this rank's nodes, and then those of whatever the network is coupled to.

    Attributes:
        network: The network.
        graph: The same with conductances that count any flow too, and so show what is joined.
        transport: The part of A that carries things along edges. Rates are read from it.
        fixed: The rows whose values are given.
        held_nodes: The nodes whose values something else sets, and which take any flow.
        floating: The clusters whose level nothing fixes.
        has_diagonal_mass: Whether a fixed value that changes stores nothing in other rows.
    """

    network: Network
    graph: Network
    transport: Operator
    fixed: Mask
    held_nodes: Mask
    floating: FloatingClusters
    has_diagonal_mass: bool

    @property
    def size(self) -> int:
        """The rows on this rank."""
        return len(self.fixed)

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """About the memory that they hold on this rank, beside the network's."""

    @abstractmethod
    def residual(self, y: Floats) -> Floats:
        """A y, from differences, which keep the digits that an assembled matrix loses."""

    @abstractmethod
    def storage(self, y: Floats) -> Floats:
        """M y."""

    @abstractmethod
    def project(self, space: MultiscaleSpace | Network, earlier: Space | None = None) -> Space:
        """The operators on a space. What is unchanged may be taken from an earlier projection."""

    def nodal_weights(self, shift: float) -> Floats:
        """About the diagonal of A + shift × M at the free nodes, and zero at the others."""
        return (self.graph.degree + shift * self.network.capacity) * ~self.held_nodes

    def transfers(self, y: Floats, supply: Floats) -> Floats:
        """The rate from each node into the continuum, with a row for each coupling."""
        return np.zeros((0, len(self.network.x)))

    def response(self, lift: Pattern) -> Pattern:
        """A times a lift, at the rows that are not fixed."""
        return Pattern.of(self.residual(lift.dense(self.size)))

    def is_balanced(self, y: Floats, source: Floats, residual: Floats, share: float) -> bool | None:
        """Whether what enters a steady state leaves it, to a share of the turnover; if known."""
        return None


class NetworkEquations(Equations):
    """C du/dt + transport(u) + r u = f. Making them is collective.

    Args:
        transport: The operator of the edges.
        reaction: r at this rank's nodes, or None for no reaction.
        fixed: This rank's Dirichlet nodes.
        steady: Whether the problem is steady.
    """

    has_diagonal_mass = True

    def __init__(
        self, transport: Operator, reaction: Floats | None, fixed: Mask, *, steady: bool
    ) -> None:
        self.network = network = transport.network
        self.transport = transport
        self.reaction = reaction
        self.fixed = self.held_nodes = fixed
        self.steady = steady
        losses = [each for each in (reaction, transport.exits) if each is not None]
        self.losses: Floats | None = np.sum(losses, axis=0) if losses else None
        self.operator = transport
        self.anchors = fixed
        if self.losses is not None:
            self.operator = transport + Reaction(network, self.losses)
            self.anchors = fixed | (self.losses > 0)
        self._jacobian = self.symmetric_terms = self.operator.jacobian()
        self.graph = network
        if (drift := self._jacobian.drift) is not None:
            # Where the flows do not balance, no constant is a solution.
            self.anchors = self.anchors | (
                net_inflow(network.touching_edges, drift, len(fixed)) != 0
            )
            self.graph = network.with_conductance(
                network.conductance + np.abs(drift[: len(network.edges)])
            )
            # Upwinding is a central flux plus this much diffusion.
            upwinding = np.abs(drift) / 2 * (network.touching_conductance > 0)
            self.symmetric_terms = replace(self._jacobian, drift=None) + Jacobian(upwinding)
            self._skew_terms = Jacobian(-upwinding, drift)
        self.floating = FloatingClusters(self.graph, self.anchors, steady=steady)
        self.free = ~fixed & ~self.floating.pinned

    def matches(self, network: Network, reaction: Floats | None, fixed: Mask) -> bool:
        """Whether these inputs would give the same equations."""
        same = (
            network is self.network
            and np.array_equal(fixed, self.fixed)
            and np.array_equal(np.asarray(reaction), np.asarray(self.reaction))
        )
        return not global_any(network.comm, not same)

    @property
    def nbytes(self) -> int:
        return 16 * self.size

    def residual(self, y: Floats) -> Floats:
        return self.operator.residual(y)

    def storage(self, y: Floats) -> Floats:
        return self.network.capacity * y

    def project(self, space: MultiscaleSpace | Network, earlier: Space | None = None) -> Space:
        if self._jacobian.drift is not None and isinstance(space, Network):
            return DriftingNodalSpace(space, self._jacobian, self.free, self.floating.regulariser)
        symmetric = self.project_symmetric_terms(space)
        skew = self.skew_matrix()
        if skew is not None and isinstance(symmetric, ReducedSpace):
            return DriftingSpace(symmetric, skew)
        return symmetric

    def skew_matrix(self) -> PETSc.Mat | None:
        """What the operator has beside its symmetric terms, if anything."""
        return (
            None if self._jacobian.drift is None else nodal_matrix(self.network, self._skew_terms)
        )

    def project_symmetric_terms(
        self, space: MultiscaleSpace | Network
    ) -> NodalSpace | ReducedSpace:
        """The space with those terms alone."""
        given = (self.symmetric_terms, self.free, self.floating.regulariser)
        if isinstance(space, Network):
            return NodalSpace(space, *given)
        return ReducedSpace(space, *given)

    def nodal_weights(self, shift: float) -> Floats:
        diagonal = self.graph.degree + shift * self.network.capacity
        return (diagonal if self.reaction is None else diagonal + self.reaction) * self.free

    def response(self, lift: Pattern) -> Pattern:
        rows, matrix = self._next_to_fixed
        return Pattern(rows, matrix @ self.network.with_ghosts(lift.dense(self.size)))

    @cached_property
    def _next_to_fixed(self) -> tuple[Indices, sparse.csr_array]:
        """The free nodes with a fixed neighbour, and their rows of A but for the other edges."""
        ends = self.network.with_ghosts(self.fixed).take(self.network.touching_edges)
        edges = np.flatnonzero(ends[:, 0] != ends[:, 1])
        matrix = self._jacobian.edge_matrix(self.network, edges)
        rows = np.flatnonzero((np.diff(matrix.indptr)[: self.size] > 0) & ~self.fixed)
        return rows, matrix[rows]

    def is_balanced(self, y: Floats, source: Floats, residual: Floats, share: float) -> bool:
        fixed = self.fixed
        turnover = np.abs(residual[fixed] - source[fixed]).sum() + np.abs(source) @ self.free
        noise = 1e-16 * np.abs(self.graph.degree[fixed] * y[fixed]).sum()
        sums = [residual @ self.free, turnover, noise]
        net, turnover, noise = global_sum(self.network.comm, sums)
        return bool(abs(net) <= share * turnover + noise)
