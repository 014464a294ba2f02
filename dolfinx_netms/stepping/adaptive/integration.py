"""A run with error-controlled steps, and what is kept of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError, require_count
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import report_progress, require_memory
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Quantity
from dolfinx_netms.linalg.policy import without_dashes
from dolfinx_netms.stepping.adaptive.control import Progress, Span, Tolerances, adaptive_steps
from dolfinx_netms.stepping.adaptive.runge_kutta import RungeKutta
from dolfinx_netms.stepping.adaptive.tableaux import TABLEAUX
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.observers import Balance, Observer, Records, saved_state
from dolfinx_netms.systems.inputs import Inputs, Instant
from dolfinx_netms.systems.system import State, System
from dolfinx_netms.systems.workspace import Workspace

#: Loads that change are looked at in at least this many steps.
_FEWEST_STEPS = 64
#: Factorisations are kept for this many unknowns in all, but for two to eight step sizes.
_KEPT_UNKNOWNS = 100_000
#: The error of a nonlinear stage, as a share of a step's.
_STAGE_SHARE = 1e-3


@dataclass(frozen=True)
class Wanted:
    """What to keep of a run.

    Attributes:
        times: When to keep the values, ascending. None keeps those of every step.
        quantities: What to record at every step.
        datum: What was taken off all values.
        observers: Whom else to show the steps.
    """

    times: Floats | None
    quantities: Sequence[Quantity]
    datum: float
    observers: Sequence[Observer] = ()


class Trajectory:
    """What is kept: values, equations and balances by saved time, and records by step.

    Args:
        keeps_all: Whether a saved state stays when the next one comes.

    Attributes:
        count: How many states have been saved.
    """

    def __init__(self, *, keeps_all: bool = True) -> None:
        self.keeps_all = keeps_all
        self.steps = self.count = 0
        self.step_times: list[float] = []
        self.records: list[Floats] = []
        self.times: list[float] = []
        self.values: list[Floats] = []
        self.equations: dict[int, Equations] = {}
        self.balances: dict[int, Balance] = {}

    def save(self, advance: Advance) -> None:
        """Keep another state. Collective."""
        values, balance = saved_state(advance, 0, advance.state.values()[:, 0])
        if not self.keeps_all:
            self.times, self.values = [], []
        self.equations[len(self.times)] = balance.equations
        if advance.before is not None:
            self.balances[len(self.times)] = balance
        self.times.append(advance.state.time)
        self.values.append(values)
        self.count += 1

    def resume(self, system: System) -> tuple[Progress, Floats] | None:
        """Take in what an earlier run kept, if any did. Returns where it stopped. Collective."""
        return None

    def end_step(self, system: System, progress: Progress, state: Callable[[], State]) -> None:
        """Be told that all of a step has been kept. Collective."""


def integrate(
    inputs: Inputs,
    workspace: Workspace,
    initial: Floats,
    level: float,
    interval: tuple[float, float],
    wanted: Wanted,
    tolerances: Tolerances,
    max_step: float | None,
    petsc_options: Options | None,
    path: Trajectory,
) -> None:
    """Integrate one load over an interval, from values that may all lie near a level. Collective.

    What is wanted goes into the path. ``max_step`` holds only if the load changes in time.
    """
    order, limit = _read_options(petsc_options)
    start, end = interval
    equations = inputs.equations
    times = np.array([start]) if wanted.times is None else wanted.times
    _require_room(equations, len(times) if path.keeps_all else 1)
    stepwise = bool(wanted.quantities) or wanted.times is None
    span = _span(inputs, interval, times, level, max_step, stepwise=stepwise)
    stepper = RungeKutta(inputs, workspace, start, TABLEAUX[order], _STAGE_SHARE * tolerances.rtol)

    state = State.of_values(start, Instant(equations, [[]]), initial[:, None])
    recorder = Records(wanted.quantities, 1, 0, wanted.datum)
    if past := path.resume(stepper.system):
        progress, initial = past
        for observer in wanted.observers:
            observer.observe(0, slice(0, 1), Advance(stepper.system, state))
        state = State.of_values(path.step_times[-1], state.instant, initial[:, None])
        for observer in wanted.observers:
            observer.observe(path.steps, slice(0, 1), Advance(stepper.system, state))
    else:
        progress = Progress()
        path.step_times.append(start)
        path.records.append(recorder.measure(stepper.system, state))
        for _ in times[times <= start]:
            path.save(Advance(stepper.system, state))
    kept = int(np.clip(_KEPT_UNKNOWNS // max(stepper.system.space.size, 1), 2, 8))
    with Timer("netms: integrate"), workspace.keeping_solvers(kept):
        for now in adaptive_steps(stepper, initial, span, order, tolerances, progress):
            path.steps += 1
            if path.steps >= limit and now < end:
                raise ConvergenceError(
                    f"{limit:,} steps reached only t = {now:g} of {end:g}; loosen rtol or atol, "
                    "or raise ts_max_steps in petsc_options"
                )
            for time in times[path.count : np.searchsorted(times, now, side="right")]:
                path.save(stepper.advance(time))
            # The first steps pass over what dies out before anything is asked for.
            if now > path.step_times[-1] and not (stepwise and now < start + span.first):
                state = stepper.state(now)
                path.step_times.append(now)
                path.records.append(recorder.measure(stepper.system, state))
                for observer in wanted.observers:
                    observer.observe(path.steps, slice(0, 1), Advance(stepper.system, state))
                if wanted.times is None:
                    _require_room(equations, len(path.times))
                    path.save(stepper.advance(now))
            path.end_step(stepper.system, progress, partial(stepper.state, now))
            report_progress("time steps", int(1000 * (now - start) / (end - start)), 1000)
    if not equations.is_linear:
        equations.show(state.values()[:, 0])


def _read_options(options: Options | None) -> tuple[int, int]:
    """The order of the method and the limit on steps, from the user's options."""
    given = without_dashes(options)
    order, limit = str(given.pop("ts_arkimex_type", 4)), given.pop("ts_max_steps", 100_000)
    given.pop("ts_error_if_step_fails", None)
    if given.get("ts_type") == "arkimex":
        del given["ts_type"]
    if given:
        raise InputError(
            f"integrate takes the PETSc options ts_arkimex_type and ts_max_steps, not "
            f"{sorted(given)}; options for the linear solver go to the problem"
        )
    if order not in ("3", "4"):
        raise InputError(f"ts_arkimex_type must be 3 or 4, not {order!r}")
    return int(order), require_count("ts_max_steps", int(limit) if str(limit).isdigit() else limit)


