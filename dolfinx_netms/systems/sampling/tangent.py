"""A sum's derivative at one state, projected exactly, which takes most noise out of a sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.equations.items import ItemSum
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.unknowns import Unknowns
from dolfinx_netms.spaces.space import Entries, SampledSpace

#: Combinations of unit functions with a smaller squared norm than this are left as they are.
_FAINT = 1e-8
#: A sample that sees less than this share of a combination is not scaled up all the way.
_LEAST_SEEN = 0.3


@dataclass(frozen=True)
class Tangent:
    """The derivative.

    Attributes:
        state: Where it is taken.
        operator: Its blocks.
        entries: Their projection.
        is_small: Whether dense algebra on that is cheap.
    """

    state: Floats
    operator: Operator
    entries: Entries
    is_small: bool

    @classmethod
    def of(
        cls, given: ItemSum, unknowns: Unknowns, space: SampledSpace, y: Floats
    ) -> "Tangent | None":
        """That of a sum at some values, if it is finite. Collective."""
        operator = Operator.of(unknowns, given.derivative(unknowns.split(y)))
        if global_any(unknowns.comm, ~np.isfinite(operator @ y)):
            return None
        return cls(y, operator, space.entries(operator), space.is_small)

    @cached_property
    def _norm(self) -> tuple[Floats, float] | None:
        """The factor F of ±entries = F Fᵀ, with the sign; or None if they are no norm."""
        if not self.is_small:
            return None
        matrix = sparse.csr_array(self.entries).toarray()
        sign = np.sign(np.trace(matrix))
        diagonal = sign * matrix.diagonal()
        if not sign or diagonal.min() < 0:
            return None
        scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max()))
        scaled = sign * matrix / np.outer(scale, scale)
        if np.abs(scaled - scaled.T).max() > _FAINT:
            return None
        factor, failed = linalg.lapack.dpotrf(
            scaled + _FAINT * np.eye(len(scale)), lower=1, clean=1
        )
        return None if failed else (scale[:, None] * factor, sign)

    def whitened(self, rates: Floats) -> Floats | None:
        """Columns of rates as coefficients of functions that it makes orthonormal, if it can."""
        if self._norm is None:
            return None
        return linalg.cho_solve((self._norm[0], True), rates)

    def calibration(self, sampled: Floats) -> Floats | None:
        """The matrix that turns its projection over a sample into the exact one, if it is a norm.

        It does the same for any results that are locally like the tangent's.
        """
        if self._norm is None:
            return None
        factor, sign = self._norm
        missed = sign * (sparse.csr_array(self.entries).toarray() - sampled)
        half = linalg.solve_triangular(factor, missed, lower=True)
        lost, turn = linalg.eigh(linalg.solve_triangular(factor, half.T, lower=True))
        back = linalg.solve_triangular(factor, turn, lower=True, trans="T")
        return factor @ turn / np.maximum(1 - lost, _LEAST_SEEN) @ back.T
