"""The space of any equations: a basis for each unknown, and the ties between them.

Values are y = (I + G) D x. D holds each unknown's basis: its own values, or coarse functions with
the nodes that those do not cover. G holds the ties: interfaces, demands, and the share of a
continuum that reduced nodes follow. Testing with the same functions keeps any symmetry, and hands
the leading rows exactly what their followers' balances leave over.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.numbering import Numbering
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import create_matrix, local_rows, product
from dolfinx_netms.equations.blocks import Block, GraphBlock
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.linalg.contract import Solver
from dolfinx_netms.linalg.dense import DenseSolver, SharedSolver
from dolfinx_netms.linalg.sparse_matrix import SparseMatrix
from dolfinx_netms.linalg.sparse_solver import SparseSolver
from dolfinx_netms.spaces.assembler import Assembler, Subspace
from dolfinx_netms.spaces.coarse import CoarseSubspace
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.multiscale.strong_exchange import followed_traces
from dolfinx_netms.spaces.nodal import NodalSubspace
from dolfinx_netms.spaces.space import Entries, Matrix, SampledSpace, SolverSettings
from dolfinx_netms.spaces.ties import Ties


class CompositeSpace(SampledSpace):
    """Making one is collective.

    Args:
        equations: The equations.
        reduced: A multiscale space for each unknown that is to be reduced.

    Attributes:
        assembler: What makes its matrices.
    """

    sampled_tol = 1e-4

    def __init__(self, equations: Equations, reduced: Mapping[Unknown, MultiscaleSpace]) -> None:
        self._unknowns = unknowns = equations.unknowns
        self._free = equations.free
        self.is_reduced = bool(reduced)
        self._key = self._key_of(equations)
        self._traces = [tie.trace for tie in equations.ties]
        self._subspaces: list[Subspace] = []
        self.num_reduced = 0
        self.quadratures = {}
        for unknown in unknowns:
            if unknown in reduced:
                self._reduce(equations, unknown, reduced[unknown])
            else:
                self._subspaces.append(NodalSubspace(unknown, self._free[unknowns.rows(unknown)]))
        self._numbering = Numbering(unknowns.comm, [each.local_size for each in self._subspaces])
        self.size = self._numbering.size
        self.local_size = self._numbering.local_size
        first = sum(unknowns.comm.allgather(self.local_size)[: unknowns.comm.rank])
        self.own = slice(first, first + self.local_size)
        self._ties = Ties(unknowns, self._traces)
        self.assembler = Assembler(self._subspaces, self._numbering, self._traces)

    def _reduce(self, equations: Equations, unknown: Unknown, space: MultiscaleSpace) -> None:
        rows = self._unknowns.rows(unknown)
        free = equations.free[rows]
        unheld = free & ~equations.held[rows] if equations.ties else free
        covered = unheld & (space.network.cluster == 0)
        coarse = CoarseSubspace(space, equations, unknown, covered)
        nodal = NodalSubspace(unknown, free, kept=free & ~covered)
        self._subspaces += [coarse, nodal] if nodal.size else [coarse]
        self._traces += followed_traces(space, equations.typical, unknown, unheld)
        self.num_reduced += coarse.size
        self.step_tol = coarse.step_tol
        self.may_be_sampled = space.is_general
        if len(self._unknowns) == 1 and not (self._traces or equations.floating.count):
            # All problems that share the coarse system have the same P.
            self.quadratures = coarse.quadratures

    def _key_of(self, equations: Equations) -> list[object]:
        """All that P depends on, besides the free rows."""
        linear = {block for _, block in equations.stiffness}
        blocks = [
            block
            for _, block in (equations.typical if self.is_reduced else ())
            # A node law's stand-in changes nothing.
            if block.on_graph and (block in linear or not _is_diagonal(block))
        ]
        return [*equations.unknowns, *equations.ties, *blocks]

    def serves(self, equations: Equations) -> bool:
        same = self._key == self._key_of(equations) and np.array_equal(self._free, equations.free)
        return not global_any(self._unknowns.comm, not same)

    def _shares(self, x: Floats) -> list[tuple[Subspace, Floats]]:
        return [(each, x[self._numbering.rows(k)]) for k, each in enumerate(self._subspaces)]

    def restrict(self, pattern: Pattern) -> Floats:
        patterns = dict.fromkeys(self._unknowns, pattern)
        if self._traces or len(patterns) > 1:
            rates = self._unknowns.split(self._ties.hand_over(pattern.dense(self._unknowns.size)))
            patterns = {unknown: Pattern(slice(0, len(own)), own) for unknown, own in rates.items()}
        return _joined([each.restrict(patterns[each.unknown]) for each in self._subspaces])

    def prolong(self, x: Floats) -> Floats:
        values: dict[Unknown, Floats] = {}
        for subspace, own in self._shares(x):
            values[subspace.unknown] = subspace.prolong(own, values.get(subspace.unknown))
        return self._ties.follow(_joined(list(values.values())))

    def lifted(self, fixed_values: Pattern) -> Pattern:
        return self._ties.lifted(fixed_values)

    def without_ties(self, y: Floats) -> Floats:
        return self._ties.follow(y.copy(), -1.0)

    def nearest(self, y: Floats) -> Floats:
        values = self._unknowns.split(self.without_ties(y))
        return _joined([each.nearest(values[each.unknown]) for each in self._subspaces])

    def inner(self, left: Floats, right: Floats) -> Floats:
        return global_sum(self._unknowns.comm, left.T @ right)

    def project(self, operator: Operator) -> Matrix:
        comm = self._unknowns.comm
        (unknown, *others) = self._unknowns
        if not (others or self._traces) and operator.is_on_graph and operator.is_symmetric:
            block = operator.on_graph(unknown)
            least = 0.0 if block.diagonal is None else block.diagonal.min(initial=0.0)
            if not global_any(comm, least < 0):
                # The network's own kernels take such a matrix as it is, edge by edge.
                blocks = [each.project(operator, block) for each in self._subspaces if each.size]
                return _BlockDiagonal(blocks, self._subspaces) if self.is_reduced else blocks[0]
        return _Assembled(self.assembler, partial(self.assembler.rows, operator), operator)

    def whole(self, x: Floats) -> Floats:
        comm = self._unknowns.comm
        return x if comm.size == 1 else np.concatenate(comm.allgather(x))

    def seen_through(self, matrices: Sequence[PETSc.Mat]) -> list[Entries]:
        unknowns = self._unknowns
        reached = np.zeros(unknowns.size)
        for matrix in matrices:
            sizes = create_matrix(unknowns.comm, abs(local_rows(matrix)), unknowns.size)
            reached += product(sizes, np.ones(matrix.getLocalSize()[0]), transpose=True)
        rows = [
            self.assembler.rows_of_p(k, each != 0) for k, each in unknowns.split(reached).items()
        ]
        prolongation = create_matrix(unknowns.comm, sparse.vstack(rows, "csr"), self.local_size)
        return [local_rows(matrix.matMult(prolongation)) for matrix in matrices]

    def entries(self, operator: Operator) -> Entries:
        return sparse.vstack(self._unknowns.comm.allgather(self.assembler.rows(operator)), "csr")

    def solver_of(self, entries: Entries, settings: SolverSettings) -> Solver:
        if sparse.issparse(entries):
            return _Assembled(self.assembler, lambda: entries[self.own], None).solver(settings)
        idle = np.flatnonzero(~entries.any(axis=1))
        entries[idle, idle] = 1.0
        return SharedSolver(self._unknowns.comm, DenseSolver(entries, self.size), self.own)


def _is_diagonal(block: Block) -> bool:
    return isinstance(block, GraphBlock) and block.conductance is None and block.drift is None


def _joined(parts: Sequence[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.asfortranarray(np.concatenate(parts))


class _Assembled(Matrix):
    is_definite = False

    def __init__(
        self, assembler: Assembler, rows: Callable[[], sparse.csr_array], operator: Operator | None
    ) -> None:
        self._assembler = assembler
        self._rows = rows
        self._operator = operator

    @cached_property
    def _petsc(self) -> object:
        return create_matrix(self._assembler.comm, self._rows())

    def __matmul__(self, x: Floats) -> Floats:
        return product(self._petsc, x)

    def _sparse(self) -> SparseMatrix:
        assembler = self._assembler
        rows = self._rows
        is_symmetric = self._operator is not None and self._operator.is_symmetric
        return SparseMatrix(
            assembler.comm, lambda: assembler.regular(rows()), assembler.splits, is_symmetric
        )

    def solver(self, settings: SolverSettings) -> Solver:
        return SparseSolver(self._sparse(), settings.petsc_options)

    def renew(self, solver: Solver) -> bool:
        return isinstance(solver, SparseSolver) and solver.renew(self._sparse())


class _BlockDiagonal(Matrix):
    """The matrices of subspaces that no edge joins."""

    def __init__(self, blocks: Sequence[Matrix], subspaces: Sequence[Subspace]) -> None:
        self._blocks = blocks
        self._stops = np.cumsum([each.local_size for each in subspaces if each.size])[:-1]

    def __matmul__(self, x: Floats) -> Floats:
        shares = zip(self._blocks, np.split(x, self._stops), strict=False)
        return np.concatenate([x[:0], *(block @ own for block, own in shares)])

    def solver(self, settings: SolverSettings) -> Solver:
        return _BlockSolver([block.solver(settings) for block in self._blocks], self._stops)


class _BlockSolver(Solver):
    """Each block is solved to its own full accuracy, so this counts as direct."""

    def __init__(self, solvers: Sequence[Solver], stops: np.ndarray) -> None:
        self._solvers = solvers
        self._stops = stops

    @property
    def defect(self) -> float | None:
        # Problems on one space share its coarse solver, and so what is known of that.
        return self._solvers[0].defect if self._solvers else 0.0

    @defect.setter
    def defect(self, share: float | None) -> None:
        self._solvers[0].defect = share

    @property
    def row_sizes(self) -> Floats:
        return np.concatenate([np.zeros(0), *(solver.row_sizes for solver in self._solvers)])

    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        shares = zip(self._solvers, np.split(rhs, self._stops), strict=False)
        return np.concatenate([rhs[:0], *(s.solve(own, in_series=in_series) for s, own in shares)])
