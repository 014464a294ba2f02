"""What a source or a Dirichlet value at each single row does to some records.

By reciprocity, that is the transposed system's response to the records' weights. A space that has
it right at every row gives the records for any load.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_max, global_sum
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.spaces.response import FAINT, STEPS
from dolfinx_netms.spaces.response_inputs import ties_of

#: Steps are taken together in spans that grow, as what happens in them slows down.
_STARTS = np.unique(np.geomspace(1, STEPS, 18, endpoint=False).round().astype(int)) - 1
_LENGTHS = np.diff(_STARTS, append=STEPS)
_CHUNK = 4096


class Influence:
    """How much it still changes, at the row where it does most. All methods are collective.

    Args:
        adjoint: The transposed equations.
        weights: Those of each record.
        dt: The length of a step.
    """

    def __init__(self, adjoint: Equations, weights: Sequence[Floats], dt: float) -> None:
        self._adjoint = adjoint
        self._comm = adjoint.network.comm
        self._ties = ties_of(adjoint)
        self._direct = [self._ties.hand_over(each.copy())[adjoint.fixed] for each in weights]
        self._through_levels = [self._of_levels(each, dt) for each in weights]
        #: What each vector gives for a Dirichlet value at each fixed row.
        self._at_fixed = np.zeros((0, np.count_nonzero(adjoint.fixed)))

    def _of_levels(self, weights: Floats, dt: float) -> Floats:
        """A source on a floating cluster also raises its mean, for good."""
        floating = self._adjoint.floating
        totals = floating.totals(weights)[:, None]
        influence = np.zeros(len(weights))
        floating.level(influence, floating.advance(0 * totals, totals, np.inf + totals, dt)[:, 0])
        return influence

    def change(self, rows: Floats, pulses: Floats, changes: Floats) -> float:
        """The largest relative change.

        Args:
            rows: The vectors.
            pulses: Their coefficients after a pulse of one step, by record, step and vector.
            changes: How much those have just changed.
        """
        adjoint = self._adjoint
        for row in rows[len(self._at_fixed) :]:
            rates = self._ties.hand_over(adjoint.stiffness @ self._ties.follow(row.copy()))
            self._at_fixed = np.vstack([self._at_fixed, -rates[adjoint.fixed]])
        worst = 0.0
        for record, pair in enumerate(zip(pulses, changes, strict=True)):
            spans = np.vstack([np.add.reduceat(each, _STARTS) for each in pair])
            of_sources = self._worst(rows, spans, self._through_levels[record], _LENGTHS)
            of_values = self._worst(self._at_fixed, spans, self._direct[record], _STARTS == 0)
            worst = max(worst, of_sources, of_values)
        return worst

    def _worst(self, rows: Floats, spans: Floats, exact: Floats, when: np.ndarray) -> float:
        """Of a lasting load with any signs, and of a single pulse such as an initial state."""
        sizes, changes = np.empty((2, 2, rows.shape[1]))
        per_step = 1 / _LENGTHS[:, None]
        for first in range(0, rows.shape[1], _CHUNK):
            chunk = slice(first, first + _CHUNK)
            response, change = np.split(spans @ rows[:, chunk], 2)
            if exact[chunk].any():
                response += np.outer(when, exact[chunk])
            response, change = np.abs(response), np.abs(change)
            sizes[:, chunk] = response.sum(axis=0), (per_step * response).max(axis=0)
            changes[:, chunk] = change.sum(axis=0), (per_step * change).max(axis=0)
        *squares, count = global_sum(self._comm, [*np.sum(sizes**2, axis=1), rows.shape[1]])
        floors = FAINT * np.sqrt(np.divide(squares, count or 1))
        sizes = np.maximum(sizes, np.where(floors > 0, floors, np.inf)[:, None])
        return global_max(self._comm, changes / sizes)
