"""What each node stores and loses, as a function of its own value."""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.equations.blocks import Block, GraphBlock
from dolfinx_netms.equations.items import Tap
from dolfinx_netms.equations.term import SummedTerm, Term
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.terms.data import LawData
from dolfinx_netms.terms.laws import Law, NonlinearReaction

#: This share of a node's conductance stands in for a slope whose size is not known.
_TOKEN = 1e-8
_tokens = WeakKeyDictionary[Network, Floats]()


def storage_term(unknown: Unknown) -> Term:
    """C u, for the network's capacities."""
    assert unknown.network is not None
    return Term(mass=[GraphBlock(unknown, diagonal=unknown.network.capacity)])


def reaction_term(unknown: Unknown, reaction: Floats | NonlinearReaction | None) -> Term:
    """r u for some coefficients, the user's function of u, or nothing."""
    if isinstance(reaction, NonlinearReaction):
        return NodeLaw(unknown, reaction)
    return Term([] if reaction is None else [GraphBlock(unknown, diagonal=reaction)])


def token_slope(unknown: Unknown) -> Floats:
    """A slope at each node that ties it to a level, and is too small to matter otherwise."""
    network = unknown.network
    assert network is not None
    if network not in _tokens:
        degree = network.degree
        _tokens[network] = _TOKEN * np.where(degree > 0, degree, degree.max(initial=0.0) or 1.0)
    return _tokens[network]


def node_tap(unknown: Unknown, *picks: tuple[float, Indices]) -> Tap:
    """The tap of some weights, each with a node or a ghost for each item. Collective."""
    assert unknown.network is not None
    numbers = unknown.network.index_map.local_to_global
    return Tap.of(unknown, *((weight, numbers(each.astype(np.int32))) for weight, each in picks))


class NodeLaw(SummedTerm):
    """Each node loses the user's function of its value."""

    key = "nodes"

    def __init__(self, unknown: Unknown, reaction: NonlinearReaction) -> None:
        assert unknown.network is not None
        self._unknown = unknown
        data = LawData(reaction.data, unknown.network, "the reaction")
        self._law = Law.of(reaction.rate, reaction.derivative, data)
        self.typical = [GraphBlock(unknown, diagonal=token_slope(unknown))]
        self.ids = unknown.network.node_ids
        self.locality = "unknown" if reaction.data is None else "declared"

    def residual(self, values: Values) -> Values:
        return {self._unknown: self._law(values[self._unknown])}

    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        return [GraphBlock(self._unknown, diagonal=self._law.slopes(values[self._unknown])[0])]

    def is_like(self, other: Term) -> bool:
        return isinstance(other, NodeLaw) and other._unknown is self._unknown

    def reads(self, items: Indices) -> Sequence[Tap]:
        return [node_tap(self._unknown, (1.0, items))]

    def tests(self, items: Indices) -> Sequence[Sequence[Tap]]:
        return [self.reads(items)]

    def gram(self, weights: Floats) -> Sequence[Block]:
        return [GraphBlock(self._unknown, diagonal=weights)]

    def law(self, items: Indices) -> "NodeRates":
        return NodeRates(self._law.at(items))


@dataclass(frozen=True)
class NodeRates:
    """A law at some nodes, which applies to all of them or to those in a mask."""

    law: Law
    applies: Mask | None = None

    def __call__(self, arguments: Floats) -> Floats:
        return self._masked(self.law(*arguments)[None])

    def slopes(self, arguments: Floats) -> Floats:
        """Its derivatives."""
        return self._masked(np.array([self.law.slopes(*arguments)]))

    def _masked(self, values: Floats) -> Floats:
        return values if self.applies is None else np.where(self.applies, values, 0.0)
