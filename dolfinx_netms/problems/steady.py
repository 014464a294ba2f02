"""The methods of every steady problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.equations.records import Quantity, Record
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.stepping.march import prepare
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.stepping.times import STEADY
from dolfinx_netms.systems.conditions import Load, listed_loads


class Steady[Result](Problem[Result]):
    """A problem with no time in it."""

    _steady = True
    guess: Any = None

    def _steady_run(self, loads: Sequence[Load], tol: float | None = None) -> Run:
        """The run, with where Newton's method begins as its initial values if it is nonlinear."""
        start = self._start(loads, 0.0, 0.0, None)
        equations = start.first.equations
        if not equations.is_linear:
            usual = equations.shown(start.level * equations.unknowns.constant)
            states = [self.guess if load.initial is None else load.initial for load in loads]
            guesses = [self._values_of(state, "the guess", 0.0, usual) for state in states]
            start = replace(start, initial=np.array(guesses).T)
        return self._run(start, STEADY, tol)

    @single_threaded
    def setup(self) -> None:
        """Build the operators and factorise now, rather than in the first solve. Collective."""
        prepare(self._steady_run([Load()]), self._workspace, Accuracy(None, [1]))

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
        return self._solve(self._steady_run([Load()], tol), np.zeros(1), record, tol, control)[0]

    @single_threaded
    def solve_many(
        self, loads: Sequence[Load], *, record: Record | None = None, tol: float | None = None
    ) -> list[Result]:
        """Solve for several loads as one block. ``tol`` holds for each. Collective."""
        return self._solve(self._steady_run(listed_loads(loads), tol), np.zeros(1), record, tol)
