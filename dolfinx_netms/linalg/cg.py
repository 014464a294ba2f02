"""Conjugate gradients with the approximate factor, on one load or a block of them in lanes."""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.linalg.factor import ApproximateFactor
from dolfinx_netms.linalg.kernels import sweeps
from dolfinx_netms.linalg.kernels.sweeps import Rows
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
        enough = (rtol * size / (factor.scale * unit[0])) ** 2
        self._iterate(factor.reduce(work), rtol, enough)
        factor.extend(work)
        sweeps.gather_rows(as_block, factor.scale * unit, factor.place, solution)

    def _iterate(self, r: Rows, rtol: float, enough: float) -> None:
        """Replace the core's right-hand side by its solution, to a mean square that is enough."""
        factor = self._factor
        x, p, q, z = self._vectors[1:]
        x.fill(0)
        p.fill(0)
        steps = zero_rows(2, like=r)
        z[:] = r
        nodes = factor.comm.allreduce(len(r))
        previous = target = None
        for _ in range(self._limit + 1):
            product = global_sum(factor.comm, factor.start_preconditioning(z))
            if previous is not None:
                steps[1:] = _ratio(product, previous)
            shares = factor.next_direction((x, p, q, z), steps)
            square, energy = global_sum(factor.comm, shares)
            if not np.isfinite([product, square, energy]).all():
                raise ConvergenceError(
                    "the linear solver overflowed; rescale the coefficients or loads"
                )
            if target is None:
                target = np.maximum(rtol**2 * square, enough * nodes)
            # A lane that is done takes no further step, whatever the others need.
            target[square <= target] = np.inf
            active = square > target
            if not active.any():
                r[:] = x
                return
            self.iterations += int(active.sum())
            previous = product * active
            steps[:1] = _ratio(previous, energy)
            sweeps.next_residual(r, q, steps)
            q, z = z, q
        raise ConvergenceError(
            "the linear solver (cg with approximate Cholesky) stopped with DIVERGED_MAX_IT after "
            f"{self._limit} iterations; other PETSc options may help, such as pc_type=cholesky or "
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
