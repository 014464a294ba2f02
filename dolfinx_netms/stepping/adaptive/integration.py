"""A run with error-controlled steps, and what is kept of them."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import report_progress, require_memory
from dolfinx_netms.operators.operator import Operator
from dolfinx_netms.stepping.adaptive.control import Span, Tolerances, adaptive_steps
from dolfinx_netms.stepping.adaptive.runge_kutta import Stepper, read_options
from dolfinx_netms.stepping.adaptive.stages import ImplicitForm
from dolfinx_netms.stepping.observers import Balance, Derive, Observer, Records
from dolfinx_netms.stepping.records import Quantity
from dolfinx_netms.systems.equations import Equations
from dolfinx_netms.systems.inputs import Frame, Inputs
from dolfinx_netms.systems.system import State, Workspace

#: Loads that change are looked at in at least this many steps.
_FEWEST_STEPS = 64
#: A slope is taken over this share of a step.
_INSTANT = 1e-6


@dataclass(frozen=True)
class Wanted:
    """What to keep of a run.

    Attributes:
        times: When to keep the values, ascending. None keeps those of every step.
        quantities: What to record at every step.
        derive: What to append to the values.
        observers: Whom else to show the steps.
    """

    times: Floats | None
    quantities: Sequence[Quantity]
    derive: Derive | None
    observers: Sequence[Observer] = ()


@dataclass(frozen=True)
class Trajectory:
    """What was kept: the values and the edges' operator by time, and the records by step."""

    times: Floats
    values: Floats
    step_times: Floats
    records: Floats
    steps: int
    transports: dict[int, Operator]


def integrate(
    inputs: Inputs,
    workspace: Workspace,
    initial: Floats,
    interval: tuple[float, float],
    wanted: Wanted,
    tolerances: Tolerances,
    max_step: float | None,
    petsc_options: Options | None,
) -> Trajectory:
    """Integrate one load from some values over an interval. Collective.

    ``max_step`` holds only if the load changes in time. The options are for the TS.
    """
    order, limit = read_options(petsc_options)
    start, end = interval
    times = np.array([start]) if wanted.times is None else wanted.times
    _require_room(inputs.equations, len(times))
    form = ImplicitForm(inputs, workspace)
    at_start = times <= start + 1e-14 * (end - start)
    first = min(times[~at_start], default=end) - start
    earliest = _earliest_of_interest(inputs.equations, end - start)
    longest = min((end - start) / _FEWEST_STEPS, max_step or np.inf) if form.varies else end - start
    if stepwise := bool(wanted.quantities) or wanted.times is None:
        first = min(first, earliest)

    state = State.of_values(start, Frame(inputs.equations, [[]]), initial[:, None])
    recorder = Records(wanted.quantities, 1, 0)
    step_times = [start]
    records = [recorder.measure(form.system, state)]
    values = [_kept(state, None, wanted.derive) for _ in times[at_start]]
    transports = dict.fromkeys(range(len(values)), inputs.equations.transport)
    span = Span(start, end, first, earliest, longest)
    steps = adaptive_steps(form, initial, span, order, tolerances)
    with Timer("netms: integrate"), closing(form), closing(steps):
        for count, stepper in enumerate(steps, start=1):
            now = stepper.time(stepper.position)
            if count == limit and stepper.position < 1:
                raise ConvergenceError(
                    f"{limit:,} steps reached only t = {now:g} of {end:g}; loosen rtol or atol, "
                    "or raise ts_max_steps in petsc_options"
                )
            for time in times[len(values) : np.searchsorted(times, now, side="right")]:
                values.append(_values_at(form, stepper, time, wanted.derive))
                transports[len(values) - 1] = form.system.equations.transport
            # The first steps pass over what dies out before anything is asked for.
            if now > step_times[-1] and not (stepwise and now < start + first):
                step_times.append(now)
                state = form.state(now, stepper.state())
                records.append(recorder.measure(form.system, state))
                for observer in wanted.observers:
                    observer.observe(count, slice(0, 1), form.system, state, None)
                if wanted.times is None:
                    _require_room(inputs.equations, len(values))
                    values.append(_values_at(form, stepper, now, wanted.derive))
                    transports[len(values) - 1] = form.system.equations.transport
            report_progress("time steps", int(1000 * stepper.position), 1000)
    times = np.array(step_times) if wanted.times is None else times
    kept = np.array(values) if values else np.zeros((0, 0))
    return Trajectory(times, kept, np.array(step_times), np.hstack(records), count, transports)


def _values_at(form: ImplicitForm, stepper: Stepper, time: float, derive: Derive | None) -> Floats:
    before = None
    if derive:
        earlier = min(time - _INSTANT * stepper.last_step, np.nextafter(time, -np.inf))
        before = form.state(earlier, stepper.state(earlier))
    return _kept(form.state(time, stepper.state(time)), before, derive)


def _kept(state: State, before: State | None, derive: Derive | None) -> Floats:
    values = state.values()[:, 0]
    return np.append(values, derive(values, Balance.of(0, state, before))) if derive else values


def _require_room(equations: Equations, states: int) -> None:
    needed = 16.0 * states * equations.size
    require_memory(equations.network.comm, needed, f"keeping {states:,} states", "save fewer times")


def _earliest_of_interest(equations: Equations, length: float) -> float:
    network = equations.network
    absorbed = equations.residual(np.ones(equations.size))[: len(network.x)]
    totals = [network.capacity.sum(), equations.graph.degree.sum() + np.abs(absorbed).sum()]
    capacity, conductance = global_sum(network.comm, totals)
    relaxation = capacity / conductance if capacity and conductance else np.inf
    return float(np.clip(relaxation / 10, 1e-12 * length, 1e-2 * length))
