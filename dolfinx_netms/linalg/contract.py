"""What every linear solver offers."""

from abc import ABC, abstractmethod

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError


class BreakdownError(ConvergenceError):
    """A factorisation, or an iteration, that found the matrix singular or indefinite."""


class Solver(ABC):
    """Solves with one matrix, for this rank's rows of a vector or a block. Collective.

    Attributes:
        defect: The share of an error that a solve fails to remove, once that is known.
        error_weights: How much an error in each row counts, if their units differ.
    """

    defect: float | None = None
    error_weights: Floats | float = 1.0

    @property
    def rtol(self) -> float:
        """The tolerance of an iterative solve, unless it is given another; zero if direct."""
        return 0.0

    @property
    def iterations(self) -> int:
        """The iterations so far, counted for each load."""
        return 0

    @property
    @abstractmethod
    def row_sizes(self) -> Floats:
        """The sum of the magnitudes in each row of the matrix."""

    @abstractmethod
    def solve(self, rhs: Floats, rtol: float | None = None, *, in_series: bool = False) -> Floats:
        """The solution.

        Args:
            rhs: The right-hand side.
            rtol: The relative error that is good enough.
            in_series: Whether the solution is much like those of the calls before.
        """

    def correct(self, residual: Floats, rtol: float) -> Floats:
        """A rough solution, for a caller that will see for itself how good it was."""
        return self.solve(residual, rtol)

    def solve_from(self, start: Floats, rhs: Floats, rtol: float | None = None) -> Floats:
        """The solution for a vector, given that of a system which is probably much the same."""
        return self.solve(rhs, rtol)

    def solve_into(self, rhs: Floats, rtol: float, out: Floats) -> None:
        """Solve into memory that is there. It may be that of the right-hand side."""
        out[:] = self.solve(rhs, rtol)

    def rough_inverse(self, rhs: Floats) -> Floats | None:
        """The solution's order of magnitude, if that can be had without iterating."""
        return None if self.rtol else self.solve(rhs)


def is_same_shift(one: float, other: float) -> bool:
    """Whether two values of 1 / dt differ by round-off alone, and so share a factorisation."""
    return abs(one - other) <= 1e-13 * other
