"""Carrying out a run on one workspace, and making solutions of what was kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import ref

from dolfinx_netms.analysis.estimate import ErrorEstimate
from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.equations.records import Record
from dolfinx_netms.long_runs.long_run import LongRun
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.models import Model, network_of
from dolfinx_netms.problems.snapshots import SnapshotSpace
from dolfinx_netms.problems.solution import History, Origin, Solution
from dolfinx_netms.stepping.backward_euler import StepFailure
from dolfinx_netms.stepping.guard import WARNING_LEVEL, End, Guard
from dolfinx_netms.stepping.march import march
from dolfinx_netms.stepping.observers import Caveat, Records, SavedStates, Watch, caveats_of
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.systems.workspace import Workspace

#: A run whose sample is to blame is made so often in all, and last with no sample.
_MOST_ATTEMPTS = 4


class Solved(NamedTuple):
    """The network's part of one load's solution, and all that was saved."""

    solution: Solution
    values: Floats


@dataclass(frozen=True)
class Task:
    """A run, and what is wanted of it.

    Attributes:
        run: The run.
        times: The times whose states stay in memory.
        record: What to record.
        origin: What a snapshot space would need to know of the problem.
        long_run: Its files, if it has any.
        is_inexact: Whether it may differ from the fine model's to ten digits.
        allowed: The error that the user allows on a snapshot space, if not the usual one.
    """

    run: Run
    times: Floats
    record: Record
    origin: Origin
    long_run: LongRun | None
    is_inexact: bool
    allowed: float | None = None


def guard_for(model: Model, loads: int) -> Guard:
    """That of a run on some model."""
    return Guard(loads, model.warning_level if isinstance(model, SnapshotSpace) else WARNING_LEVEL)


class Attempt:
    """Making one carries the task out. If that fails, the error's solution is an outcome.

    All is collective.

    Args:
        task: The task.
        model: What it is solved on.
        workspace: That model's.
        accuracy: What must be accurate.
        watches: More observers.

    Attributes:
        is_spoilt: Whether a sample was to blame for its error, and has learnt from that.
    """

    def __init__(
        self,
        task: Task,
        model: Model,
        workspace: Workspace,
        accuracy: Accuracy,
        watches: Sequence[Watch],
    ) -> None:
        self._task = task
        self._model = model
        self._workspace = workspace
        self._tol = accuracy.tol
        run = task.run
        loads = len(run.loads)
        self._guard = Guard(loads, task.allowed) if task.allowed else guard_for(model, loads)
        self._watches = [*watches] if isinstance(model, Network) else [*watches, self._guard]
        self._caveats: dict[int, Caveat] = {}
        self._saved = SavedStates(run.grid, task.times, loads)
        self._records = Records(
            list(task.record.values()), loads, len(run.grid.step_times), run.datum
        )
        workspace.iterations = None
        try:
            self._march(accuracy)
        except StepFailure as failure:
            if failure.reached is not None:
                # The user's objects go back to the last step that was completed.
                run.instant(max(failure.steps, 1))
                reached = self._saved.stop_at(failure.load, failure.steps, failure.reached)
                failure.reached.state.instant.equations.show(failure.reached.state.values()[:, 0])
                failure.solution = self._outcome(failure.load, reached, failure.steps, [])
            raise
        ends = list(map(self._end, range(loads)))
        self.is_spoilt = self._guard.judge(task.times, ends, has_records=bool(task.record))

    def _march(self, accuracy: Accuracy) -> None:
        given = (self._task.run, self._workspace, accuracy)
        if self._task.long_run:
            self._task.long_run.march(*given, self._saved, self._records, self._watches)
        else:
            march(*given, [self._saved, self._records, *self._watches])

    def _end(self, load: int) -> End:
        """The last values and their frozen equations, if those were saved."""
        last = len(self._task.times) - 1
        if last < 0 or not (self._task.run.grid.is_steady or last in self._saved.balances[load]):
            return None
        is_end = self._task.run.grid.is_steady or self._task.times[-1] == self._task.run.grid.end
        return (self._saved.values[load][-1], self._saved.equations[load][last]) if is_end else None

    def warn(self) -> None:
        """Say what there is to say of the result."""
        long_run = self._task.long_run
        self._caveats = caveats_of(self._watches, is_written=bool(long_run and long_run.output))
        if self._task.run.grid.is_steady:
            floating = self._task.run.first.equations.floating
            floating.warn_if_undetermined([values[0] for values in self._saved.values])

    def outcomes(self, estimates: Sequence[ErrorEstimate] = ()) -> list[Solved]:
        """That of each load, given their estimates if those are known."""
        run = self._task.run
        return [
            self._outcome(load, self._task.times, run.grid.steps, list(estimates[load : load + 1]))
            for load in range(len(run.loads))
        ]

    def _outcome(
        self, load: int, times: Floats, steps: int, estimates: list[ErrorEstimate]
    ) -> Solved:
        task, saved, workspace = self._task, self._saved, self._workspace
        run = task.run
        is_repeatable = task.is_inexact and steps == run.grid.steps
        history = History(
            saved.equations[load],
            saved.values[load][:, : run.first.equations.size],
            run.datum,
            saved.balances[load],
            run.select(slice(load, load + 1)) if is_repeatable else None,
            self._tol,
            estimates,
            workspace.settings,
            holder(self._model, workspace),
            task.long_run.output if task.long_run else None,
            task.record,
            task.origin,
            self._guard.indicators[load],
            self._caveats.get(load),
        )
        recorded = dict(zip(task.record, self._records.values[load, :, : steps + 1], strict=True))
        step_times = run.grid.step_times[: steps + 1]
        count = max(steps, 1) * len(run.loads)
        solution = solution_of(
            self._model, workspace, history, (times, step_times), recorded, count
        )
        return Solved(solution, saved.values[load])


def holder(model: Model, workspace: Workspace) -> Callable[[], Workspace | None]:
    """How a solution finds a workspace again. A snapshot space may have let go of it by growing."""
    return (lambda: workspace) if isinstance(model, SnapshotSpace) else ref(workspace)


def solution_of(
    model: Model,
    workspace: Workspace,
    history: History,
    times: tuple[Floats, Floats],
    records: dict[str, Floats],
    steps: int,
) -> Solution:
    """The solution of a run, given its saved times and its steps', and how many steps it took."""
    space = None if isinstance(model, Network) else model
    iterations = None if workspace.iterations is None else workspace.iterations / steps
    return Solution(network_of(model), space, *times, records, iterations, history)


def best_attempt(
    task: Task,
    model: Model,
    workspace: Workspace,
    accuracy: Accuracy,
    watches: Callable[[], Sequence[Watch]],
) -> Attempt:
    """One that no sample has spoilt, if the task can be repeated to get that. Collective."""
    run = task.run
    is_sampled = run.is_sampled and not run.first.equations.is_linear
    if is_sampled and not (task.long_run or run.tape.has_update):
        for _ in range(_MOST_ATTEMPTS - 1):
            try:
                attempt = Attempt(task, model, workspace, accuracy, watches())
            except StepFailure:
                if not workspace.has_sampled:
                    raise
                break
            if not attempt.is_spoilt:
                return attempt
        task = replace(task, run=replace(run, is_sampled=False))
    return Attempt(task, model, workspace, accuracy, watches())
