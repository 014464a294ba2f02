"""The equations of a problem on all its values, before any space is chosen."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_any, reject_anywhere
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.blocks import DOUBLE, GraphBlock
from dolfinx_netms.equations.floating import AnchoredGraph, FloatingClusters, anchored_graph
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.term import FrozenTerm, NonlinearTerm, Term, Tie
from dolfinx_netms.equations.unknowns import Unknowns


class Equations:
    """dS(y)/dt + F(y) = f, as a sum of terms, with y fixed at some rows.

    They never change. Making them, and all methods, are collective.

    Args:
        unknowns: What y holds. The first is on a network, and is the one of rates and averages.
        terms: The terms.
        fixed: This rank's rows whose values are given.
        steady: Whether the problem is steady.

    Attributes:
        stiffness: The linear part of F.
        mass: That of S.
        nonlinear: The terms that have another part.
        typical: An operator like the Jacobian of F.
        graph: The network with conductances that count any flow too, and so show what is joined.
        floating: The clusters whose level nothing fixes.
        held: The rows whose values a condition or a tie sets, and which take any flow.
        fed: Those of them whose balance is made up from outside.
        free: The rows that are unknowns of the fine model.
    """

    def __init__(
        self, unknowns: Unknowns, terms: Sequence[Term], fixed: Mask, *, steady: bool
    ) -> None:
        self.unknowns = unknowns
        self.terms = terms
        self.fixed = fixed
        self.steady = steady
        self.size = unknowns.size
        self.first = next(iter(unknowns))
        network = self.first.network or self.first.host
        assert network is not None
        self.network = network
        self.nonlinear = [term for term in terms if isinstance(term, NonlinearTerm)]
        self.stiffness = Operator.of(unknowns, (b for t in terms for b in t.stiffness), "stiffness")
        self.mass = Operator.of(unknowns, (b for t in terms for b in t.mass), "mass")
        stand_ins = (block for term in self.nonlinear for block in term.typical)
        self.typical = self.stiffness + Operator.of(unknowns, stand_ins)

        self.ties = [tie for term in terms for tie in term.ties]
        self.held, self.fed, followers = _held_rows(unknowns, fixed, self.ties)
        self.graphs: list[AnchoredGraph] = [
            anchored_graph(unknown, self.typical, self.mass, self.held)
            for unknown in unknowns
            if unknown.network is not None
        ] or [AnchoredGraph(network, np.ones(len(network.x), dtype=bool), network.capacity)]
        self.graph = self.graphs[0].network
        self.floating = FloatingClusters(self.graphs, self.size, steady=steady)
        self.free = ~(fixed | followers | self.floating.pinned)

    @property
    def is_linear(self) -> bool:
        """Whether they are all blocks."""
        return not self.nonlinear

    @property
    def precision(self) -> float:
        """The round-off of the least precise nonlinear term."""
        return max((term.precision for term in self.nonlinear), default=DOUBLE)

    @property
    def nbytes(self) -> int:
        """About the memory that they hold on this rank, beside the network's."""
        blocks = [block for _, block in self.stiffness + self.mass if block.on_graph is None]
        return 16 * self.size + sum(24 * part.rows.nnz for b in blocks for part in b.off_graph())

    def residual(self, y: Floats) -> Floats:
        """F(y)."""
        residual = self.stiffness @ y
        self.add_nonlinear(residual, y, 0.0)
        return residual

    def storage(self, y: Floats) -> Floats:
        """S(y)."""
        storage = self.mass @ y
        for term in self.nonlinear:
            self.unknowns.add(storage, term.storage(self.unknowns.split(y)))
        return storage

    def add_nonlinear(self, total: Floats, y: Floats, shift: float, *, unfed: bool = False) -> None:
        """Add the nonlinear part of F + shift × S; if ``unfed``, without what demands feed."""
        for term in self.nonlinear:
            values = self.unknowns.split(y)
            self.unknowns.add(total, term.balanced_by(values) if unfed else term.residual(values))
            if shift:
                self.unknowns.add(total, term.storage(values), shift)

    @property
    def stores_linearly(self) -> bool:
        """Whether S is all blocks."""
        return not any(term.stores for term in self.nonlinear)

    def slopes(self, y: Floats, shift: float) -> Operator:
        """The derivative of the nonlinear part of F + shift × S."""
        values = self.unknowns.split(y)
        blocks = (block for term in self.nonlinear for block in term.jacobian(values, shift))
        return Operator.of(self.unknowns, blocks)

    def transport(self, y: Floats | None = None) -> GraphBlock:
        """A block whose edges carry what the network's do at some values, or else typically."""
        if y is None:
            return replace(self.typical.on_graph(self.first), diagonal=None)
        values = self.unknowns.split(y)
        secants = [block for term in self.nonlinear if (block := term.secant(values))]
        edges = self.stiffness + Operator.of(self.unknowns, secants)
        return replace(edges.on_graph(self.first), diagonal=None, is_transposed=False)

    def nodal_weights(self, shift: float) -> Floats:
        """About the diagonal of the Jacobian at the network's free nodes, and zero at others."""
        diagonal = (self.typical + shift * self.mass).on_graph(self.first).diagonal
        weights = self.graph.degree + (0.0 if diagonal is None else diagonal)
        return weights * (self.free & ~self.held)[: len(weights)]

    @cached_property
    def quantities(self) -> list[tuple[Indices | slice, Indices | slice]]:
        """For each quantity with a unit of its own: its rows, and those that are joined up."""
        quantities: list[tuple[Indices | slice, Indices | slice]] = []
        graphs = iter(self.graphs)
        for unknown in self.unknowns:
            rows = self.unknowns.rows(unknown)
            if unknown.components is not None:
                quantities += [
                    (rows.start + part, rows.start + part) for part in unknown.components
                ]
            elif unknown.network and (graph := next(graphs).network).num_clusters > 1:
                quantities.append((rows, rows.start + np.flatnonzero(graph.cluster == 0)))
            else:
                quantities.append((rows, rows))
        return quantities

    def regulariser(self, shift: float) -> Operator:
        """What keeps a step's matrix regular, however long the step is."""
        diagonal = self.floating.regulariser(shift)
        shares = {} if diagonal is None else self.unknowns.split(diagonal)
        blocks = (GraphBlock(each, diagonal=own) for each, own in shares.items() if each.network)
        return Operator.of(self.unknowns, blocks)

    @cached_property
    def is_one_graph(self) -> bool:
        """Whether the linear terms lie on the edges and nodes of one network, with no ties."""
        return not self.ties and len(self.unknowns) == 1 and self.typical.is_on_graph

    def response(self, lift: Pattern) -> Pattern:
        """The stiffness times a lift, at least at the rows that are not fixed."""
        if not self.is_one_graph:
            return Pattern.of(self.stiffness @ lift.dense(self.size))
        rows, matrix = self._next_to_fixed
        return Pattern(rows, matrix @ self.network.with_ghosts(lift.dense(self.size)))

    @cached_property
    def _next_to_fixed(self) -> tuple[Indices, sparse.csr_array]:
        """The free nodes with a fixed neighbour, and their rows but for the other edges."""
        ends = self.network.with_ghosts(self.fixed).take(self.network.touching_edges)
        crossing = np.flatnonzero(ends[:, 0] != ends[:, 1])
        matrix = self.stiffness.on_graph(self.first).edge_matrix(crossing)
        rows = np.flatnonzero((np.diff(matrix.indptr)[: self.size] > 0) & ~self.fixed)
        return rows, matrix[rows]

    def with_nonlinear(self, others: Sequence[NonlinearTerm]) -> "Equations":
        """The same with other forms of the nonlinear terms. They share all that is linear."""
        if list(others) == self.nonlinear:
            return self
        successors: dict[Term, Term] = dict(zip(self.nonlinear, others, strict=True))
        _ = self.quantities
        equations = copy(self)
        vars(equations).pop("_adjoint", None)
        equations.terms = [successors.get(term, term) for term in self.terms]
        equations.nonlinear = list(others)
        return equations

    def with_terms(self, terms: Sequence[Term], fixed: Mask) -> "Equations | None":
        """The same with other laws, if nothing else differs. That takes no pass over edges."""
        same = len(terms) == len(self.terms) and np.array_equal(fixed, self.fixed)
        for new, old in zip(terms, self.terms, strict=False):
            same = same and new.is_like(old)
        if global_any(self.unknowns.comm, not same):
            return None
        return self.with_nonlinear([term for term in terms if isinstance(term, NonlinearTerm)])

    def frozen(
        self, y: Floats, before: Floats | None, dt: float, *, in_full: bool = True
    ) -> "Equations":
        """The same at the end of a step. F then includes what nonlinear terms store over it.

        Only ``in_full`` does a steady state keep its Jacobian too.
        """
        values = self.unknowns.split(y)
        earlier = None if before is None else self.unknowns.split(before)
        return self.with_nonlinear(
            [FrozenTerm(t, values, earlier, dt, in_full) for t in self.nonlinear]
        )

    def adjoint(self, y: Floats) -> "Equations":
        """The linear equations of the transposed Jacobian at a steady state."""
        if self.is_linear and self.stiffness.is_symmetric:
            return self
        if "_adjoint" not in vars(self):
            adjoint = copy(self)
            vars(adjoint).pop("_next_to_fixed", None)
            adjoint.nonlinear = []
            adjoint.stiffness = (self.stiffness + self.slopes(y, 0.0)).transposed()
            self._adjoint = adjoint
        return self._adjoint

    def shown(self, y: Floats) -> Floats:
        """A copy of some values, but with those that the user's own objects hold."""
        y = y.copy()
        for term in self.nonlinear:
            for unknown, values in term.shown().items():
                y[self.unknowns.rows(unknown)] = values
        return y

    @contextmanager
    def keeping_shown(self) -> Iterator[None]:
        """Give the user's own objects their values back after the block."""
        shown = self.shown(np.zeros(self.size))
        try:
            yield
        finally:
            self.show(shown)

    def show(self, y: Floats) -> None:
        """Let the user's own objects hold some values."""
        for term in self.nonlinear:
            term.show(self.unknowns.split(y))


