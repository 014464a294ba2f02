"""The methods of every steady problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.network.fields import nodal_values
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.stepping.march import prepare
from dolfinx_netms.stepping.records import Quantity, Record
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.stepping.times import STEADY
from dolfinx_netms.systems.conditions import Load, listed_loads
from dolfinx_netms.systems.nonlinear import NonlinearEquations


class Steady[Result](Problem[Result]):
    """A problem with no time in it."""

    _steady = True
    guess: Any = None

    def _steady_run(self, loads: Sequence[Load]) -> Run:
        """The run, with where Newton's method begins as its initial values if it is nonlinear."""
        run = self._run(loads, STEADY, None)
        guesses = [self.guess if load.initial is None else load.initial for load in loads]
        if not isinstance(run.frame(1).equations, NonlinearEquations):
            return run
        return replace(run, initial=np.transpose([self._nodal_guess(guess) for guess in guesses]))

    def _nodal_guess(self, guess: Any) -> Floats:
        if hasattr(guess, "u"):
            guess = np.nan_to_num(guess.u)
        return nodal_values(self.network, 0.0 if guess is None else guess, "the guess")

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
        return self._solve(self._steady_run([Load()]), np.zeros(1), record, tol, control)[0]

    @single_threaded
    def solve_many(
        self, loads: Sequence[Load], *, record: Record | None = None, tol: float | None = None
    ) -> list[Result]:
        """Solve for several loads as one block. ``tol`` is for the fine model. Collective."""
        return self._solve(self._steady_run(listed_loads(loads)), np.zeros(1), record, tol)
