"""Carrying out a run by the cheapest stepper, and keeping what is wanted of its states."""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.spaces.space import Space
from dolfinx_netms.stepping import krylov
from dolfinx_netms.stepping.backward_euler import backward_euler
from dolfinx_netms.stepping.modal import modal_path
from dolfinx_netms.stepping.nonlinear import StepFailure, nonlinear_states
from dolfinx_netms.stepping.observers import Observer, SavedStates
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.stepping.steady import steady_state
from dolfinx_netms.systems.nonlinear import NonlinearEquations
from dolfinx_netms.systems.system import State, System, Workspace

#: The error of a solve can be a few times its residual.
_MARGIN = 0.3
#: A rate is a small difference of values, and needs more of their digits.
_RATE_MARGIN = 3e-3


def march(
    run: Run, workspace: Workspace, accuracy: Accuracy, observers: Sequence[Observer]
) -> None:
    """Show the observers every state of a run on a workspace's space. Collective."""
    equations = run.frame(1).equations
    if isinstance(equations, NonlinearEquations):
        with Timer("netms: solve"):
            for load in range(len(run.loads)):
                _show_nonlinear(run, load, workspace, observers)
        return
    system = workspace.system(equations)
    with Timer("netms: solve"):
        for loads in krylov.groups(run, system, accuracy):
            _show(run.select(loads), loads, system, accuracy, observers)


def _show_nonlinear(
    run: Run, load: int, workspace: Workspace, observers: Sequence[Observer]
) -> None:
    loads = slice(load, load + 1)
    try:
        for step, state in enumerate(nonlinear_states(run.select(loads), workspace)):
            for observer in observers:
                observer.observe(step, loads, None, state, None)
    except StepFailure as failure:
        failure.load = load
        raise


def _show(
    run: Run, loads: slice, system: System, accuracy: Accuracy, observers: Sequence[Observer]
) -> None:
    if not run.grid.is_steady and krylov.pays(run, system, accuracy):
        system = krylov.reduce(run, system, accuracy) or system
    if path := modal_path(run, system):
        for observer in observers:
            observer.observe_path(loads, path)
        return
    before = None
    for step, (used, state) in enumerate(_states(run, system, accuracy)):
        for observer in observers:
            observer.observe(step, loads, used, state, before)
        before = state


def prepare(run: Run, workspace: Workspace, accuracy: Accuracy) -> None:
    """Make the matrices and the solver that the run will begin with. Collective."""
    equations = run.frame(1).equations
    if isinstance(equations, NonlinearEquations):
        assert not isinstance(workspace.space, Space)
        equations.subspace(workspace.space)
        return
    system = workspace.system(equations)
    shortcut = krylov.pays(run, system, accuracy)
    system.solver(krylov.pole(run.grid, accuracy) if shortcut else 1 / run.grid.dt)


def _states(run: Run, system: System, accuracy: Accuracy) -> Iterator[tuple[System, State]]:
    rtol = accuracy.tol and _MARGIN * accuracy.tol / run.grid.steps
    if rtol and accuracy.with_values:
        rtol *= _RATE_MARGIN
    if run.grid.is_steady:
        return iter(
            [(system, steady_state(run, system, rtol, balanced=bool(accuracy.with_values)))]
        )
    return backward_euler(run, system, rtol)


def values_at(run: Run, workspace: Workspace, accuracy: Accuracy, times: Floats) -> Floats:
    """The values of a run's one load, less its datum, with a row for each time. Collective."""
    saved = SavedStates(run.grid, times, 1, balances=False)
    march(run, workspace, accuracy, [saved])
    return np.nan_to_num(saved.values[0], copy=False)
