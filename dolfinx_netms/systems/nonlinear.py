"""Equations that are not linear: dS(y)/dt + A(y) = f, with their exact Jacobian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.numbering import Numbering
from dolfinx_netms.base.parallel import reject_anywhere
from dolfinx_netms.base.petsc import combined, local_rows, product, scaled
from dolfinx_netms.network.graph import Network
from dolfinx_netms.operators.advection import fitted_conductance, fitted_slope, transport_of
from dolfinx_netms.operators.laws import Law
from dolfinx_netms.operators.operator import Operator
from dolfinx_netms.spaces.layout import Layout
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.space import Space
from dolfinx_netms.systems.equations import Equations, NetworkEquations
from dolfinx_netms.systems.terms import NetworkTerms

#: This share of a node's conductance stands in for a nonlinear term whose size does not matter.
_TOKEN = 1e-8


class Transfer:
    """Rates from one thing to another that depend on the values of both. Collective.

    Edges are such pairs, and so is a node with the continuum around it.

    Args:
        first: The matrix that gives the values on the giving side.
        second: That of the taking side.
        rate: The rates, from the two.
        slopes: Their derivatives by each.
    """

    def __init__(
        self,
        first: PETSc.Mat,
        second: PETSc.Mat,
        rate: Callable[[Floats, Floats], Floats],
        slopes: Callable[[Floats, Floats], Sequence[Floats]],
    ) -> None:
        self._sides = (first, second)
        self._jump = combined(first, (-1.0, second))
        self._rate = rate
        self._slopes = slopes

    def values(self, y: Floats) -> list[Floats]:
        """The values on both sides."""
        return [product(side, y) for side in self._sides]

    def rates(self, y: Floats) -> Floats:
        """What each pair passes."""
        return self._rate(*self.values(y))

    def residual(self, y: Floats) -> Floats:
        """What each row loses by that."""
        return product(self._jump, self.rates(y), transpose=True)

    def jacobian(self, y: Floats) -> PETSc.Mat:
        """The derivative of the residual."""
        pairs = zip(self._sides, self._slopes(*self.values(y)), strict=True)
        first, second = (scaled(side, slope, None) for side, slope in pairs)
        return self._jump.transposeMatMult(combined(first, (1.0, second)))


class _EdgeLaw:
    """What this rank's edges carry."""

    def __init__(self, terms: NetworkTerms) -> None:
        self._base = terms.network.conductance
        self._flow = np.zeros(len(self._base)) if terms.flow is None else terms.flow
        self._has_flow = terms.flow is not None
        given = terms.conductance
        name = "the conductance's factor"
        self._factor = given and Law(terms.network.comm, name, given.factor, given.derivative)

    def _times_base(self, factor: Floats) -> Floats:
        return self._base * np.where(self._base > 0, factor, 0.0)

    def conductance(self, first: Floats, second: Floats) -> Floats:
        return self._times_base(self._factor(first, second)) if self._factor else self._base

    def _fitted(self, conductance: Floats) -> Floats:
        return fitted_conductance(conductance, self._flow) if self._has_flow else conductance

    def rate(self, first: Floats, second: Floats) -> Floats:
        carried = self._flow * np.where(self._flow > 0, first, second)
        return self._fitted(self.conductance(first, second)) * (first - second) + carried

    def slopes(self, first: Floats, second: Floats) -> list[Floats]:
        conductance = self.conductance(first, second)
        fitted = self._fitted(conductance)
        slopes = [fitted + np.maximum(self._flow, 0), np.minimum(self._flow, 0) - fitted]
        if self._factor:
            by_conductance = fitted_slope(conductance, self._flow) * (first - second)
            for slope, by_end in zip(slopes, self._factor.slopes(first, second), strict=True):
                slope += by_conductance * self._times_base(by_end)
        return slopes


class _WithoutMatrices(Equations):
    has_diagonal_mass = False
    nbytes = 0

    def project(self, space: MultiscaleSpace | Network, earlier: Space | None = None) -> Space:
        raise InputError(
            "a nonlinear problem, or one with a demand, has no fixed matrices: use solve, and let "
            "it be nonlinear from its first step"
        )


