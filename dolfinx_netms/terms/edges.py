"""Diffusion and a flow along the edges together, by exponential fitting.

With conductance w, flow q and B(s) = s / (eˢ − 1), an edge carries w [B(−q/w) u_i − B(q/w) u_j].
That is exact for steady transport along the edge (Scharfetter and Gummel's flux). It equals
w B(|q|/w) (u_i − u_j) plus q times the upstream value, which is how it is computed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.equations.blocks import Block, GraphBlock, net_inflow
from dolfinx_netms.equations.term import NonlinearTerm, Term
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.network.sharing import on_touching_edges
from dolfinx_netms.terms.laws import Law, NonlinearConductance

#: Beyond this Péclet number B underflows.
_ALL_UPWIND = 700.0


def _peclet(conductance: Floats, flow: Floats) -> Floats:
    capped = np.abs(flow) >= _ALL_UPWIND * conductance
    return np.where(capped, _ALL_UPWIND, np.abs(flow) / np.where(capped, 1.0, conductance))


def _bernoulli(s: Floats) -> Floats:
    return np.where(s > 0, s, 1.0) / np.where(s > 0, np.expm1(s), 1.0) * (s < _ALL_UPWIND)


def fitted_conductance(conductance: Floats, flow: Floats) -> Floats:
    """w B(|q|/w): what is left of a conductance beside upwinding."""
    return conductance * _bernoulli(_peclet(conductance, flow))


def fitted_slope(conductance: Floats, flow: Floats) -> Floats:
    """Its derivative by w, which is B(s) B(−s)."""
    peclet = _peclet(conductance, flow)
    return np.where(flow == 0, 1.0, _bernoulli(peclet) * (_bernoulli(peclet) + peclet))


def edge_term(
    unknown: Unknown,
    flow: Floats | None,
    law: NonlinearConductance | None,
    crossing: Floats | None = None,
) -> Term:
    """What a network's edges carry. Collective.

    Args:
        unknown: The values at its nodes.
        flow: The rate along each of this rank's edges, from its first node to its second.
        law: A factor on the conductances.
        crossing: The fluid that each node passes to a continuum, whose solute a coupling carries.
    """
    edges = Edges(unknown, flow, crossing)
    return edges if law is None else EdgeLaw(unknown, edges, law)


class ExitBlock(GraphBlock):
    """The fluid that leaves the model at each node, and takes its solute along."""


class Edges(Term):
    """The network's conductances and a flow. Making the term is collective."""

    def __init__(self, unknown: Unknown, flow: Floats | None, crossing: Floats | None) -> None:
        assert unknown.network is not None
        self._unknown = unknown
        self._network = network = unknown.network
        self._drift = None
        left_over = None if crossing is None else -crossing
        if flow is not None:
            edges = network.touching_edges
            drift = on_touching_edges(network.comm, network.index_map, edges, flow)
            self._drift = np.where(edges[:, 0] == edges[:, 1], 0.0, drift)
            arriving = net_inflow(edges, self._drift, unknown.size)
            left_over = arriving if crossing is None else arriving - crossing
        self.exits = [] if left_over is None else [ExitBlock(unknown, diagonal=left_over.clip(0.0))]
        self.stiffness = [self.block(network.touching_conductance), *self.exits]

    def block(self, conductance: Floats) -> GraphBlock:
        """The block of some conductances on the touching edges."""
        if self._drift is None:
            return GraphBlock(self._unknown, conductance)
        return GraphBlock(self._unknown, fitted_conductance(conductance, self._drift), self._drift)

    def ends(self, values: Values) -> Floats:
        """The values at the first ends of this rank's edges, and at the second."""
        return self._network.with_ghosts(values[self._unknown]).take(self._network.edges).T

    def flux_by_conductance(self, values: Values, conductance: Floats | None = None) -> Floats:
        first, second = self.ends(values)
        if self._drift is None:
            return first - second
        conductance = self._network.conductance if conductance is None else conductance
        return fitted_slope(conductance, self._drift[: len(first)]) * (first - second)


class EdgeLaw(NonlinearTerm):
    """The same, with each conductance times the user's function of the values at its ends."""

    carries = True

    def __init__(self, unknown: Unknown, edges: Edges, law: NonlinearConductance) -> None:
        assert unknown.network is not None
        self._unknown = unknown
        self._network = unknown.network
        self._factor = Law(unknown.comm, "the conductance's factor", law.factor, law.derivative)
        self._edges = edges
        self.stiffness = self._edges.exits
        self.typical = self._edges.stiffness[:1]

    def _times_base(self, factor: Floats) -> Floats:
        base = self._network.conductance
        return base * np.where(base > 0, factor, 0.0)

    def _on_touching(self, own: Floats) -> Floats:
        network = self._network
        return on_touching_edges(network.comm, network.index_map, network.touching_edges, own)

    def _block(self, conductance: Floats) -> GraphBlock:
        block = self._edges.block(self._on_touching(conductance))
        # A trial value may make a conductance negative, or NaN, and that must show.
        return block if block.drift is not None else replace(block, drift=self._no_drift)

    @cached_property
    def _no_drift(self) -> Floats:
        return np.zeros(len(self._network.touching_edges))

    def secant(self, values: Values) -> GraphBlock:
        return self._block(self._times_base(self._factor(*self._edges.ends(values))))

    def residual(self, values: Values) -> Values:
        return self.secant(values).times(values)

    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        ends = self._edges.ends(values)
        conductance = self._times_base(self._factor(*ends))
        by_conductance = self._edges.flux_by_conductance(values, conductance)
        by_first, by_second = (
            self._on_touching(by_conductance * self._times_base(slope))
            for slope in self._factor.slopes(*ends)
        )
        change = GraphBlock(self._unknown, np.minimum(by_first, -by_second), by_first + by_second)
        return [self._block(conductance), change]

    def flux_by_conductance(self, values: Values) -> Floats:
        factor = self._factor(*self._edges.ends(values))
        return factor * self._edges.flux_by_conductance(values, self._times_base(factor))
