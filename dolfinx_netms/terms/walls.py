"""What passes from a network's nodes to another unknown, through walls or an interface."""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import product
from dolfinx_netms.equations.blocks import (
    Block,
    ExchangeBlock,
    GraphBlock,
    SparseBlock,
    passed_on,
    weighted,
)
from dolfinx_netms.equations.term import NonlinearTerm, Term, Tie
from dolfinx_netms.equations.unknowns import Values
from dolfinx_netms.terms.laws import Law
from dolfinx_netms.terms.nodes import token_slope

#: Slopes by u and by p that cancel to this share do so exactly, but for their differencing.
_CANCELLED = 1e-9


class Wall(Term):
    """Each node passes β (u − Π p)."""

    is_coupling = True

    def __init__(self, trace: SparseBlock, conductance: Floats) -> None:
        self._block = ExchangeBlock(trace, conductance)
        self.stiffness = [self._block]

    def transfer(self, values: Values, surplus: Values) -> Floats:
        return self._block.rates(values)


class Contact(Term):
    """Some nodes have u = Π p, and pass whatever their balance leaves over."""

    is_coupling = True

    def __init__(self, trace: SparseBlock, nodes: Mask) -> None:
        self.ties = [Tie("an interface", nodes, nodes, trace)]

    def transfer(self, values: Values, surplus: Values) -> Floats:
        (tie,) = self.ties
        return np.where(tie.nodes, surplus[tie.trace.test], 0.0)


class WallLaw(NonlinearTerm):
    """Some nodes pass the user's function of u and Π p. Making the term is collective."""

    is_coupling = True

    def __init__(self, trace: SparseBlock, nodes: Mask, law: Law) -> None:
        self._trace = trace
        self._nodes = nodes
        self._law = law
        # A reduced space must know where the exchange is strong, before any value is known.
        zeros = np.zeros(len(nodes))
        by_u, by_p = law.slopes(zeros, zeros)
        strength = np.nan_to_num(np.minimum(by_u, -by_p), posinf=0.0)
        self.typical = [ExchangeBlock(trace, np.maximum(strength, token_slope(trace.test)) * nodes)]

    def _sides(self, values: Values) -> tuple[Floats, Floats]:
        return values[self._trace.test], product(self._trace.matrix, values[self._trace.trial])

    def transfer(self, values: Values, surplus: Values) -> Floats:
        return np.where(self._nodes, self._law(*self._sides(values)), 0.0)

    def residual(self, values: Values) -> Values:
        return passed_on(self._trace, self.transfer(values, {}))

    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        trace = self._trace
        by_u, by_p = (np.where(self._nodes, s, 0.0) for s in self._law.slopes(*self._sides(values)))
        excess = np.where(np.abs(by_u + by_p) <= _CANCELLED * np.abs(by_p), 0.0, by_u + by_p)
        if not global_any(trace.test.comm, excess):
            return [ExchangeBlock(trace, -by_p)]
        taken = weighted(trace, -excess).transposed()
        return [ExchangeBlock(trace, -by_p), GraphBlock(trace.test, diagonal=excess), taken]
