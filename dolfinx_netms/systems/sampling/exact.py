"""What a multiscale space projects exactly of a sum, which takes most noise out of a sample."""

from dataclasses import dataclass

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
    """A sum's derivative at one state.

    Attributes:
        state: The state.
        operator: Its blocks.
        entries: Their projection.
    """

    state: Floats
    operator: Operator
    entries: Entries

    @classmethod
    def of(
        cls, given: ItemSum, unknowns: Unknowns, space: SampledSpace, y: Floats
    ) -> "Tangent | None":
        """That of a sum at some values, if it is finite. Collective."""
        operator = Operator.of(unknowns, given.derivative(unknowns.split(y)))
        if global_any(unknowns.comm, ~np.isfinite(operator @ y)):
            return None
        return cls(y, operator, space.entries(operator))


@dataclass(frozen=True)
class Gram:
    """The inner products of the space's functions over a sum's items, weighed by their strengths.

    Attributes:
        entries: The matrix M.
        factor: F, with F Fᵀ = M but for a faint diagonal.
    """

    entries: Floats
    factor: Floats

    @classmethod
    def of(
        cls, given: ItemSum, unknowns: Unknowns, space: SampledSpace, strengths: Floats
    ) -> "Gram | None":
        """That of a sum, if it has one and dense algebra on it is cheap. Collective."""
        if space.is_dense or not space.is_small or not (blocks := given.gram(strengths)):
            return None
        matrix = sparse.csr_array(space.entries(Operator.of(unknowns, blocks))).toarray()
        diagonal = matrix.diagonal()
        scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        scaled = matrix / np.outer(scale, scale) + _FAINT * np.eye(len(scale))
        factor, failed = linalg.lapack.dpotrf(scaled, lower=1, clean=1)
        return None if failed else cls(matrix, scale[:, None] * factor)

    def solved(self, rates: Floats) -> Floats:
        """M⁻¹ times some columns."""
        return linalg.cho_solve((self.factor, True), rates)

    def calibration(self, sampled: Floats) -> Floats:
        """M G⁻¹, given the same products G over a sample.

        It makes a sampled sum exact for all results that are the strengths times a function of the
        space, and so nearly exact for a smooth law.
        """
        factor = self.factor
        half = linalg.solve_triangular(factor, self.entries - sampled, lower=True)
        lost, turn = linalg.eigh(linalg.solve_triangular(factor, half.T, lower=True))
        back = linalg.solve_triangular(factor, turn, lower=True, trans="T")
        return factor @ turn / np.maximum(1 - lost, _LEAST_SEEN) @ back.T
