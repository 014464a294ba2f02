"""A network's space as PETSc matrices, for block systems and for users' own solvers."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import combined, create_matrix, create_vector, diagonal_of
from dolfinx_netms.spaces.multiscale.coarse_matrix import SHIFTS, CoarseMatrix
from dolfinx_netms.spaces.nodal import NodalSpace
from dolfinx_netms.spaces.reduced import ReducedSpace


class Layout:
    """The unknowns in PETSc's numbering: rank by rank, coarse ones before nodal ones.

    All methods are collective.

    Attributes:
        nodal: The part whose unknowns are nodal values.
        is_coarse: Which of this rank's entries are coarse coefficients.
    """

    def __init__(self, space: NodalSpace | ReducedSpace) -> None:
        self._coarse = space.coarse if isinstance(space, ReducedSpace) else None
        self.nodal = space.nodal if isinstance(space, ReducedSpace) else space
        self.comm = comm = space.network.comm
        self._own = self._coarse.mass.own if self._coarse else slice(0, 0)
        local = (self._own.stop - self._own.start, self.nodal.local_size)
        self.is_coarse: Mask = np.repeat([True, False], local)
        sizes = np.ravel(comm.allgather(local))
        everywhere = np.repeat(np.tile([True, False], comm.size), sizes)
        self._coarse_numbers = np.flatnonzero(everywhere)
        self._nodal_numbers = np.flatnonzero(~everywhere)
        first = int(sizes[1::2][: comm.rank].sum())
        self._own_numbers = self._nodal_numbers[first : first + self.nodal.local_size]
        self.local_size = len(self.is_coarse)
        self.size = len(everywhere)

    def scatter(self, x: Floats) -> Floats:
        """This rank's PETSc entries of a vector of the space's unknowns."""
        return np.concatenate([x[self._own], x[len(self._coarse_numbers) :]])

    def _renumbered(self, rows: sparse.csr_array, numbers: Indices) -> sparse.csr_array:
        entries = (rows.data, numbers[rows.indices], rows.indptr)
        return sparse.csr_array(entries, shape=(rows.shape[0], self.size))

    def _nodal_diagonal(self, values: Floats) -> sparse.csr_array:
        """A row for each of this rank's nodes, with a value in the column of its unknown."""
        kept = self.nodal.kept
        entries = (values, (np.flatnonzero(kept), self._own_numbers))
        return sparse.csr_array(entries, shape=(len(kept), self.size))

    def _with_coarse(self, coarse: CoarseMatrix | None, nodal: sparse.csr_array) -> PETSc.Mat:
        if self._coarse and coarse:
            shift = SHIFTS[1] * coarse.diagonal() * self._coarse.may_be_dependent
            rows = self._renumbered(coarse.shifted(shift), self._coarse_numbers)
            nodal = sparse.vstack([rows, nodal], format="csr")
        matrix = create_matrix(self.comm, nodal)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def stiffness(self) -> PETSc.Mat:
        """R A Rᵀ."""
        rows = self._renumbered(self.nodal.matrix().rows(), self._nodal_numbers)
        return self._with_coarse(self._coarse.stiffness if self._coarse else None, rows)

    def mass(self) -> PETSc.Mat:
        """R C Rᵀ."""
        rows = self._nodal_diagonal(self.nodal.capacity)[self.nodal.kept]
        return self._with_coarse(self._coarse.mass if self._coarse else None, rows)

    def prolongation(self) -> PETSc.Mat:
        """Rᵀ: nodes by unknowns."""
        rows = self._nodal_diagonal(self.nodal.free[self.nodal.kept].astype(float))
        if self._coarse:
            rows = rows + self._renumbered(self._coarse.prolongation_rows(), self._coarse_numbers)
        return create_matrix(self.comm, rows, self.local_size)

    def shifted(self, stiffness: PETSc.Mat, shift: float, mass: PETSc.Mat) -> PETSc.Mat:
        """Stiffness + shift × mass, kept regular however long the step is."""
        matrix = combined(stiffness, (shift, mass))
        kept = self.nodal.kept
        at_nodes = np.broadcast_to(self.nodal.regulariser(shift), kept.shape)
        added = np.zeros(self.local_size)
        added[~self.is_coarse] = at_nodes[kept]
        if global_any(self.comm, at_nodes[~kept]):
            added += 1e-13 * diagonal_of(matrix) * self.is_coarse
        matrix.setDiagonal(create_vector(self.comm, added), PETSc.InsertMode.ADD_VALUES)
        return matrix