def _held_rows(unknowns: Unknowns, fixed: Mask, ties: Sequence[Tie]) -> tuple[Mask, Mask, Mask]:
    """The rows that are held, those that are fed, and those that follow others."""
    if not ties:
        return fixed, fixed, fixed
    fed = fixed.copy()
    followers = np.zeros(len(fixed), dtype=bool)
    holders = np.where(fixed, 0, -1)
    names = ["a Dirichlet condition", *(tie.name for tie in ties)]
    for number, tie in enumerate(ties, start=1):
        rows = unknowns.rows(tie.trace.test)
        _require_unheld(tie, holders[rows], names)
        holders[rows][tie.nodes] = number
        followers[rows] |= tie.followers
        fed[rows] |= tie.nodes & (tie.trace.trial is tie.trace.test)
    return holders >= 0, fed, followers


def _require_unheld(tie: Tie, holders: Indices, names: Sequence[str]) -> None:
    network = tie.trace.test.network
    assert network is not None

    def describe(node: int) -> str:
        other = "a second one" if names[holders[node]] == tie.name else names[holders[node]]
        return (
            f"node {network.node_ids[node]} has its value set twice: by {tie.name} and by {other}"
        )

    reject_anywhere(network.comm, tie.nodes & (holders >= 0), network.node_ids, "nodes", describe)