class NonlinearEquations(_WithoutMatrices):
    """A network's equations with nonlinear terms or demands. Making them is collective.

    They call the user's functions, so they hold only during a solve.

    Args:
        terms: The network's terms.
        steady: Whether the problem is steady.
        other_sizes: This rank's rows of each block of whatever the network is coupled to.
        tied: The nodes that exchange with that.
        matched: For each coupling, the nodes that take their values from it.

    Attributes:
        fields: For each row, the number of the unknown function that it belongs to.
        trace: The matrix that gives the matched nodes their values, if there are any.
    """

    def __init__(
        self,
        terms: NetworkTerms,
        *,
        steady: bool,
        other_sizes: Sequence[int] = (),
        tied: Mask | bool = False,
        matched: Sequence[Mask] = (),
    ) -> None:
        self.terms = terms
        self.network = network = terms.network
        self.nodes = len(network.x)
        self.numbering = Numbering(network.comm, [self.nodes, *other_sizes])
        self.fixed = np.pad(terms.fixed, (0, sum(other_sizes)))
        self.fields = np.zeros(self.size, dtype=np.int64)
        self.trace: PETSc.Mat | None = None
        self.transport = transport_of(network, terms.flow)
        self._sinks = np.zeros(self.nodes)
        for coefficients in (terms.reaction, self.transport.exits):
            self._sinks += 0.0 if coefficients is None else coefficients
        given = terms.uptake
        self._uptake = given and Law(network.comm, "the reaction", given.rate, given.derivative)

        self.held_nodes = _held_once(network, [terms.fixed, *terms.demanding, *matched])
        token = _TOKEN * np.where(network.degree > 0, network.degree, 1.0) * (tied | bool(given))
        losses = token if terms.reaction is None else token + terms.reaction
        self._linear = NetworkEquations(self.transport, losses, self.held_nodes, steady=steady)
        self.floating = self._linear.floating
        self.graph = self._linear.graph

        self._edge_law = law = _EdgeLaw(terms)
        numbers = network.index_map.local_to_global(network.edges.T.astype(np.int32).ravel())
        ends = np.split(self.numbering.numbers(0, numbers), 2)
        first, second = (self.numbering.matrix(self.numbering.picking(end)) for end in ends)
        self._transfers = [Transfer(first, second, law.rate, law.slopes)]
        self._subspace: tuple[object, Subspace] | None = None

    def start(self) -> Floats:
        """Where a steady solve begins, unless it is given a guess."""
        return np.zeros(self.size)

    def show(self, y: Floats) -> None:
        """Let the user's own objects hold some values."""

    def residual(self, y: Floats) -> Floats:
        u = y[: self.nodes]
        residual = np.sum([transfer.residual(y) for transfer in self._transfers], axis=0)
        residual[: self.nodes] += self._sinks * u + (self._uptake(u) if self._uptake else 0.0)
        return residual

    def storage(self, y: Floats) -> Floats:
        return np.pad(self.network.capacity * y[: self.nodes], (0, self.size - self.nodes))

    def jacobian(self, y: Floats, shift: float) -> PETSc.Mat:
        """The derivative of A(y) + shift × S(y)."""
        diagonal = self._sinks + shift * self.network.capacity
        if self._uptake:
            diagonal = diagonal + self._uptake.slopes(y[: self.nodes])[0]
        at_nodes = self.numbering.picking(self.numbering.own(0))
        at_nodes.data[:] = diagonal
        own = self.numbering.matrix(sparse.vstack([at_nodes, *self._other_rows(y, shift)]))
        return combined(own, *((1.0, transfer.jacobian(y)) for transfer in self._transfers))

    def _other_rows(self, y: Floats, shift: float) -> list[sparse.csr_array]:
        return []

    def _passed(self, y: Floats, surplus: Floats) -> Floats:
        return np.zeros((0, self.nodes))

    def nodal_weights(self, shift: float) -> Floats:
        return self._linear.nodal_weights(shift)

    def subspace(self, space: MultiscaleSpace | Network) -> "Subspace":
        """The unknowns on a space. The last is kept."""
        if self._subspace is None or self._subspace[0] is not space:
            nodal = Layout(self._linear.project_symmetric_terms(space)).prolongation()
            self._subspace = (space, _subspace(self, nodal))
        return self._subspace[1]

    def snapshot(self, y: Floats, losses: Floats, source: Floats) -> "Snapshot":
        """All that is to be known of a state later, given what its rows lose and store."""
        transport = self.transport
        if self.terms.conductance:
            conductance = self._edge_law.conductance(*self._transfers[0].values(y))
            transport = transport_of(self.network.with_conductance(conductance), self.terms.flow)
        return Snapshot(self, transport, losses, self._passed(y, source - losses))


def _held_once(network: Network, conditions: Sequence[Mask]) -> Mask:
    claims = np.sum(conditions, axis=0)
    ids = network.node_ids
    reject_anywhere(
        network.comm,
        claims > 1,
        ids,
        "nodes",
        lambda i: (
            f"node {ids[i]} has its value set twice: it can have only one Dirichlet condition, "
            "demand or interface without resistance"
        ),
    )
    return claims > 0


class Snapshot(_WithoutMatrices):
    """Nonlinear equations at one state, free of the user's functions.

    Its residual is that of the state, with the storage over the step included.
    """

    def __init__(
        self, equations: Equations, transport: Operator, losses: Floats, passed: Floats
    ) -> None:
        self.network = equations.network
        self.graph = equations.graph
        self.fixed = equations.fixed
        self.held_nodes = equations.held_nodes
        self.floating = equations.floating
        self.transport = transport
        self._losses = losses
        self._passed = passed

    def residual(self, y: Floats) -> Floats:
        return self._losses

    def storage(self, y: Floats) -> Floats:
        return np.zeros(len(y))

    def transfers(self, y: Floats, supply: Floats) -> Floats:
        return self._passed


@dataclass(frozen=True)
class Subspace:
    """Values y = lift + P z.

    Attributes:
        prolongation: P. The columns of fixed rows are empty.
        demands: Where each demand's common value is among this rank's unknowns; all are on rank 0.
    """

    prolongation: PETSc.Mat
    demands: slice


def _subspace(equations: NonlinearEquations, nodal: PETSc.Mat) -> Subspace:
    comm = equations.network.comm
    demanding = equations.terms.demanding
    sizes = [
        nodal.local_size[1],
        0 if comm.rank else len(demanding),
        equations.size - equations.nodes,
    ]
    unknowns = Numbering(comm, sizes)
    at_nodes = unknowns.widened(0, local_rows(nodal))
    if demanding:
        at_nodes = at_nodes + unknowns.widened(1, sparse.csr_array(np.transpose(demanding) * 1.0))
    others = unknowns.picking(unknowns.own(2))
    others.data[:] = ~equations.fixed[equations.nodes :]
    prolongation = unknowns.matrix(sparse.vstack([at_nodes, others]))
    if equations.trace is not None:
        prolongation = combined(prolongation, (1.0, equations.trace.matMult(prolongation)))
    return Subspace(prolongation, slice(sizes[0], sizes[0] + sizes[1]))
