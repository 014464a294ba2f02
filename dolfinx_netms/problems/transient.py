"""The methods of every transient problem."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, Literal

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, require_positive
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.equations.records import Quantity, Record, checked_record
from dolfinx_netms.long_runs.files import Request, RunFiles, Subject
from dolfinx_netms.long_runs.long_run import LongRun
from dolfinx_netms.long_runs.store import CheckpointStore
from dolfinx_netms.long_runs.trajectory import WrittenTrajectory
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.attempt import guard_for, holder, solution_of
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.problems.snapshots import SnapshotSpace
from dolfinx_netms.problems.solution import History
from dolfinx_netms.stepping.adaptive.control import Tolerances
from dolfinx_netms.stepping.adaptive.integration import Trajectory, Wanted, integrate
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.march import prepare
from dolfinx_netms.stepping.observers import caveats_of
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.stepping.times import TimeGrid, is_every_step, saved_times, time_grid
from dolfinx_netms.systems.conditions import Load, listed_loads
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.system import State, System

_USUAL_STEPS = 50


def _request(
    output: PathLike | None,
    checkpoint: CheckpointStore | None,
    save_at: Any,
    *,
    is_numbered: bool = False,
) -> Request:
    if output is not None and save_at is not None and not np.size(np.array(save_at, dtype=object)):
        raise InputError(f"save_at is empty, so there is nothing to write to {output}")
    return Request(output, checkpoint, is_numbered)


class Transient[Result](Problem[Result]):
    """A problem that runs on from an initial state."""

    _steady = False
    initial: Any
    dt: float | None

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
        run, _ = self._transient_run([Load()], steps, None, None, None, None)
        prepare(run, self._workspace, Accuracy(None, [steps]))

    @single_threaded
    def solve(
        self,
        steps: int | None = None,
        *,
        t_end: float | None = None,
        t_start: float | None = None,
        save_at: npt.ArrayLike | Literal["steps"] | None = None,
        record: Record | None = None,
        tol: float | None = None,
        control: Sequence[Quantity] = (),
        output: PathLike | None = None,
        checkpoint: CheckpointStore | None = None,
    ) -> Result:
        """Take equal backward Euler steps. Collective.

        Args:
            steps: How many. By default, the fewest of at most ``dt`` that reach ``t_end``.
            t_end: Where to end, exactly. By default, after ``steps`` steps of ``dt``.
            t_start: By default 0, or the end of the solution given as ``initial``.
            save_at: Times at which to keep the values besides the end, interpolated linearly
                between steps. An empty list keeps none, not even the last, and ``"steps"`` those of
                every step.
            record: Named rates and averages to keep at every step, in ``Solution.records``.
            tol: The relative L2 error allowed at the saved times, against exact steps of the fine
                model. A multiscale space is enriched to meet it; the new one replaces ``space``,
                and can be used again. The fine model stops there, instead of at ten digits.
            control: Rates and averages that must be within ``tol`` of their own size then, too.
            output: An ``.xdmf`` file for ParaView, to which each saved state goes as it is found.
                The solution then keeps only the last.
            checkpoint: A :class:`Checkpoint`, from which the same call goes on where it stopped.
        """
        request = _request(output, checkpoint, save_at)
        run, times = self._transient_run([Load()], steps, t_start, t_end, save_at, tol)
        long_run = self._long_run(request, run, times, record, tol)
        return self._solve(run, times, record, tol, control, long_run)[0]

    @single_threaded
    def solve_many(
        self,
        loads: Sequence[Load],
        steps: int | None = None,
        *,
        t_end: float | None = None,
        t_start: float | None = None,
        save_at: npt.ArrayLike | Literal["steps"] | None = None,
        record: Record | None = None,
        tol: float | None = None,
        output: PathLike | None = None,
        checkpoint: CheckpointStore | None = None,
    ) -> list[Result]:
        """Step several loads as one block. Collective.

        The other arguments are those of :meth:`solve`, and ``tol`` holds for each load. Each has
        an output of its own: ``run.xdmf`` gives ``run_0.xdmf``, ``run_1.xdmf`` and so on.
        """
        request = _request(output, checkpoint, save_at, is_numbered=True)
        run, times = self._transient_run(listed_loads(loads), steps, t_start, t_end, save_at, tol)
        long_run = self._long_run(request, run, times, record, tol)
        return self._solve(run, times, record, tol, long_run=long_run)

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
        output: PathLike | None = None,
        checkpoint: CheckpointStore | None = None,
    ) -> Result:
        """Take fourth-order implicit steps, sized to meet a tolerance. Collective.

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
            petsc_options: ``ts_arkimex_type`` (3 or 4) and ``ts_max_steps``, as for PETSc's TS.
            output: As for :meth:`solve`.
            checkpoint: Likewise.
        """
        request = _request(output, checkpoint, save_at)
        if t_end is None:
            raise InputError("t_end must be a finite time after the start, not None")
        grid, initial = self._grid_and_initial([Load()], 1, t_start, t_end)
        times = None if is_every_step(save_at) else saved_times(save_at, grid.start, grid.end)
        tolerances = Tolerances(rtol, atol)
        record = checked_record(record)
        # A load may have no value at the very start.
        start = self._start([Load()], grid.start + 1e-9 * grid.dt, grid.end, initial)
        size = start.first.equations.size
        workspace = self._workspace
        workspace.iterations = None
        guard = guard_for(self.space, 1)
        watches = [*self._watches(start.initial, 1, record), guard]
        # A sample that follows the values from stage to stage would look like an error in time.
        is_sampled = isinstance(self.space, SnapshotSpace)
        workspace.allow_sampling(
            start.first if is_sampled else None, start.initial, bool(self._update)
        )
        path = Trajectory()
        running: AbstractContextManager[None] = nullcontext()
        if request:
            method = {
                "the method": "integrate",
                "t_start": float(grid.start),
                "t_end": float(grid.end),
                "rtol": float(rtol),
                "atol": atol and float(atol),
                "save_at": "every step" if times is None else "some times",
            }
            subject = self._subject(start.first, record, None)
            files = RunFiles(request, subject, start.first, start.initial, start.datum, method)
            path = WrittenTrajectory(files, start.inputs, times, grid.end)
            running = files.running(watches)
        with running:
            integrate(
                start.inputs,
                workspace,
                np.zeros(size) if start.initial is None else start.initial[:, 0],
                start.level,
                (grid.start, grid.end),
                Wanted(times, list(record.values()), start.datum, watches),
                tolerances,
                self.dt,
                petsc_options,
                path,
            )
        guard.judge(np.array(path.times), has_records=bool(record))
        caveats = caveats_of(watches, is_written=output is not None)
        values = np.array(path.values) if path.values else np.zeros((0, 0))
        history = History(
            path.equations,
            values[:, :size],
            start.datum,
            path.balances,
            workspace=holder(self.space, workspace),
            output=None if output is None else Path(output),
            origin=self._origin(start.first),
            indicator=guard.indicators[0],
            caveat=caveats.get(0),
        )
        records = dict(zip(record, np.hstack(path.records), strict=True))
        solution = solution_of(
            self.space,
            workspace,
            history,
            (np.array(path.times), np.array(path.step_times)),
            records,
            path.steps,
        )
        return self._result(solution, values)

    def _subject(self, first: Instant, record: Record | None, tol: float | None) -> Subject:
        """What a run's files need of the problem."""
        space, variables = self.space, self._variables()
        model = "the network itself" if isinstance(space, Network) else type(space).__name__
        # Meeting a tolerance may grow the space.
        if tol is None and not isinstance(space, Network):
            model += f" of {space.num_functions} functions"
        facts = {"the space": model, "tol": None if tol is None else require_positive("tol", tol)}

        # Where the unknowns are the user's functions, the problem's watch keeps them current.
        displays = [] if variables[0].space is None else self._watches(None, 1, {})
        system = System.of(first.equations, self._workspace) if displays else None

        def show(y: Floats) -> None:
            first.equations.show(y)
            for display in displays:
                assert system
                display.observe(
                    0, slice(0, 1), Advance(system, State.of_values(0.0, first, y[:, None]))
                )
                display.warn_if_exceeded()

        return Subject(variables, show, checked_record(record), facts)

    def _long_run(
        self, request: Request, run: Run, times: Floats, record: Record | None, tol: float | None
    ) -> LongRun | None:
        return (
            LongRun(request, self._subject(run.first, record, tol), run, times) if request else None
        )

    def _transient_run(
        self,
        loads: Sequence[Load],
        steps: int | None,
        t_start: float | None,
        t_end: float | None,
        save_at: npt.ArrayLike | None,
        tol: float | None,
    ) -> tuple[Run, Floats]:
        """A run of equal steps, and the times to save."""
        grid, initial = self._grid_and_initial(loads, steps, t_start, t_end)
        is_all = is_every_step(save_at)
        times = grid.step_times if is_all else saved_times(save_at, grid.start, grid.end)
        start = self._start(loads, grid.time(1), grid.end, initial)
        return self._run(start, grid, tol), times

    def _grid_and_initial(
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
        columns = [self._values_of(state, "the initial state", t_start, None) for state in states]
        given = [column for column in columns if column is not None]
        if not given:
            return grid, None
        zeros = np.zeros(len(given[0]))
        return grid, np.array([zeros if column is None else column for column in columns]).T
