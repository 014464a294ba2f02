"""What each node stores and loses, as a function of its own value."""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.equations.blocks import Block, GraphBlock
from dolfinx_netms.equations.term import NonlinearTerm, Term
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.terms.laws import Law, NonlinearReaction

#: This share of a node's conductance stands in for a slope whose size is not known.
_TOKEN = 1e-8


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
    assert unknown.network is not None
    degree = unknown.network.degree
    return _TOKEN * np.where(degree > 0, degree, degree.max(initial=0.0) or 1.0)


class NodeLaw(NonlinearTerm):
    """Each node loses the user's function of its value."""

    def __init__(self, unknown: Unknown, reaction: NonlinearReaction) -> None:
        self._unknown = unknown
        self._law = Law(unknown.comm, "the reaction", reaction.rate, reaction.derivative)
        self.typical = [GraphBlock(unknown, diagonal=token_slope(unknown))]

    def residual(self, values: Values) -> Values:
        return {self._unknown: self._law(values[self._unknown])}

    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        return [GraphBlock(self._unknown, diagonal=self._law.slopes(values[self._unknown])[0])]
