"""The one Galerkin assembler: Pᵀ A P as a sparse matrix, for any blocks and any subspaces."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Mask
from dolfinx_netms.base.numbering import Numbering
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import create_matrix, local_rows
from dolfinx_netms.equations.blocks import Block, GraphBlock, SparseBlock
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.linalg.sparse_matrix import (
    own_diagonal,
    plus_diagonal,
    scaled_rows,
    transposed_rows,
    typical_size,
)
from dolfinx_netms.spaces.coarse import CoarseSubspace
from dolfinx_netms.spaces.memo import BlockMemo
from dolfinx_netms.spaces.nodal import NodalSubspace

Subspace = NodalSubspace | CoarseSubspace


class Assembler:
    """All methods are collective, and give this rank's rows with global columns.

    Args:
        subspaces: Those of all unknowns.
        numbering: That of their unknowns together.
        ties: What some rows take from others.
    """

    def __init__(
        self, subspaces: Sequence[Subspace], numbering: Numbering, ties: Sequence[SparseBlock]
    ) -> None:
        self._subspaces = subspaces
        self._numbering = numbering
        self.comm = numbering.comm
        self.ties = ties
        self.splits = [subspace.split for subspace in subspaces]
        self._coarse = {
            each.unknown: each for each in subspaces if isinstance(each, CoarseSubspace)
        }
        tied = {tie.test for tie in ties}
        #: The unknowns whose P is no more than a mask.
        self._plain = {
            each.unknown: each
            for each in subspaces
            if isinstance(each, NodalSubspace) and each.kept is None and each.unknown not in tied
        }
        self._memo = BlockMemo[sparse.csr_array]()
        self._prolongations: dict[tuple[Unknown, bool, bool], PETSc.Mat] = {}

    def rows(self, operator: Operator) -> sparse.csr_array:
        """Pᵀ A P."""

        def project(blocks: tuple[Block, ...]) -> sparse.csr_array:
            return self._total(self._products(Operator.of(operator.unknowns, blocks)))

        def groups(blocks: tuple[Block, ...]) -> list[tuple[Block, ...]]:
            # A form that changes in time must not have the network projected again.
            on_graphs = tuple(block for block in blocks if block.on_graph)
            return [on_graphs] * bool(on_graphs) + [(b,) for b in blocks if not b.on_graph]

        return self._total(
            factor * self._memo.get(group, project)
            for factor, blocks, _ in operator.summands
            for group in groups(blocks)
        )

    def regular(self, rows: sparse.csr_array, idle: Mask | None = None) -> sparse.csr_array:
        """With a diagonal entry in some empty rows, or in all: their unknowns stay as they are."""
        idle = np.diff(rows.indptr) == 0 if idle is None else idle
        diagonal = own_diagonal(self.comm, rows)
        added = np.zeros(len(idle))
        for number in range(len(self._subspaces)):
            own = self._numbering.rows(number)
            added[own] = idle[own] * typical_size(self.comm, diagonal[own])
        return plus_diagonal(self.comm, rows, added)

    def held(self) -> Mask:
        """The unknowns that stand for fixed values, and stay zero."""
        held = np.zeros(self._numbering.local_size, dtype=bool)
        for number, subspace in enumerate(self._subspaces):
            held[self._numbering.rows(number)][subspace.held] = True
        return held

    def _total(self, parts: Iterable[sparse.csr_array]) -> sparse.csr_array:
        return sum(parts, sparse.csr_array((self._numbering.local_size, self._numbering.size)))

    def _products(self, operator: Operator) -> Iterator[sparse.csr_array]:
        for unknown in dict.fromkeys(b.on_graph.unknown for _, b in operator if b.on_graph):
            block = operator.on_graph(unknown)
            if unknown in self._coarse:
                yield from self._coarse_products(block)
            else:
                yield self._product(block.assembled())
        for _, other in operator:
            yield from map(self._product, other.off_graph())

    def _product(self, block: SparseBlock) -> sparse.csr_array:
        if block.test in self._plain and block.trial in self._plain:
            test, trial = self._plain[block.test], self._plain[block.trial]
            masked = scaled_rows(self.comm, block.rows, test.free, trial.free)
            return self._placed(test, trial, masked)
        image = block.matrix.matMult(self.prolongation(block.trial))
        return local_rows(self.prolongation(block.test).transposeMatMult(image))

    def _placed(self, test: Subspace, trial: Subspace, rows: sparse.csr_array) -> sparse.csr_array:
        widened = self._numbering.widened(self._subspaces.index(trial), rows)
        return self._numbering.placed(self._subspaces.index(test), widened)

    def _coarse_products(self, block: GraphBlock) -> Iterator[sparse.csr_array]:
        """The functions' own products come from squared jumps, cell by cell."""
        unknown = block.unknown
        coarse = self._coarse[unknown]
        symmetric, rest = block.split()
        yield self._placed(coarse, coarse, coarse.regular_galerkin(symmetric))
        if rest is not None and global_any(self.comm, np.array([rest.conductance, rest.drift])):
            yield self._product(rest.assembled())
        if len(self._subspaces) == 1 and not self.ties:
            return
        others = self.prolongation(unknown, coarse=False)
        image = symmetric.assembled().matrix.matMult(others)
        yield local_rows(others.transposeMatMult(image))
        if any(tie.test is unknown for tie in self.ties):
            across = local_rows(self.prolongation(unknown, others=False).transposeMatMult(image))
            yield across + transposed_rows(self.comm, across)

    def prolongation(
        self, unknown: Unknown, *, coarse: bool = True, others: bool = True
    ) -> PETSc.Mat:
        """An unknown's rows of P: what its own coarse functions give, all else, or both."""
        key = (unknown, coarse, others)
        if key not in self._prolongations:
            rows = self._own_rows(unknown, coarse, others)
            self._prolongations[key] = self._matrix(self._tied(unknown, rows) if others else rows)
        return self._prolongations[key]

    def rows_of_p(self, unknown: Unknown, wanted: Mask) -> sparse.csr_array:
        """Its rows of P again, which need be right only where they are wanted."""
        return self._tied(unknown, self._own_rows(unknown, True, True, wanted))

    def _tied(self, unknown: Unknown, rows: sparse.csr_array) -> sparse.csr_array:
        for tie in self.ties:
            if tie.test is unknown:
                leading = self._own_rows(tie.trial, tie.trial is not unknown, True)
                rows = rows + local_rows(tie.matrix.matMult(self._matrix(leading)))
        return rows

    def _own_rows(
        self, unknown: Unknown, coarse: bool, others: bool, wanted: Mask | None = None
    ) -> sparse.csr_array:
        rows = sparse.csr_array((unknown.size, self._numbering.size))
        for number, subspace in enumerate(self._subspaces):
            is_wanted = coarse if subspace is self._coarse.get(unknown) else others
            if subspace.unknown is unknown and is_wanted:
                rows = rows + self._numbering.widened(number, subspace.prolongation(wanted))
        return rows

    def _matrix(self, rows: sparse.csr_array) -> PETSc.Mat:
        return create_matrix(self.comm, rows, self._numbering.local_size)
