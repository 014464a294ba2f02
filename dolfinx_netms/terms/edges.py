"""Diffusion and a flow along the edges together, by exponential fitting.

With conductance w, flow q and B(s) = s / (eˢ − 1), an edge carries w [B(−q/w) u_i − B(q/w) u_j].
That is exact for steady transport along the edge (Scharfetter and Gummel's flux). It equals
w B(|q|/w) (u_i − u_j) plus q times the upstream value, which is how it is computed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.equations.blocks import Block, GraphBlock, net_inflow
from dolfinx_netms.equations.items import Tap
from dolfinx_netms.equations.term import SummedTerm, Term
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.network.sharing import on_touching_edges
from dolfinx_netms.terms.data import LawData
from dolfinx_netms.terms.laws import Law, NonlinearConductance
from dolfinx_netms.terms.nodes import node_tap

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


def edge_term(edges: "Edges", law: NonlinearConductance | None) -> Term:
    """What a network's edges carry, with any factor on their conductances. Collective."""
    return edges if law is None else EdgeLaw(edges, law)


class ExitBlock(GraphBlock):
    """The fluid that leaves the model at each node, and takes its solute along."""


class Edges(Term):
    """The network's conductances and a flow. Making the term is collective.

    Args:
        unknown: The values at its nodes.
        flow: The rate along each of this rank's edges, from its first node to its second.
        crossing: The fluid that each node passes to a continuum, whose solute a coupling carries.

    Attributes:
        drift: The flow on the touching edges, if there is one.
    """

    def __init__(
        self, unknown: Unknown, flow: Floats | None = None, crossing: Floats | None = None
    ) -> None:
        assert unknown.network is not None
        self.unknown = unknown
        self._network = network = unknown.network
        self.drift = None
        left_over = None if crossing is None else -crossing
        if flow is not None:
            edges = network.touching_edges
            drift = on_touching_edges(network.comm, network.index_map, edges, flow)
            self.drift = np.where(edges[:, 0] == edges[:, 1], 0.0, drift)
            arriving = net_inflow(edges, self.drift, unknown.size)
            left_over = arriving if crossing is None else arriving - crossing
        self.exits = [] if left_over is None else [ExitBlock(unknown, diagonal=left_over.clip(0.0))]
        self.stiffness = [self.block(network.touching_conductance), *self.exits]

    def block(self, conductance: Floats) -> GraphBlock:
        """The block of some conductances on the touching edges."""
        if self.drift is None:
            return GraphBlock(self.unknown, conductance)
        return GraphBlock(self.unknown, fitted_conductance(conductance, self.drift), self.drift)

    def ends(self, values: Values) -> Floats:
        """The values at the first ends of this rank's edges, and at the second."""
        return self._network.with_ghosts(values[self.unknown]).take(self._network.edges).T

    def flux_by_conductance(self, values: Values, conductance: Floats | None = None) -> Floats:
        first, second = self.ends(values)
        if self.drift is None:
            return first - second
        conductance = self._network.conductance if conductance is None else conductance
        return fitted_slope(conductance, self.drift[: len(first)]) * (first - second)


class EdgeLaw(SummedTerm):
    """The same, with each conductance times the user's function of the values at its ends."""

    carries = True
    key = "edges"

    def __init__(self, edges: Edges, law: NonlinearConductance) -> None:
        unknown = edges.unknown
        assert unknown.network is not None
        self._unknown = unknown
        self._network = unknown.network
        data = LawData(law.data, unknown.network, "the conductance's factor", on_edges=True)
        self._factor = Law.of(law.factor, law.derivative, data)
        self.ids = unknown.network.edge_ids
        self.locality = "unknown" if law.data is None else "declared"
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

    def is_like(self, other: Term) -> bool:
        return isinstance(other, EdgeLaw) and other._edges is self._edges

    def reads(self, items: Indices) -> Sequence[Tap]:
        return [node_tap(self._unknown, (1.0, ends)) for ends in self._network.edges[items].T]

    def tests(self, items: Indices) -> Sequence[Sequence[Tap]]:
        first, second = self._network.edges[items].T
        return [[node_tap(self._unknown, (1.0, first), (-1.0, second))]]

    def gram(self, weights: Floats) -> Sequence[Block]:
        return [GraphBlock(self._unknown, self._on_touching(weights))]

    def law(self, items: Indices) -> "EdgeFluxes":
        drift = self._edges.drift
        flow = np.zeros(len(items)) if drift is None else drift[items]
        return EdgeFluxes(self._factor.at(items), self._network.conductance[items], flow)


@dataclass(frozen=True)
class EdgeFluxes:
    """What some edges carry, given the values at their ends."""

    factor: Law
    conductance: Floats
    flow: Floats

    def _scaled(self, factor: Floats) -> Floats:
        return self.conductance * np.where(self.conductance > 0, factor, 0.0)

    def _fitted(self, conductance: Floats) -> Floats:
        return fitted_conductance(conductance, self.flow) if self.flow.any() else conductance

    def __call__(self, arguments: Floats) -> Floats:
        first, second = arguments
        diffused = self._fitted(self._scaled(self.factor(first, second))) * (first - second)
        return (diffused + self.flow * np.where(self.flow > 0, first, second))[None]

    def slopes(self, arguments: Floats) -> Floats:
        """The derivatives by both."""
        first, second = arguments
        conductance = self._scaled(self.factor(first, second))
        by_conductance = fitted_slope(conductance, self.flow) * (first - second)
        by_first, by_second = map(self._scaled, self.factor.slopes(first, second))
        fitted = self._fitted(conductance)
        forward = by_conductance * by_first + fitted + np.maximum(self.flow, 0.0)
        backward = by_conductance * by_second - fitted + np.minimum(self.flow, 0.0)
        return np.array([[forward, backward]])
