"""What passes from a network's nodes to another unknown, through walls or an interface."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import local_rows, product
from dolfinx_netms.equations.blocks import (
    Block,
    ExchangeBlock,
    GraphBlock,
    SparseBlock,
    passed_on,
    weighted,
)
from dolfinx_netms.equations.items import Tap
from dolfinx_netms.equations.term import SummedTerm, Term, Tie
from dolfinx_netms.equations.unknowns import Values
from dolfinx_netms.terms.laws import Law
from dolfinx_netms.terms.nodes import NodeRates, node_tap, token_slope

#: Slopes by u and by p that cancel to this share do so exactly, but for their differencing.
_CANCELLED = 1e-9


def gram(block: SparseBlock, weights: Floats) -> SparseBlock:
    """Bᵀ diag(weights) B. Collective."""
    rows = local_rows(block.matrix.transposeMatMult(weighted(block, weights).matrix))
    return SparseBlock(block.trial, block.trial, rows)


@dataclass(frozen=True, eq=False)
class Passage:
    """Fluid between nodes and a continuum, which carries the value of the side that it leaves.

    Attributes:
        forth: Nodes by dofs: where the fluid that leaves each node goes, times its rate.
        back: Likewise, where the fluid that enters it comes from.
        drained: What that takes from the continuum.
    """

    forth: SparseBlock
    back: SparseBlock
    drained: SparseBlock

    @cached_property
    def _leaving(self) -> Floats:
        return product(self.forth.matrix, self.forth.trial.constant)

    def blocks(self) -> list[Block]:
        """What both sides lose. Collective."""
        nodes, continuum = self.forth.test, self.forth.trial
        return [
            GraphBlock(nodes, diagonal=self._leaving),
            SparseBlock(nodes, continuum, -self.forth.rows).transposed(),
            SparseBlock(nodes, continuum, -self.back.rows),
            self.drained,
        ]

    def rates(self, values: Values) -> Floats:
        """What each node passes. Collective."""
        returning = product(self.back.matrix, values[self.back.trial])
        return self._leaving * values[self.forth.test] - returning


def _blocks_of(passages: Sequence[Passage]) -> list[Block]:
    return [block for passage in passages for block in passage.blocks()]


def _carried(passages: Sequence[Passage], values: Values) -> Floats | float:
    return sum((passage.rates(values) for passage in passages), 0.0)


class Wall(Term):
    """Each node passes β (u − Π p − offset), and what any fluid carries.

    Attributes:
        load: What the offset adds to the right-hand side.
    """

    is_coupling = True

    def __init__(
        self,
        trace: SparseBlock,
        conductance: Floats,
        passages: Sequence[Passage] = (),
        offset: Floats | None = None,
    ) -> None:
        self._block = ExchangeBlock(trace, conductance)
        self._passages = passages
        self._held_back = 0.0 if offset is None else conductance * offset
        self.stiffness = [self._block, *_blocks_of(passages)]
        self.load = {} if offset is None else passed_on(trace, conductance * offset)

    def transfer(self, values: Values, surplus: Values) -> Floats:
        return self._block.rates(values) - self._held_back + _carried(self._passages, values)


class Contact(Term):
    """Some nodes have u = Π p, and pass what any fluid carries and their balance leaves over."""

    is_coupling = True

    def __init__(self, trace: SparseBlock, nodes: Mask, passages: Sequence[Passage] = ()) -> None:
        self.ties = [Tie("an interface", nodes, nodes, trace)]
        self._passages = passages
        self.stiffness = _blocks_of(passages)

    def transfer(self, values: Values, surplus: Values) -> Floats:
        (tie,) = self.ties
        return np.where(tie.nodes, surplus[tie.trace.test], 0.0) + _carried(self._passages, values)


class WallLaw(SummedTerm):
    """Some nodes pass the user's function of u and Π p, and what any fluid carries."""

    is_coupling = True

    def __init__(
        self, trace: SparseBlock, nodes: Mask, law: Law, passages: Sequence[Passage] = ()
    ) -> None:
        self._trace = trace
        self._nodes = nodes
        self._law = law
        assert trace.test.network is not None
        self.key = trace
        self.ids = trace.test.network.node_ids
        self.locality = "unknown" if law.data is None else "declared"
        self._passages = passages
        self.stiffness = _blocks_of(passages)
        # A reduced space must know where the exchange is strong, before any value is known.
        zeros = np.zeros(len(nodes))
        by_u, by_p = law.slopes(zeros, zeros)
        strength = np.nan_to_num(np.minimum(by_u, -by_p), posinf=0.0)
        self._strength = np.maximum(strength, token_slope(trace.test)) * nodes
        self.typical = [ExchangeBlock(trace, self._strength)]

    def _sides(self, values: Values) -> tuple[Floats, Floats]:
        return values[self._trace.test], product(self._trace.matrix, values[self._trace.trial])

    def _rates(self, values: Values) -> Floats:
        return np.where(self._nodes, self._law(*self._sides(values)), 0.0)

    def transfer(self, values: Values, surplus: Values) -> Floats:
        return self._rates(values) + _carried(self._passages, values)

    def residual(self, values: Values) -> Values:
        return passed_on(self._trace, self._rates(values))

    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        trace = self._trace
        by_u, by_p = (np.where(self._nodes, s, 0.0) for s in self._law.slopes(*self._sides(values)))
        excess = np.where(np.abs(by_u + by_p) <= _CANCELLED * np.abs(by_p), 0.0, by_u + by_p)
        if not global_any(trace.test.comm, excess):
            return [ExchangeBlock(trace, -by_p)]
        taken = weighted(trace, -excess).transposed()
        return [ExchangeBlock(trace, -by_p), GraphBlock(trace.test, diagonal=excess), taken]

    def is_like(self, other: Term) -> bool:
        if not isinstance(other, WallLaw) or other._trace is not self._trace:
            return False
        same_passages = list(other._passages) == list(self._passages)
        return same_passages and np.array_equal(other._strength, self._strength)

    def reads(self, items: Indices) -> Sequence[Tap]:
        trace = self._trace
        return [node_tap(trace.test, (1.0, items)), Tap(trace.trial, trace.rows[items])]

    def tests(self, items: Indices) -> Sequence[Sequence[Tap]]:
        node, wall = self.reads(items)
        return [[node, Tap(wall.unknown, -wall.rows)]]

    def gram(self, weights: Floats) -> Sequence[Block]:
        return [ExchangeBlock(self._trace, weights)]

    def law(self, items: Indices) -> NodeRates:
        return NodeRates(self._law.at(items), self._nodes[items])
