"""Error-controlled time stepping: which steps to take, and what to keep of them."""

from collections.abc import Generator, Sequence
from contextlib import closing
from numbers import Real
from typing import Any

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError, require_positive
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import report_progress, require_memory
from dolfinx_netms.network.fields import depends_on_time
from dolfinx_netms.solvers.adaptive.runge_kutta import Stepper, read_options
from dolfinx_netms.solvers.adaptive.stages import Equations, LostInRoundOff
from dolfinx_netms.solvers.conditions import Modulated, Source
from dolfinx_netms.solvers.driver import Record, record_weights
from dolfinx_netms.solvers.loading import Loading
from dolfinx_netms.solvers.solution import Solution
from dolfinx_netms.solvers.stepping import Run

_TIGHTEST = 1e-12
_EULER_STEPS = 3
#: Loads that change are looked at in at least this many steps.
_FEWEST_STEPS = 64
#: A step size is used this often before it is merely doubled, to pay for its factorisation.
_STEPS_PER_SIZE = 6
#: A jump in the loads is crossed in fewer steps of the least size than this.
_STEPS_AT_A_JUMP = 200


def loads_vary(loading: Loading, source: Source) -> bool:
    """Whether the Dirichlet values of a loading, or the source it was made from, change in time."""
    parts: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    return any(isinstance(part, Modulated) or depends_on_time(part) for part in parts) or any(
        condition.varies or condition.modulation for condition in loading.boundary.conditions
    )


def check_tolerances(rtol: float, atol: float | None) -> None:
    """Refuse tolerances that mean nothing, or that double precision cannot meet."""
    if not isinstance(rtol, Real) or not _TIGHTEST <= rtol < 1:
        raise InputError(f"rtol must be at least {_TIGHTEST:g} and below 1, not {rtol!r}")
    if atol is not None:
        require_positive("atol", atol)


def integrate(
    run: Run,
    times: Floats | None,
    *,
    varies: bool,
    rtol: float,
    atol: float | None = None,
    max_step: float | None = None,
    record: Record | None = None,
    petsc_options: Options | None = None,
) -> Solution:
    """Integrate the one load of a run from its start to its end. Collective.

    Args:
        run: The run. Its own steps are not used.
        times: When to keep nodal values, ascending. None keeps those of every step.
        varies: Whether the load changes in time.
        rtol: The relative tolerance.
        atol: The absolute one.
        max_step: The longest step, if the load changes.
        record: Rates and averages to keep at every step.
        petsc_options: Options for the TS.
    """
    check_tolerances(rtol, atol)
    order, limit = read_options(petsc_options)
    model, network, record = run.model, run.model.network, record or {}
    start, end, initial = run.grid.start, run.grid.end, run.initial[:, 0]
    wanted = np.array([start]) if times is None else times
    _require_room(run, len(wanted))
    weights = record_weights(network, record)
    equations = Equations(model, run.loadings[0], weights, varies)

    at_start = wanted <= start + 1e-14 * (end - start)
    first = min(wanted[~at_start], default=end) - start
    longest = end - start
    if varies:
        longest = min(longest / _FEWEST_STEPS, max_step or np.inf)
    if stepwise := bool(record) or times is None:
        first = min(first, _earliest_of_interest(run))
    step_times, records = [start], [global_sum(network.comm, initial @ weights)]
    states = [initial] * np.count_nonzero(at_start)

    steps = _march(run, equations, min(first, longest), longest, order, rtol, atol)
    with Timer("netms: integrate"), closing(equations), closing(steps):
        for count, stepper in enumerate(steps, start=1):
            now = stepper.time(stepper.position)
            if count == limit and stepper.position < 1:
                raise ConvergenceError(
                    f"{limit:,} steps reached only t = {now:g} of {end:g}; loosen rtol or atol, "
                    "or raise ts_max_steps in petsc_options"
                )
            for time in wanted[len(states) : np.searchsorted(wanted, now, side="right")]:
                states.append(equations.nodal(time, stepper.state(time)))
            # The first steps pass over what dies out before anything is asked for.
            if now > step_times[-1] and not (stepwise and now < start + first):
                step_times.append(now)
                records.append(equations.records(now, stepper.state()))
                if times is None:
                    _require_room(run, len(states))
                    states.append(equations.nodal(now, stepper.state()))
            report_progress("time steps", int(1000 * stepper.position), 1000)
    return Solution(
        network,
        model.space,
        np.array(step_times) if times is None else times,
        np.array(states).reshape(len(states), len(initial)),
        np.array(step_times),
        dict(zip(record, np.array(records).T, strict=True)),
        None if equations.iterations is None else equations.iterations / count,
    )


def _require_room(run: Run, states: int) -> None:
    network = run.model.network
    needed = 16.0 * states * len(network.x)
    require_memory(network.comm, needed, f"keeping {states:,} states", "save fewer times")