def _span(
    inputs: Inputs,
    interval: tuple[float, float],
    times: Floats,
    level: float,
    max_step: float | None,
    *,
    stepwise: bool,
) -> Span:
    start, end = interval
    equations = inputs.equations
    varies = not inputs.is_constant or any(term.varies for term in equations.nonlinear)
    only_decays = not varies and equations.is_linear and equations.stiffness.is_symmetric
    earliest = _earliest_of_interest(equations, end - start)
    first = min(times[times > start], default=end) - start
    longest = min((end - start) / _FEWEST_STEPS, max_step or np.inf) if varies else end - start
    first = min(first, earliest) if stepwise else first
    return Span(start, end, first, earliest, longest, level, varies, only_decays)


def _require_room(equations: Equations, states: int) -> None:
    needed = 16.0 * states * equations.size
    require_memory(equations.network.comm, needed, f"keeping {states:,} states", "save fewer times")


def _earliest_of_interest(equations: Equations, length: float) -> float:
    network = equations.network
    absorbed = (equations.typical @ equations.unknowns.constant)[: len(network.x)]
    totals = [network.capacity.sum(), equations.graph.degree.sum() + np.abs(absorbed).sum()]
    capacity, conductance = global_sum(network.comm, totals)
    relaxation = capacity / conductance if capacity and conductance else np.inf
    return float(np.clip(relaxation / 10, 1e-12 * length, 1e-2 * length))
