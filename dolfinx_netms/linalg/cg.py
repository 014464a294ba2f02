"""Conjugate gradients with the approximate factor, on one load or a block of them in lanes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.linalg.factor import ApproximateFactor
from dolfinx_netms.linalg.kernels import sweeps
from dolfinx_netms.linalg.kernels.sweeps import Rows
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.rows import no_lanes, zero_rows

#: A block costs about as much as this many single loads.
_FEWEST_FOR_LANES = 3
#: Single precision serves down to this tolerance, if rounding is not amplified beyond it and the
#: squares of the weakest nodes' values stay in range.
_SINGLE_RTOL = 2e-5
_SINGLE_NOISE = 1e-13
_SINGLE_RANGE = 1e14
#: No residual is followed further than this: it would soon underflow.
_TIGHTEST = 1e-18
#: Shared nodes' residuals are added up whenever the square has fallen by this much.
_CANCELLED = 1e-8
#: The relative round-off in bᵀ A⁻¹ b, in each precision.
_SINGLE_ENERGY = 5e-6
_DOUBLE_ENERGY = 1e-14
#: The error of bᵀ x is rᵀ A⁻¹ r, which stays below this many times rᵀ M⁻¹ r.
_ENERGY_MARGIN = 8.0


class _Progress(NamedTuple):
    """For each lane: ‖M⁻¹ r‖² now and at first, rᵀ M⁻¹ r, and bᵀ x."""

    square: Floats
    first: Floats
    product: Floats
    energy: Floats


class ConjugateGradients:
    """Solves A x = b until ‖M⁻¹ r‖ is small beside ‖M⁻¹ b‖. All methods are collective.

    As M is near A, that ratio is about the relative error of the nodal values, at any contrast.

    Args:
        factor: M, which also holds A.
        rtol: The default tolerance.
        limit: The most iterations.
    """

    def __init__(self, factor: ApproximateFactor, rtol: float, limit: int) -> None:
        self._factor = factor
        self.rtol = rtol
        self._limit = limit
        self.iterations = 0
        self._vectors: list[Rows] = []

    def update(self, matrix: GroundedLaplacian) -> None:
        """Take a matrix on the same nodes."""
        self._factor.update(matrix)
        if self._vectors and len(self._vectors[1]) != self._factor.core_size:
            self._vectors = []

    @property
    def factorisations(self) -> int:
        """How many approximate factors have been made."""
        return self._factor.samplings

    def solve(
        self,
        rhs: Rows,
        rtol: float | None = None,
        beside: Floats | None = None,
        out: Rows | None = None,
    ) -> Rows:
        """The solution for a vector, or for each column of a block, in the type of ``rhs``.

        Args:
            rhs: This rank's rows.
            rtol: The tolerance, if not the default.
            beside: A vector that the solution corrects, and whose size the tolerance refers to.
            out: Where to put the solution. It may be ``rhs``.
        """
        rtol = max(self.rtol if rtol is None else rtol, _TIGHTEST)
        solution = np.empty_like(rhs) if out is None else out
        given, wanted = (
            array.reshape(len(rhs), *rhs.shape[1:] or [1]) for array in (rhs, solution)
        )
        size = 0.0 if beside is None else self._root_mean_square(beside)
        first = 0
        while first < given.shape[1]:
            like = self._kind_of_rows(given.shape[1] - first, rtol)
            lanes = slice(first, first + int(np.prod(like.shape[1:])))
            self._solve_lanes(given[:, lanes], wanted[:, lanes], like, rtol, size)
            first = lanes.stop
        return solution

    def precondition(self, residual: Floats) -> Floats:
        """M⁻¹ times a vector."""
        return self._factor.apply(residual)

    def _kind_of_rows(self, loads: int, rtol: float) -> Rows:
        if loads < _FEWEST_FOR_LANES:
            return np.zeros(0)
        single = (
            rtol >= _SINGLE_RTOL
            and self._factor.largest_inverse_pivot < _SINGLE_RANGE
            and self._factor.amplification * _SINGLE_NOISE < rtol
        )
        return no_lanes(np.float32 if single else np.float64)

    def _root_mean_square(self, values: Floats) -> float:
        squares, count = global_sum(self._factor.comm, [float(values @ values), len(values)])
        return float(np.sqrt(squares / count))

    def _solve_lanes(self, rhs: Rows, solution: Rows, like: Rows, rtol: float, size: float) -> None:
        factor = self._factor
        largest = np.zeros(rhs.shape[1])
        sweeps.largest_entries(rhs, largest)
        largest = np.max(factor.comm.allgather(largest), axis=0)
        # A power of two keeps every digit, and brings the loads into the range of float32.
        unit = 2.0 ** np.clip(np.frexp(largest)[1] + 20, -1000, 1000)
        work = self._work_array(like)
        as_block = work.reshape(factor.size, *like.shape[1:] or [1])
        sweeps.scatter_rows(rhs, 1 / unit, factor.place, as_block)
        core, _ = factor.reduce(work)
        enough = (rtol * size / (factor.scale * unit[0])) ** 2 * factor.comm.allreduce(len(core))
        self._iterate(core, lambda now: now.square <= np.maximum(rtol**2 * now.first, enough))
        factor.extend(work)
        sweeps.gather_rows(as_block, factor.scale * unit, factor.place, solution)

    def energies(self, loads: sparse.csc_array, offsets: Floats, rtol: float) -> Floats:
        """bᵀ A⁻¹ b for each column b, to a share of its sum with an offset, or to round-off.

        Its error is the square of the solution's, so this takes far fewer iterations than a solve.
        """
        energies = np.zeros(len(offsets))
        left = np.arange(len(offsets))
        for digits_wanted in (rtol, 0.0):
            first = 0
            while first < len(left):
                like = self._kind_of_rows(len(left) - first, digits_wanted)
                lanes = left[first : first + int(np.prod(like.shape[1:]))]
                energies[lanes] = self._energies_in_lanes(
                    loads[:, lanes], offsets[lanes], like, rtol
                )
                first += len(lanes)
            if self._kind_of_rows(len(left), digits_wanted).dtype == np.float64:
                break
            left = np.flatnonzero(_SINGLE_ENERGY * energies > rtol * np.abs(offsets + energies))
        return energies

    def _energies_in_lanes(
        self, loads: sparse.csc_array, offsets: Floats, like: Rows, rtol: float
    ) -> Floats:
        factor = self._factor
        work = self._work_array(like)
        as_block = work.reshape(factor.size, -1)
        entries = loads.tocoo()
        as_block[factor.place[entries.row], entries.col] = entries.data
        core, eliminated = factor.reduce(work)
        eliminated = global_sum(factor.comm, eliminated)
        shifts = np.pad(offsets / factor.scale, (0, len(eliminated) - len(offsets)))
        noise = _SINGLE_ENERGY if like.dtype == np.float32 else _DOUBLE_ENERGY

        def is_known(now: _Progress) -> Mask:
            energy = eliminated + now.energy
            allowed = np.maximum(rtol * np.abs(shifts + energy), noise * energy)
            return _ENERGY_MARGIN * now.product <= allowed

        return factor.scale * (eliminated + self._iterate(core, is_known))[: len(offsets)]

    def _iterate(self, r: Rows, is_done: Callable[[_Progress], Mask]) -> Floats:
        """Replace the core's right-hand side b by its solution x. Returns bᵀ x."""
        factor = self._factor
        x, p, q, z = self._vectors[1:]
        x.fill(0)
        p.fill(0)
        steps = zero_rows(2, like=r)
        z[:] = r
        active = np.ones(steps[0].size, dtype=bool)
        energy = np.zeros(len(active))
        previous = first = concentrated = None
        for _ in range(self._limit + 1):
            product = global_sum(factor.comm, factor.start_preconditioning(z))
            if previous is not None:
                steps[1:] = _ratio(product, previous)
            shares = factor.next_direction((x, p, q, z), steps)
            square, curvature = global_sum(factor.comm, shares)
            if not np.isfinite([product, square, curvature]).all():
                raise ConvergenceError(
                    "the linear solver overflowed; rescale the coefficients or loads"
                )
            first = square if first is None else first
            # A lane that is done takes no further step, whatever the others need.
            active &= ~is_done(_Progress(square, first, product, energy))
            if not active.any():
                r[:] = x
                return energy
            # The ranks' terms at a shared node do not shrink with their sum, and would drown it.
            concentrated = square if concentrated is None else concentrated
            if (square < _CANCELLED * concentrated)[active].any():
                factor.concentrate(r)
                concentrated = square
            self.iterations += int(active.sum())
            previous = product * active
            steps[:1] = length = _ratio(previous, curvature)
            energy += length * previous
            sweeps.next_residual(r, q, steps)
            q, z = z, q
        raise ConvergenceError(
            "the linear solver (cg with approximate Cholesky) stopped with DIVERGED_MAX_IT after "
            f"{self._limit} iterations; other PETSc options may help, such as pc_type=lu or "
            "a larger ksp_max_it"
        )

    def _work_array(self, like: Rows) -> Rows:
        """Zeros for all rows. It and the core's vectors are kept, as fresh memory is slow."""
        if self._vectors and self._vectors[0].shape[1:] == like.shape[1:]:
            self._vectors[0].fill(0)
        else:
            self._vectors = []
            sizes = [self._factor.size, *[self._factor.core_size] * 4]
            self._vectors = [zero_rows(size, like=like) for size in sizes]
        return self._vectors[0]


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)