def _earliest_of_interest(run: Run) -> float:
    """A time after the start by which an average node has hardly begun to change."""
    model, span = run.model, run.grid.end - run.grid.start
    totals = [model.network.capacity.sum(), (model.network.degree + model.reaction).sum()]
    capacity, conductance = global_sum(model.network.comm, totals)
    relaxation = capacity / conductance if capacity and conductance else np.inf
    return float(np.clip(relaxation / 10, 1e-12 * span, 1e-2 * span))


def _power_of_two_below(value: float) -> float:
    return float(2.0 ** np.floor(np.log2(value)))


def _euler_step(equations: Equations, start: float, first: float, accuracy: float) -> float:
    """A size for the backward Euler steps that begin a run, whose error nothing checks."""
    # They leave an error of about (dt / t)² at the time t, unless the loads are singular.
    dt = 0.01 * accuracy**0.5 * first
    if not equations.varies:
        return dt
    usual = equations.load_size(*(start + share * first for share in (0.3, 0.7, 1.0)))
    for _ in range(12):
        size = equations.load_size(start + dt)
        if size <= 2 * usual or dt * size <= 0.1 * accuracy * first * usual:
            return dt
        dt /= 100
        usual = usual or size
    raise ConvergenceError(f"the loads have no bound at the start, t = {start:g}")


def _begin(run: Run, equations: Equations, dt: float) -> tuple[float, Floats, Floats]:
    """The time, state and slope after the backward Euler steps."""

    def after(step: float) -> tuple[float, Floats, Floats]:
        times = run.grid.start + step * np.arange(1, _EULER_STEPS + 1)
        return times[-1], *equations.start(run.initial[:, 0], times, step)

    try:
        return after(dt)
    except LostInRoundOff:
        # This uses up the margin in dt, which constant loads do not need.
        if equations.varies:
            raise
        return after(50 * dt)


def _is_jump(equations: Equations, stepper: Stepper, step: float) -> bool:
    """Whether the loads are hardly larger now than well before and after a step."""
    here = stepper.position
    around = (stepper.time(at) for at in (max(here - 1e3 * step, 0), min(here + 1e3 * step, 1)))
    return equations.load_size(stepper.time(here)) <= 10 * equations.load_size(*around)


def _march(
    run: Run,
    equations: Equations,
    first: float,
    longest: float,
    order: int,
    rtol: float,
    atol: float | None,
) -> Generator[Stepper, None, None]:
    """The stepper after each step. The tolerance holds from ``first`` after the start.

    Steps are the run divided by powers of two, and begin at multiples of their size. So few sizes
    are factorised, and the last step ends at the end.
    """
    network, initial, end = run.model.network, run.initial[:, 0], run.grid.end
    accuracy = rtol
    if atol is not None and (norm := global_norm(network.comm, initial)):
        accuracy = max(min(rtol, atol * network.num_nodes**0.5 / norm), 0.01 * _TIGHTEST)
    dt = _euler_step(equations, run.grid.start, first, accuracy)
    start, state, slope = _begin(run, equations, dt)
    span = end - start

    # Under constant loads, L-stable steps of h leave an error of about (h / t)^order / 50 at the
    # time t, however stiff the network is. Nothing shorter is needed.
    size = enough = _power_of_two_below(min(2 * accuracy ** (1 / order), 0.25) * first / span)
    most = _power_of_two_below(min(1.01 * longest / span, 1.0))
    if equations.varies:
        size = min(size, _power_of_two_below(min(_earliest_of_interest(run), 1e4 * dt) / span))
    stepper = Stepper(equations, start, end, state, slope, order=order, rtol=rtol, atol=atol)
    uses = at_least = 0
    try:
        while (position := stepper.position) < 1:
            least = max(enough, 1e-14 * position)
            if equations.varies:
                # No step meets the tolerance across a jump, but in one this short nothing is lost.
                negligible = max(1e-3 * accuracy, 1e-14) * max(position, 1e4 * dt / span)
                least = max(negligible, 8 * np.spacing(abs(start)) / span)
            least = min(_power_of_two_below(least), size)
            taken, room = stepper.step(size, least)
            at_least = at_least + 1 if equations.varies and taken == least else 0
            if at_least > _STEPS_AT_A_JUMP or (
                at_least and not _is_jump(equations, stepper, least)
            ):
                raise ConvergenceError(
                    f"no step meets the tolerance at t = {stepper.time(position):g}: the loads "
                    "are too rough there, or the linear solver too noisy; if they jump, end the "
                    "run there and start another"
                )
            yield stepper
            uses, size = uses + 1 if taken == size else 1, taken
            for growth in (8, 4, 2) if uses >= _STEPS_PER_SIZE else (8, 4):
                longer = growth * size
                if growth <= 0.9 * room and longer <= most and stepper.position % longer == 0:
                    uses, size = 0, longer
                    break
    finally:
        stepper.close()
