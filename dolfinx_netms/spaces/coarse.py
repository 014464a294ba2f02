"""The subspace of a reduced model: a multiscale space's functions."""

from functools import cache

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.blocks import GraphBlock
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.linalg.contract import Solver
from dolfinx_netms.linalg.methods import SHIFTS
from dolfinx_netms.linalg.sparse_matrix import Split, own_diagonal, plus_diagonal
from dolfinx_netms.spaces.memo import BlockMemo
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.multiscale.system import CoarseSystem, Combination, shared_system
from dolfinx_netms.spaces.space import Matrix, SolverSettings

#: On smaller networks, stepping to ten digits takes no time worth saving.
_LARGE_NETWORK = 100_000
_STEP_TOL_OF_GENERAL = 1e-4
_STEP_TOL = 1e-8


class CoarseSubspace:
    """Coarse coefficients, shared among the ranks. Making one, and all methods, are collective.

    Args:
        space: The multiscale space.
        equations: The equations, whose edges decide which functions are independent.
        unknown: The one of their unknowns that it is for.
        covered: This rank's nodes where the functions are not masked.
    """

    def __init__(
        self, space: MultiscaleSpace, equations: Equations, unknown: Unknown, covered: Mask
    ) -> None:
        self.unknown = unknown
        conductance = equations.typical.on_graph(unknown).split()[0].conductance
        reaction = _masked_diagonal(equations.stiffness.on_graph(unknown), covered)
        self._coarse = coarse = shared_system(space, covered, reaction, conductance)
        self._own = own = coarse.mass.own
        self.size = coarse.size
        self.local_size = int(own.stop - own.start)
        self.quadratures = coarse.quadratures
        self.held = np.zeros(0, dtype=int)
        self._memo = BlockMemo[sparse.csr_array]()

        @cache
        def norms() -> Floats:
            squares = coarse.prolongation_rows().power(2).sum(axis=0)
            return np.sqrt(global_sum(unknown.comm, squares))[own]

        self.split = Split(unknown.name, self.local_size, norms=norms)
        self.step_tol = None
        if space.network.num_nodes > _LARGE_NETWORK:
            self.step_tol = _STEP_TOL_OF_GENERAL if space.is_general else _STEP_TOL

    def restrict(self, pattern: Pattern) -> Floats:
        """R times the unknown's rates."""
        return self._coarse.restrict_at(pattern.numbers, pattern.values[:, None])[self._own, 0]

    def nearest(self, values: Floats) -> Floats:
        """The x of the least-squares fit to some values."""
        coarse = self._coarse
        if not (self.size and global_any(self.unknown.comm, values[coarse.free])):
            return np.zeros(self.local_size)
        gram = coarse.project(None, np.ones(len(values)))
        return coarse.new_solver([(1.0, gram)], None).solve(self.restrict(Pattern.of(values)))

    def prolong(self, x: Floats, others: Floats | None = None) -> Floats:
        """Rᵀ x. It comes before any other subspace of its unknown."""
        whole = self._coarse.mass.join(x)
        if not whole.any():
            return np.zeros((self.unknown.size, x.shape[1]), order="F")
        return self._coarse.prolong(whole)

    def prolongation(self, wanted: Mask | None = None) -> sparse.csr_array:
        """This rank's rows of Rᵀ: all, or with those left empty that are not wanted."""
        return self._coarse.prolongation_rows(wanted)

    def galerkin(self, block: GraphBlock) -> sparse.csr_array:
        """This rank's rows of R A Rᵀ, for a symmetric block with no negative edge."""
        coarse = self._coarse
        if block.conductance is None and block.diagonal is block.network.capacity:
            return coarse.mass.rows
        diagonal = _masked_diagonal(block, coarse.free)
        if coarse.has(block.conductance, diagonal):
            return coarse.stiffness.rows
        return coarse.project(block.conductance, diagonal)

    def regular_galerkin(self, block: GraphBlock) -> sparse.csr_array:
        """The same, kept regular for a solver that knows nothing of dependent functions."""
        comm = self.unknown.comm
        rows = self.galerkin(block)
        if not self._coarse.may_be_dependent:
            return rows
        return plus_diagonal(comm, rows, SHIFTS[1] * own_diagonal(comm, rows))

    def project(self, operator: Operator, block: GraphBlock) -> Matrix:
        """The matrix of an operator that is one symmetric block with no negative part."""
        return _CoarseSum(self, self._coarse, operator)

    def combination(self, operator: Operator) -> Combination:
        """The products of each of such an operator's summands, with their factors."""

        def galerkin(blocks: tuple) -> sparse.csr_array:
            return self.galerkin(Operator.of(operator.unknowns, blocks).on_graph(self.unknown))

        return [(each.factor, self._memo.get(each.blocks, galerkin)) for each in operator.summands]


def _masked_diagonal(block: GraphBlock, free: Mask) -> Floats:
    return np.zeros(len(free)) if block.diagonal is None else block.diagonal * free


class _CoarseSum(Matrix):
    def __init__(self, subspace: CoarseSubspace, coarse: CoarseSystem, operator: Operator) -> None:
        self._subspace = subspace
        self._coarse = coarse
        self._operator = operator

    def __matmul__(self, x: Floats) -> Floats:
        whole = self._coarse.mass.join(x)
        combination = self._subspace.combination(self._operator)
        return sum((factor * (rows @ whole) for factor, rows in combination), np.zeros(x.shape))

    def solver(self, settings: SolverSettings) -> Solver:
        combination = self._subspace.combination(self._operator)
        return self._coarse.solver(combination, settings.petsc_options)
