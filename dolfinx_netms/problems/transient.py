"""The methods of every transient problem."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.problems.solution import Evidence
from dolfinx_netms.stepping.adaptive.control import Tolerances
from dolfinx_netms.stepping.adaptive.integration import Wanted, integrate
from dolfinx_netms.stepping.march import prepare
from dolfinx_netms.stepping.records import Quantity, Record, checked_record
from dolfinx_netms.stepping.run import Accuracy
from dolfinx_netms.stepping.times import TimeGrid, saved_times, time_grid
from dolfinx_netms.systems.conditions import Load, listed_loads

_USUAL_STEPS = 50


class Transient[Result](Problem[Result]):
    """A problem that runs on from an initial state."""

    _steady = False
    initial: Any
    dt: float | None

    @abstractmethod
    def _initial_values(self, state: Any, time: float) -> Floats | None:
        """All values of an initial state, or None if they are zero."""

    def _set_update(self, update: Callable[[float], object] | None) -> None:
        if update is not None and not callable(update):
            raise InputError(f"update must be a function of time, not {type(update).__name__}")
        self._update = update

    @single_threaded
    def setup(self, steps: int = _USUAL_STEPS) -> None:
        """Build the operators and factorise now, not in the first solve. Collective.

        Args:
            steps: The steps of ``dt`` in the runs to come. A run of another length may factorise
                again.
        """
        grid, initial = self._start([Load()], steps, None, None)
        prepare(self._run([Load()], grid, initial), self._workspace, Accuracy(None, [steps]))

    @single_threaded
    def solve(
        self,
        steps: int | None = None,
        *,
        t_end: float | None = None,
        t_start: float | None = None,
        save_at: npt.ArrayLike | None = None,
        record: Record | None = None,
        tol: float | None = None,
        control: Sequence[Quantity] = (),
    ) -> Result:
        """Take equal backward Euler steps. Collective.

        Args:
            steps: How many. By default, the fewest of at most ``dt`` that reach ``t_end``.
            t_end: Where to end, exactly. By default, after ``steps`` steps of ``dt``.
            t_start: By default 0, or the end of the solution given as ``initial``.
            save_at: Times at which to keep the values besides the end, interpolated linearly
                between steps. An empty list keeps none, not even the last.
            record: Named rates and averages to keep at every step, in ``Solution.records``.
            tol: The relative L2 error allowed at the saved times, against exact steps of the fine
                model. A multiscale space is enriched to meet it; the new one replaces ``space``,
                and can be used again. The fine model stops there, instead of at ten digits.
            control: Rates and averages that must be within ``tol`` of their own size then, too.
        """
        grid, initial = self._start([Load()], steps, t_start, t_end)
        times = saved_times(save_at, grid.start, grid.end)
        return self._solve(self._run([Load()], grid, initial), times, record, tol, control)[0]

    @single_threaded
    def solve_many(
        self,
        loads: Sequence[Load],
        steps: int | None = None,
        *,
        t_end: float | None = None,
        t_start: float | None = None,
        save_at: npt.ArrayLike | None = None,
        record: Record | None = None,
        tol: float | None = None,
    ) -> list[Result]:
        """Step several loads as one block. Collective.

        The other arguments are those of :meth:`solve`, but ``tol`` is for the fine model only.
        """
        loads = listed_loads(loads)
        grid, initial = self._start(loads, steps, t_start, t_end)
        times = saved_times(save_at, grid.start, grid.end)
        return self._solve(self._run(loads, grid, initial), times, record, tol)

    @single_threaded
    def integrate(
        self,
        t_end: float,
        *,
        rtol: float = 1e-6,
        atol: float | None = None,
        t_start: float | None = None,
        save_at: npt.ArrayLike | Literal["steps"] | None = None,
        record: Record | None = None,
        petsc_options: Options | None = None,
    ) -> Result:
        """Take fourth-order implicit steps, sized to meet a tolerance, by PETSc TS. Collective.

        The root mean square of each step's error in the values is kept below ``atol`` plus
        ``rtol`` times that of the values. This is the error in time; a space's own is apart.
        Loads that change are followed in steps of at most ``dt`` and 1/64 of the run, so set
        ``dt`` to catch a short pulse. A jump costs many steps: end one run there and start another.

        Args:
            t_end: Where to end, exactly.
            rtol: The relative tolerance.
            atol: The absolute one. By default, ``rtol`` times the largest size so far.
            t_start: By default 0, or the end of the solution given as ``initial``.
            save_at: Times at which to keep the values besides the end; they cost no steps. An
                empty list keeps none, not even the last, and ``"steps"`` those of every step.
            record: Named rates and averages to keep at every step, in ``Solution.records``.
            petsc_options: For the TS: ``ts_arkimex_type`` (3 or 4) and ``ts_max_steps``.
        """
        if t_end is None:
            raise InputError("t_end must be a finite time after the start, not None")
        grid, initial = self._start([Load()], 1, t_start, t_end)
        every_step = isinstance(save_at, str) and save_at == "steps"
        times = None if every_step else saved_times(save_at, grid.start, grid.end)
        tolerances = Tolerances(rtol, atol)
        record = checked_record(record)
        inputs, initial, datum = self._inputs([Load()], grid.end, initial)
        equations = inputs.equations
        self._workspace.iterations = None
        reach = self._reach(initial, 1)
        path = integrate(
            inputs,
            self._workspace,
            np.zeros(equations.size) if initial is None else initial[:, 0],
            (grid.start, grid.end),
            Wanted(times, list(record.values()), self._derive, reach),
            tolerances,
            self.dt,
            petsc_options,
        )
        for each in reach:
            each.warn_if_exceeded()
        evidence = Evidence(path.transports, path.values[:, : equations.size], datum)
        solution = self._solution(
            evidence, path.times, path.step_times, record, path.records, path.steps
        )
        return self._result(solution, path.values)

    def _start(
        self, loads: Sequence[Load], steps: int | None, t_start: float | None, t_end: float | None
    ) -> tuple[TimeGrid, Floats | None]:
        """The times of a run, and its initial values as columns."""
        states = [self.initial if load.initial is None else load.initial for load in loads]
        if t_start is None:
            ends = {float(getattr(state, "step_times", [0.0])[-1]) for state in states}
            if len(ends) > 1:
                raise InputError(f"the initial states are at times {sorted(ends)}; give t_start")
            t_start = ends.pop()
        grid = time_grid(t_start, t_end, steps, self.dt)
        columns = [self._initial_values(state, t_start) for state in states]
        given = [column for column in columns if column is not None]
        if not given:
            return grid, None
        zeros = np.zeros(len(given[0]))
        return grid, np.array([zeros if column is None else column for column in columns]).T
