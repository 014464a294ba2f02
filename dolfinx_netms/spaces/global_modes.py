"""The space of a few global vectors, for any equations. Its matrices are dense.

Values are y = (I + G) V C x. The vectors V are masked at the rows that are fixed or follow others,
C makes what is left of them orthonormal, and G holds the ties. Every rank has all unknowns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import product
from dolfinx_netms.equations.blocks import Block, GraphBlock
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.unknowns import Unknown, Unknowns
from dolfinx_netms.linalg.contract import Solver
from dolfinx_netms.linalg.dense import DenseSolver
from dolfinx_netms.spaces.memo import BlockMemo
from dolfinx_netms.spaces.space import Entries, Matrix, SampledSpace, SolverSettings
from dolfinx_netms.spaces.ties import Ties

#: A combination of unit vectors with a smaller squared norm than this is round-off.
_DEPENDENT = 1e-11
#: So many vectors at a time are multiplied by an operator.
_COLUMNS = 12


class Family(Protocol):
    """Some vectors that are zero outside a range of each rank's rows. Methods are collective."""

    @property
    def rows(self) -> slice:
        """That range."""

    @property
    def count(self) -> int:
        """Their number."""

    @property
    def gram(self) -> Floats:
        """Their inner products."""

    def combine(self, weights: Floats) -> Floats:
        """A sum of them on that range for each column of weights, in a new array."""

    def products(self, where: Indices | slice, values: Floats) -> Floats:
        """Their products with columns that are zero but at some places in the range."""

    def at(self, where: Indices) -> Floats:
        """Their entries at some of this rank's places, with a row for each."""

    def galerkin(self, block: GraphBlock, kept: Mask) -> Floats | None:
        """Vᵀ A V for the kept rows, if A is symmetric and that is quicker than by columns."""


@dataclass(frozen=True, eq=False)
class Vectors:
    """A family that is stored as it is.

    Attributes:
        comm: The communicator.
        rows: This rank's rows that it has.
        entries: One vector in each row.
    """

    comm: MPI.Comm
    rows: slice
    entries: Floats

    @property
    def count(self) -> int:
        return len(self.entries)

    @cached_property
    def gram(self) -> Floats:
        return global_sum(self.comm, self.entries @ self.entries.T)

    def combine(self, weights: Floats) -> Floats:
        return (weights.T @ self.entries).T

    def products(self, where: Indices | slice, values: Floats) -> Floats:
        return global_sum(self.comm, self.entries[:, where] @ values)

    def at(self, where: Indices) -> Floats:
        return self.entries[:, where].T

    def galerkin(self, block: GraphBlock, kept: Mask) -> None:
        return None


