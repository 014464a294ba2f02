"""Coarse matrices, whose rows are shared among the ranks, and their factorisations.

Coarse vectors are small, so every rank holds them whole.
"""

from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse

from dolfinx_netms.base.arrays import Floats, Indices, scale_rows
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import unlimited
from dolfinx_netms.base.petsc import Options, create_matrix
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.ksp import KspSolver

#: Up to this many entries in its band, each rank factorises the matrix for itself with LAPACK.
#: That is faster than a sparse factor, and time steps need no messages.
_BAND_ENTRIES = 8_000_000
#: Added to a unit diagonal until a matrix that is singular to round-off can be factorised.
SHIFTS = (1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9)


class CoarseMatrix:
    """A symmetric matrix of which each rank holds a run of consecutive rows. Collective."""

    def __init__(self, comm: MPI.Comm, rows: sparse.csr_array) -> None:
        self.comm, self.rows = comm, rows
        self.starts = np.cumsum([0, *comm.allgather(rows.shape[0])])
        self.own = slice(*self.starts[comm.rank : comm.rank + 2])
        self.size: int = rows.shape[1]

    @classmethod
    def from_terms(cls, comm: MPI.Comm, terms: sparse.csr_array) -> "CoarseMatrix":
        """The sum of the ranks' whole-sized matrices."""
        if comm.size == 1:
            return cls(comm, terms)
        starts = np.arange(comm.size + 1) * terms.shape[0] // comm.size
        parts = unlimited(comm).alltoall(
            [terms[starts[to] : starts[to + 1]] for to in range(comm.size)]
        )
        return cls(comm, sum(parts[1:], parts[0]))

    def join(self, parts: Floats) -> Floats:
        """A whole vector or block from each rank's rows of it."""
        return parts if self.comm.size == 1 else np.concatenate(self.comm.allgather(parts))

    def __matmul__(self, block: Floats) -> Floats:
        return self.join(self.rows @ block)

    def plus(self, factor: float, other: "CoarseMatrix") -> "CoarseMatrix":
        """This matrix plus a multiple of another."""
        return CoarseMatrix(self.comm, self.rows + factor * other.rows) if factor else self

    def select(self, kept: Indices) -> "CoarseMatrix":
        """Some rows and the same columns, in ascending order."""
        if len(kept) == self.size:
            return self
        mine = kept[(kept >= self.own.start) & (kept < self.own.stop)] - self.own.start
        return CoarseMatrix(self.comm, self.rows[mine][:, kept])

    def diagonal(self) -> Floats:
        """The whole diagonal."""
        return self.join(self.rows[:, self.own].diagonal())

    def scaled(self, factors: Floats) -> "CoarseMatrix":
        """The matrix with rows and columns multiplied by the factors."""
        rows = self.rows
        rows.sum_duplicates()
        entries = factors[rows.indices] * rows.data
        entries *= np.repeat(factors[self.own], np.diff(rows.indptr))
        return CoarseMatrix(
            self.comm, sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape)
        )

    def shifted(self, shift: Floats | float) -> sparse.csr_array:
        """This rank's rows with something added to the diagonal."""
        own = np.arange(self.own.start, self.own.stop)
        entries = np.broadcast_to(shift, self.size)[self.own]
        return self.rows + sparse.csr_array(
            (entries, own, np.arange(len(own) + 1)), self.rows.shape
        )

    def whole(self) -> sparse.csr_array:
        """All rows, on every rank."""
        return (
            self.rows
            if self.comm.size == 1
            else sparse.vstack(unlimited(self.comm).allgather(self.rows))
        )

    def bandwidth(self) -> int:
        """How far from the diagonal the entries reach."""
        row = np.repeat(np.arange(self.own.start, self.own.stop), np.diff(self.rows.indptr))
        return max(self.comm.allgather(int((row - self.rows.indices).max(initial=0))))

    def lower_band(self) -> Floats:
        """The whole lower triangle in LAPACK's band storage."""
        lower = sparse.tril(self.whole(), format="coo")
        band = np.zeros((self.bandwidth() + 1, self.size), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        return band


class _Factor(Protocol):
    def solve(self, block: Floats) -> Floats: ...


class _BandedFactor:
    def __init__(self, matrix: CoarseMatrix, shift: float) -> None:
        band = matrix.lower_band()
        band[0] += shift
        self._band, failed = linalg.lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if matrix.comm.allreduce(bool(failed) or self._band[0].min() ** 2 < 1e-16, MPI.LOR):
            raise ConvergenceError("the coarse matrix is not positive definite")

    @cached_property
    def _dense(self) -> Floats:
        size = self._band.shape[1]
        return sparse.dia_array((self._band, -np.arange(len(self._band))), (size, size)).toarray(
            "F"
        )

    def solve(self, block: Floats) -> Floats:
        # The banded routine takes columns one by one; the dense one takes them all at once.
        if block.shape[1] >= 8 and len(block) <= 5 * len(self._band):
            return linalg.lapack.dpotrs(self._dense, block, lower=True)[0]
        return linalg.lapack.dpbtrs(self._band, block, lower=True)[0]


class _PetscFactor:
    def __init__(
        self, operator: PETSc.Mat, layout: CoarseMatrix, shift: float, options: Options | None
    ) -> None:
        self._layout = layout
        operator.shift(shift)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        given = policy.checked_options(options)
        iterative = policy.asks_for_direct(given) is False
        defaults = {**policy.CG, "pc_type": "jacobi"} if iterative else policy.MUMPS
        self._solver = KspSolver(operator, defaults, given)
        if layout.comm.allreduce(bool(self._solver.ksp.pc.getFailedReason()), MPI.LOR):
            self._solver.ksp.destroy()
            raise ConvergenceError("PETSc could not factorise the coarse matrix")

    def solve(self, block: Floats) -> Floats:
        return self._layout.join(self._solver.solve(block[self._layout.own]))


class CoarseSolver:
    """Solves with stiffness + rate × mass, by LAPACK if that is small and by PETSc if not.

    Collective. Functions of different patches can be dependent to round-off. The least shift that
    makes the matrix definite then damps only combinations that Rᵀ maps to nothing.
    """

    def __init__(
        self,
        stiffness: CoarseMatrix,
        mass: CoarseMatrix,
        rate: float,
        petsc_options: Options | None,
    ) -> None:
        self._scale = 1 / np.sqrt(stiffness.diagonal() + rate * mass.diagonal())
        band = stiffness.size * (max(stiffness.bandwidth(), mass.bandwidth()) + 1)
        banded = not petsc_options and band <= _BAND_ENTRIES

        def factorise(shift: float) -> _Factor:
            unit = stiffness.plus(rate, mass).scaled(self._scale)
            if banded:
                return _BandedFactor(unit, shift)
            operator = create_matrix(unit.comm, unit.rows)
            # The factorisation is the peak of memory, so no copy should outlive this.
            del unit
            return _PetscFactor(operator, stiffness, shift, petsc_options)

        for shift in (0.0, *SHIFTS) if banded else SHIFTS:
            try:
                self._factor = factorise(shift)
                return
            except ConvergenceError:
                if shift == SHIFTS[-1]:
                    raise

    def solve(self, block: Floats) -> Floats:
        """The solution for each column."""
        return scale_rows(self._scale, self._factor.solve(scale_rows(self._scale, block)))
