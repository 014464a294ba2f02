"""The methods of every steady problem."""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.stepping.march import prepare
from dolfinx_netms.stepping.records import Quantity, Record
from dolfinx_netms.stepping.run import Accuracy
from dolfinx_netms.stepping.times import STEADY
from dolfinx_netms.systems.conditions import Load, listed_loads


class Steady[Result](Problem[Result]):
    """A problem with no time in it."""

    _steady = True

    @single_threaded
    def setup(self) -> None:
        """Build the operators and factorise now, rather than in the first solve. Collective."""
        prepare(self._run([Load()], STEADY, None), self._workspace, Accuracy(None, [1]))

    @single_threaded
    def solve(
        self,
        *,
        record: Record | None = None,
        tol: float | None = None,
        control: Sequence[Quantity] = (),
    ) -> Result:
        """Solve the problem. Collective.

        Args:
            record: Named rates and averages for ``Solution.records``.
            tol: The relative L2 error allowed. A multiscale space is enriched to meet it; the new
                one replaces ``space``, and can be used for other problems. The fine model stops
                iterating there, instead of at ten digits.
            control: Rates and averages that must be within ``tol`` of their own size, too.
        """
        return self._solve(self._run([Load()], STEADY, None), np.zeros(1), record, tol, control)[0]

    @single_threaded
    def solve_many(
        self, loads: Sequence[Load], *, record: Record | None = None, tol: float | None = None
    ) -> list[Result]:
        """Solve for several loads as one block. ``tol`` is for the fine model. Collective."""
        return self._solve(self._run(listed_loads(loads), STEADY, None), np.zeros(1), record, tol)