class GlobalSpace(SampledSpace):
    """Making one is collective.

    Args:
        equations: The equations.
        families: The vectors, on ranges of whole unknowns that do not overlap, and that cover all.
        witnesses: More vectors to test with. Their equations come last and are not solved, and
            their unknowns stay zero: a residual then shows what they see of it.

    Attributes:
        parts: The unknowns of each family, and last those of the rows that lead demands.
    """

    is_reduced = True
    is_dense = True
    own = slice(None)
    sampled_tol = 1e-5

    def __init__(
        self, equations: Equations, families: Sequence[Family], witnesses: Vectors | None = None
    ) -> None:
        self._unknowns = equations.unknowns
        self._comm = comm = equations.unknowns.comm
        self._key = (list(equations.ties), equations.fixed)
        self._ties = Ties(equations.unknowns, [tie.trace for tie in equations.ties])
        self._families = families
        self._witnesses = witnesses
        self._family_of = _families_by_unknown(equations.unknowns, families)
        # A demand holds its bound by a huge conductance, which must stay in a row of its own.
        self._leaders = np.flatnonzero(equations.fed & equations.free)
        counts = comm.allgather(len(self._leaders))
        # A pin would pull on every vector, so it stays only where nothing else gives a level.
        loose = equations.floating.pinned & equations.floating.any_tied
        self._is_kept = (equations.free | loose) & ~equations.fed
        self._masked = np.flatnonzero(~self._is_kept)
        self._combinations = [self._orthonormal(family) for family in families]
        stops = np.cumsum([*(each.shape[1] for each in self._combinations), sum(counts)]).tolist()
        self.parts = list(map(slice, [0, *stops], stops))
        self._own_leaders = self.parts[-1].start + sum(counts[: comm.rank])
        self._own_leaders += np.arange(len(self._leaders))
        self.num_reduced = stops[-1]
        self.size = self.local_size = stops[-1] + (len(witnesses.entries) if witnesses else 0)
        self._memo = BlockMemo[Floats]()
        self.quadratures = {}

    def _orthonormal(self, family: Family) -> Floats:
        lost = family.at(_within(family.rows, self._masked)[1])
        gram = family.gram - global_sum(self._comm, lost.T @ lost)
        norms = np.sqrt(np.where(family.gram.diagonal() > 0, family.gram.diagonal(), 1.0))
        squares, combinations = linalg.eigh(gram / np.outer(norms, norms))
        real = squares > _DEPENDENT
        return combinations[:, real] / np.sqrt(squares[real]) / norms[:, None]

    @property
    def num_solved(self) -> int:
        return self.num_reduced

    def serves(self, equations: Equations) -> bool:
        ties, fixed = self._key
        same = list(equations.unknowns) == list(self._unknowns) and equations.ties == ties
        return not global_any(self._comm, not (same and np.array_equal(fixed, equations.fixed)))

    def restrict(self, pattern: Pattern) -> Floats:
        if self._ties.traces or isinstance(pattern.rows, slice):
            return self.restrict_block(pattern.dense(self._unknowns.size)[:, None])[:, 0]
        values = pattern.values * self._is_kept[pattern.rows]
        return self._restrict_at(pattern.rows, values[:, None])[:, 0]

    def _restrict_at(self, rows: Indices, values: Floats) -> Floats:
        """For columns that are zero but at some rows which are kept, if there are no ties."""

        def products(family: Family) -> Floats:
            inside, places = _within(family.rows, rows)
            return family.products(places, values[inside])

        return self._joined(list(map(products, self._tests)), values[:0])

    def restrict_block(self, rates: Floats) -> Floats:
        """Pᵀ times each column of a block, which it overwrites."""
        at_leaders = np.zeros((self.parts[-1].stop, rates.shape[1]))
        at_leaders[self._own_leaders] = self._ties.hand_over(rates)[self._leaders]
        rates[self._masked] = 0.0
        products = [family.products(slice(None), rates[family.rows]) for family in self._tests]
        at_leaders = at_leaders[self.parts[-1]]
        # Without ties there are none, and another rank may be restricting a sparse pattern.
        at_leaders = global_sum(self._comm, at_leaders) if self._ties.traces else at_leaders
        return self._joined(products, at_leaders)

    def witnessed(self, rates: Floats) -> Floats:
        """The same for a vector and the witnesses alone."""
        assert self._witnesses is not None
        self._ties.hand_over(rates)[self._masked] = 0.0
        return self._witnesses.products(slice(None), rates)

    @property
    def _tests(self) -> list[Family]:
        return [*self._families, self._witnesses] if self._witnesses else list(self._families)

    def _joined(self, products: Sequence[Floats], at_leaders: Floats) -> Floats:
        own = [c.T @ each for c, each in zip(self._combinations, products, strict=False)]
        return np.concatenate([*own, at_leaders, *products[len(own) :]])

    def prolong(self, x: Floats) -> Floats:
        size = self._unknowns.size
        triples = zip(self._families, self._combinations, self.parts, strict=False)
        shares = [
            (family.rows, family.combine(c @ x[part]))
            for family, c, part in triples
            if x[part].any()
        ]
        if len(shares) == len(self._families) == 1 and len(shares[0][1]) == size:
            y = shares[0][1]
        else:
            y = np.zeros((size, x.shape[1]), order="F")
            for rows, share in shares:
                y[rows] = share
        y[self._masked] = 0.0
        y[self._leaders] = x[self._own_leaders]
        return self._ties.follow(y)

    def lifted(self, fixed_values: Pattern) -> Pattern:
        return self._ties.lifted(fixed_values)

    def without_ties(self, y: Floats) -> Floats:
        return self._ties.follow(y.copy(), -1.0)

    def nearest(self, y: Floats) -> Floats:
        own = y.copy()
        own[self._masked] = 0.0
        own[self._leaders] = y[self._leaders]
        x = np.zeros(self.size)
        if global_any(self._comm, own != 0):
            x[: self.num_reduced] = self.restrict_block(own[:, None])[: self.num_reduced, 0]
        return x

    def inner(self, left: Floats, right: Floats) -> Floats:
        return left.T @ right

    def project(self, operator: Operator) -> "DenseMatrix":
        entries = np.zeros((self.size, self.size))
        for factor, block in operator:
            entries += factor * self._memo.get((block,), self._products)
        return DenseMatrix(entries, self.num_reduced)

    def _products(self, blocks: tuple[Block, ...]) -> Floats:
        (block,) = blocks
        if isinstance(block, GraphBlock) and not self._ties.traces:
            return self._graph_products(block)
        entries = np.zeros((self.size, self.size))
        operator = Operator.of(self._unknowns, blocks)
        for columns, functions in self._functions():
            images = np.array([operator @ each for each in functions.T]).T
            entries[:, columns] = self.restrict_block(images)
        return entries

    def _graph_products(self, block: GraphBlock) -> Floats:
        """A study may change the flow in every run, so this touches no more than it must."""
        entries = np.zeros((self.size, self.size))
        rows = self._unknowns.rows(block.unknown)
        number = self._family_of[block.unknown]
        family = self._families[number]
        combinations = self._combinations[number]
        part = self.parts[number]
        own = slice(rows.start - family.rows.start, rows.stop - family.rows.start)
        masked = np.flatnonzero(~self._is_kept[rows])
        if (whole := family.galerkin(block, self._is_kept[rows])) is not None:
            entries[part, part] = combinations.T @ whole @ combinations
            if self._witnesses:
                kept = self._is_kept[rows, None]
                images = kept * block.times_columns(kept * self._witnesses.entries[:, rows].T)
                entries[self.num_reduced :, part] = family.products(own, images).T @ combinations
            return entries
        if (nodes := _few_nodes(block)) is not None and block.diagonal is not None:
            nodes = np.setdiff1d(nodes, masked)
            images = block.diagonal[nodes, None] * (family.at(own.start + nodes) @ combinations)
            entries[:, part] = self._restrict_at(rows.start + nodes, images)
            return entries
        for first in range(0, part.stop - part.start, _COLUMNS):
            functions = family.combine(combinations[:, first : first + _COLUMNS])[own]
            functions[masked] = 0.0
            images = block.times_columns(functions)
            images[masked] = 0.0
            products = [np.zeros((each.count, images.shape[1])) for each in self._families]
            products[number] = family.products(own, images)
            products += [self._witnesses.products(rows, images)] if self._witnesses else []
            columns = slice(part.start + first, part.start + first + images.shape[1])
            entries[:, columns] = self._joined(products, images[:0])
        return entries

    def _functions(self) -> Iterator[tuple[slice, Floats]]:
        """The columns of P, a few of one family at a time."""
        for part in self.parts:
            for first in range(part.start, part.stop, _COLUMNS):
                columns = slice(first, min(first + _COLUMNS, part.stop))
                yield columns, self.prolong(np.eye(self.size, columns.stop - first, -first))

    def witnesses(self) -> Iterator[Floats]:
        for vector in self._witnesses.entries if self._witnesses else ():
            yield self._ties.follow(vector * self._is_kept)

    def whole(self, x: Floats) -> Floats:
        return x

    def seen_through(self, matrices: Sequence[PETSc.Mat]) -> list[Entries]:
        seen = [np.zeros((matrix.getLocalSize()[0], self.size)) for matrix in matrices]

        def fill(columns: slice, block: Floats) -> None:
            for matrix, rows in zip(matrices, seen, strict=True):
                rows[:, columns] = product(matrix, block)

        for columns, block in self._functions():
            fill(columns, block)
        for column, vector in enumerate(self.witnesses(), start=self.num_reduced):
            fill(slice(column, column + 1), vector[:, None])
        return list(seen)

    def entries(self, operator: Operator) -> Floats:
        return self.project(operator).entries

    def solver_of(self, entries: Entries, settings: SolverSettings) -> Solver:
        return DenseSolver(entries, self.num_reduced)


