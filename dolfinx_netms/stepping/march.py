"""Carrying out a run by the cheapest stepper, and keeping what is wanted of its states."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.linalg import policy
from dolfinx_netms.stepping import krylov
from dolfinx_netms.stepping.backward_euler import Advance, StepFailure, backward_euler
from dolfinx_netms.stepping.modal import modal_path
from dolfinx_netms.stepping.newton import Newton
from dolfinx_netms.stepping.observers import Observer, Past, SavedStates
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.stepping.steady import steady_state
from dolfinx_netms.systems.system import System
from dolfinx_netms.systems.workspace import Workspace

#: The error of a solve can be a few times its estimate.
_MARGIN = 0.3
#: A rate is a small difference of values, and needs more of their digits.
_RATE_MARGIN = 3e-3
#: A tolerance that is shared among this many steps leaves each enough digits for its records.
_ENOUGH_STEPS = 30


def march(
    run: Run,
    workspace: Workspace,
    accuracy: Accuracy,
    observers: Sequence[Observer],
    past: Past | None = None,
) -> None:
    """Show the observers each state of a run on a workspace's space, after any past. Collective."""
    workspace.allow_sampling(
        run.first if run.is_sampled else None, run.initial, run.tape.has_update
    )
    system = System.of(run.first.equations, workspace)
    with Timer("netms: solve"):
        for loads in _level_groups(krylov.groups(run, system, accuracy), past):
            if not workspace.holds(system.equations):
                system = System.of(system.equations, workspace)
            try:
                _show(run.select(loads), loads, system, accuracy, observers, past)
            except StepFailure as failure:
                failure.load = loads.start
                raise


def _level_groups(groups: Sequence[slice], past: Past | None) -> Iterator[slice]:
    """The groups, cut wherever one load has come further than the next."""
    for group in groups:
        for _, level in groupby(
            range(group.start, group.stop), lambda k: past and past.steps_done(k)
        ):
            loads = list(level)
            yield slice(loads[0], loads[-1] + 1)


def _show(
    run: Run,
    loads: slice,
    system: System,
    accuracy: Accuracy,
    observers: Sequence[Observer],
    past: Past | None,
) -> None:
    done = past.steps_done(loads.start) if past else 0
    # A short cut costs the same from the start as from any later step.
    if done < run.grid.steps:
        if krylov.pays(run, system, accuracy):
            system = krylov.reduce(run, system, accuracy) or system
        if path := modal_path(run, system):
            for observer in observers:
                observer.observe_path(loads, path)
            return
    newton = _newton(run, system, accuracy)
    if run.grid.is_steady:
        advances = iter([Advance(system, steady_state(run, system, newton))])
    elif past and done:
        advances = backward_euler(run, system, newton, done, past.replay(run, loads, system))
    else:
        advances = backward_euler(run, system, newton)
    for step, advance in enumerate(advances, start=done and done + 1):
        for observer in observers:
            observer.observe(step, loads, advance)


def prepare(run: Run, workspace: Workspace, accuracy: Accuracy) -> None:
    """Make the space, and for a linear run the solver that it will begin with. Collective."""
    system = System.of(run.first.equations, workspace)
    if system.equations.is_linear:
        shortcut = krylov.pays(run, system, accuracy)
        shift = krylov.pole(run.grid, accuracy) if shortcut else 1 / run.grid.dt
        system.defect(system.solver(shift), system.operator(shift), shift)


def _newton(run: Run, system: System, accuracy: Accuracy) -> Newton:
    # Newton's method bounds its own error with room to spare.
    margin = _MARGIN if system.equations.is_linear or run.grid.is_steady else 1.0
    tol = accuracy.tol and margin * accuracy.tol / run.grid.steps
    has_rates = bool(accuracy.with_values or (accuracy.every_step and run.grid.is_steady))
    if tol and has_rates:
        tol *= _RATE_MARGIN
    elif tol and accuracy.every_step:
        tol *= min(run.grid.steps / _ENOUGH_STEPS, 1.0)
    space = system.space
    if not (system.equations.is_linear or space.is_reduced) and policy.is_tiny(space.size):
        # All digits cost next to nothing, as they do in a linear problem of this size.
        tol = None
    return Newton(tol, balanced=has_rates)


def values_at(
    run: Run, workspace: Workspace, accuracy: Accuracy, times: Floats, *others: Observer
) -> Floats:
    """The values of a run's one load, less its datum, with a row for each time. Collective."""
    saved = SavedStates(run.grid, times, 1, balances=False)
    march(run, workspace, accuracy, [saved, *others])
    return np.nan_to_num(saved.values[0], copy=False)
