"""Holding a run on a snapshot space to a tolerance, by a fine run that the space learns from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_norm
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.records import Quantity
from dolfinx_netms.problems.attempt import Attempt, Task, best_attempt
from dolfinx_netms.problems.snapshots import SnapshotSpace, with_datum
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.spaces.snapshots.basis import BATCH, SnapshotBasis
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.modal import Path
from dolfinx_netms.stepping.observers import Watch
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.systems.functionals import weighted_sums
from dolfinx_netms.systems.workspace import Workspace

#: The indicator is a random estimate, and must be this many times below the tolerance.
_MARGIN = 2.5
#: States are learnt to this share of the tolerance, which leaves most of it for other parameters.
_LEARNT = 0.03
_FIELD = ""


def within_tolerance(
    task: Task,
    space: SnapshotSpace,
    workspace: Workspace,
    accuracy: Accuracy,
    watches: Callable[[], Sequence[Watch]],
) -> Attempt:
    """A run on the space if its indicator allows that, or else a fine one. Collective."""
    tol = accuracy.tol
    assert tol is not None
    controlled = {f"control {k}": each for k, each in enumerate(accuracy.with_values)}
    sampled = replace(task, run=replace(task.run, is_sampled=True), allowed=tol)
    # Files must not get a run that may be thrown away.
    trial = replace(sampled, long_run=None, record={**controlled, **task.record})
    rough = replace(accuracy, tol=None)
    try:
        attempt = best_attempt(trial, space, workspace, rough, watches)
        reduced = [each.solution for each in attempt.outcomes()]
    except ConvergenceError:
        reduced = []
    if reduced and all(_is_trusted(space, each, tol) for each in reduced):
        if task.long_run or controlled:
            attempt = best_attempt(sampled, space, workspace, rough, watches)
        return attempt

    learner = _Learner(space, task.run, tol)
    every_step = range(1, task.run.grid.steps + 1)
    accuracy = replace(accuracy, tol=learner.tol, steps=every_step)
    fine = Workspace(space.network, task.origin.settings)
    attempt = Attempt(task, space.network, fine, accuracy, [*watches(), learner])
    for ours, (exact, _) in zip(reduced, attempt.outcomes(), strict=False):
        _compare(space, ours, exact)
    learner.finish()
    return attempt


def _is_trusted(space: SnapshotSpace, solution: Solution, tol: float) -> bool:
    """Whether a reduced solution is within a tolerance. A new record must first be compared."""
    known = space.understatements
    factors = [
        known.get(_FIELD, 1.0),
        *(known.get(key, np.inf) for key in _keys(solution).values()),
    ]
    indicator = solution.indicator
    return (
        indicator is not None
        and max(factors) < np.inf
        and _MARGIN * max(factors) * indicator <= tol
    )


def _keys(solution: Solution) -> Mapping[str, str]:
    records = solution._history.record.items()
    return {name: f"{type(each).__name__} {name}" for name, each in records}


def _compare(space: SnapshotSpace, reduced: Solution, fine: Solution) -> None:
    """Note how far the indicator understated the errors of a run. Collective."""
    comm = space.network.comm
    # Far outside the space the indicator is rough, and has no need to be better.
    if not (reduced.indicator and reduced.indicator < 10 * space.warning_level):
        return
    errors = {}
    for name, key in _keys(reduced).items():
        ours = reduced.records[name]
        # What is only controlled counts at the end.
        ours = ours if name in fine.records else ours[-1:]
        exact = fine.records.get(name)
        exact = np.nan_to_num(
            _last(fine, reduced._history.record[name]) if exact is None else exact
        )
        error = np.abs(np.nan_to_num(ours) - exact).max()
        errors[key] = error / (np.abs(exact).max() or 1.0)
    if len(fine.times):
        ours, exact = (np.nan_to_num(each._history.values[-1]) for each in (reduced, fine))
        errors[_FIELD] = global_norm(comm, ours - exact) / (global_norm(comm, exact) or 1.0)
    for key, error in errors.items():
        factor = error / max(reduced.indicator, space.tol)
        space.understatements[key] = max(space.understatements.get(key, 1.0), float(factor))


def _last(solution: Solution, quantity: Quantity) -> Floats:
    """A quantity at the last saved time; NaN if there is none."""
    if not len(solution.times):
        return np.full(1, np.nan)
    transport = solution._along_edges(None)[0]
    weights = [Pattern.of(quantity.weights(transport))]
    return weighted_sums(solution.network.comm, weights, solution.u[:, None])[0]


class _Learner:
    """An observer that compresses the states of a fine run as they come. Collective.

    Attributes:
        tol: What the run must be solved to.
    """

    def __init__(self, space: SnapshotSpace, run: Run, tol: float) -> None:
        assert isinstance(space.basis, SnapshotBasis)
        self._space = space
        self._basis = space.basis
        self._run = run
        self._waiting: list[Floats] = []
        self.tol = min(space.tol, _LEARNT * tol)

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        self._waiting += list(advance.state.values().T)
        if len(self._waiting) >= BATCH:
            self._compress()

    def observe_path(self, loads: slice, path: Path) -> None:
        for step in range(path.run.grid.steps + 1):
            self.observe(step, loads, path.advance(step))

    def _compress(self) -> None:
        states = with_datum(self._run.first.equations, self._waiting, self._run.datum)
        self._basis = self._basis.with_states(states, self.tol)
        self._waiting = []

    def warn_if_exceeded(self) -> None:
        """It has no limit."""

    def finish(self) -> None:
        """Give the space what was learnt."""
        self._compress()
        grid = self._run.grid
        self._space.learn(self._basis, 0.0 if grid.is_steady else grid.end - grid.start, self.tol)