def _families_by_unknown(unknowns: Unknowns, families: Sequence[Family]) -> dict[Unknown, int]:
    """The number of the one that has each unknown's rows. Collective."""
    found = {}
    for unknown in unknowns:
        rows = unknowns.rows(unknown)
        # A rank that has none of its rows cannot tell.
        lacks = [not (f.rows.start <= rows.start and rows.stop <= f.rows.stop) for f in families]
        found[unknown] = int(np.argmin(global_sum(unknowns.comm, np.array(lacks, dtype=int))))
    return found


def _few_nodes(block: GraphBlock) -> Indices | None:
    """The nodes that it acts at, if it has no edges and these are few. Collective."""
    if block.conductance is not None or block.drift is not None or block.diagonal is None:
        return None
    nodes = np.flatnonzero(block.diagonal)
    return None if global_any(block.unknown.comm, 10 * len(nodes) > block.unknown.size) else nodes


def _within(rows: slice, numbers: Indices) -> tuple[np.ndarray, Indices]:
    """Which of some numbers lie in a range, and their places there."""
    inside = (numbers >= rows.start) & (numbers < rows.stop)
    return inside, numbers[inside] - rows.start


class DenseMatrix(Matrix):
    """A matrix that is whole on every rank.

    Args:
        entries: Its entries.
        count: How many of its rows and columns are solved for.
    """

    is_definite = False

    def __init__(self, entries: Floats, count: int) -> None:
        self.entries = entries
        self._count = count

    def __matmul__(self, x: Floats) -> Floats:
        return self.entries @ x

    def solver(self, settings: SolverSettings) -> Solver:
        return DenseSolver(self.entries, self._count)
