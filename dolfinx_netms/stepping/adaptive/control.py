"""Error-controlled time stepping: which steps to take."""

from collections.abc import Generator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError, require_positive
from dolfinx_netms.base.parallel import global_norm
from dolfinx_netms.stepping.adaptive.runge_kutta import Stepper
from dolfinx_netms.stepping.adaptive.stages import ImplicitForm, LostInRoundOff

_TIGHTEST = 1e-12
_EULER_STEPS = 3
#: A step size is used this often before it is merely doubled, to pay for its factorisation.
_STEPS_PER_SIZE = 6
#: A jump in the loads is crossed in fewer steps of the least size than this.
_STEPS_AT_A_JUMP = 200


@dataclass(frozen=True)
class Tolerances:
    """The relative and the absolute error allowed in a step."""

    rtol: float
    atol: float | None

    def __post_init__(self) -> None:
        if not isinstance(self.rtol, Real) or not _TIGHTEST <= self.rtol < 1:
            raise InputError(f"rtol must be at least {_TIGHTEST:g} and below 1, not {self.rtol!r}")
        if self.atol is not None:
            require_positive("atol", self.atol)


@dataclass(frozen=True)
class Span:
    """The stretch of time to cover.

    Attributes:
        start: Its start.
        end: Its end.
        first: From how long after the start the tolerance must hold.
        earliest: A time after the start by which an average node has hardly begun to change.
        longest: The longest step.
    """

    start: float
    end: float
    first: float
    earliest: float
    longest: float


def _power_of_two_below(value: float) -> float:
    return float(2.0 ** np.floor(np.log2(value)))


def _euler_step(form: ImplicitForm, start: float, first: float, accuracy: float) -> float:
    """A size for the backward Euler steps that begin a run, whose error nothing checks."""
    # They leave an error of about (dt / t)² at the time t, unless the loads are singular.
    dt = 0.01 * accuracy**0.5 * first
    if not form.varies:
        return dt
    usual = form.load_size(*(start + share * first for share in (0.3, 0.7, 1.0)))
    for _ in range(12):
        size = form.load_size(start + dt)
        if size <= 2 * usual or dt * size <= 0.1 * accuracy * first * usual:
            return dt
        dt /= 100
        usual = usual or size
    raise ConvergenceError(f"the loads have no bound at the start, t = {start:g}")


def _begin(
    form: ImplicitForm, initial: Floats, start: float, dt: float
) -> tuple[float, Floats, Floats]:
    """The time, state and slope after the backward Euler steps."""

    def after(step: float) -> tuple[float, Floats, Floats]:
        times = start + step * np.arange(1, _EULER_STEPS + 1)
        return times[-1], *form.start(initial, times, step)

    try:
        return after(dt)
    except LostInRoundOff:
        # This uses up the margin in dt, which constant loads do not need.
        if form.varies:
            raise
        return after(50 * dt)


def _is_jump(form: ImplicitForm, stepper: Stepper, step: float) -> bool:
    """Whether the loads are hardly larger now than well before and after a step."""
    here = stepper.position
    around = (stepper.time(at) for at in (max(here - 1e3 * step, 0), min(here + 1e3 * step, 1)))
    return form.load_size(stepper.time(here)) <= 10 * form.load_size(*around)


def adaptive_steps(
    form: ImplicitForm, initial: Floats, times: Span, order: int, tolerances: Tolerances
) -> Generator[Stepper, None, None]:
    """The stepper after each step. Collective.

    Steps are the run divided by powers of two, and begin at multiples of their size. So few sizes
    are factorised, and the last step ends at the end.
    """
    accuracy = rtol = tolerances.rtol
    atol = tolerances.atol
    first = min(times.first, times.longest)
    end = times.end
    if atol is not None and (norm := global_norm(form.comm, initial)):
        accuracy = max(
            min(rtol, atol * form.comm.allreduce(len(initial)) ** 0.5 / norm), 0.01 * _TIGHTEST
        )
    dt = _euler_step(form, times.start, first, accuracy)
    start, state, slope = _begin(form, initial, times.start, dt)
    span = end - start

    # Under constant loads, L-stable steps of h leave an error of about (h / t)^order / 50 at the
    # time t, however stiff the network is. Nothing shorter is needed.
    size = enough = _power_of_two_below(min(2 * accuracy ** (1 / order), 0.25) * first / span)
    most = _power_of_two_below(min(1.01 * times.longest / span, 1.0))
    if form.varies:
        size = min(size, _power_of_two_below(min(times.earliest, 1e4 * dt) / span))
    stepper = Stepper(form, start, end, state, slope, order=order, rtol=rtol, atol=atol)
    uses = 0
    at_least = 0
    try:
        while (position := stepper.position) < 1:
            least = max(enough, 1e-14 * position)
            if form.varies:
                # No step meets the tolerance across a jump, but in one this short nothing is lost.
                negligible = max(1e-3 * accuracy, 1e-14) * max(position, 1e4 * dt / span)
                least = max(negligible, 8 * np.spacing(abs(start)) / span)
            least = min(_power_of_two_below(least), size)
            taken, room = stepper.step(size, least)
            at_least = at_least + 1 if form.varies and taken == least else 0
            if at_least > _STEPS_AT_A_JUMP or (at_least and not _is_jump(form, stepper, least)):
                raise ConvergenceError(
                    f"no step meets the tolerance at t = {stepper.time(position):g}: the loads "
                    "are too rough there, or the linear solver too noisy; if they jump, end the "
                    "run there and start another"
                )
            yield stepper
            uses = uses + 1 if taken == size else 1
            size = taken
            for growth in (8, 4, 2) if uses >= _STEPS_PER_SIZE else (8, 4):
                longer = growth * size
                if growth <= 0.9 * room and longer <= most and stepper.position % longer == 0:
                    uses = 0
                    size = longer
                    break
    finally:
        stepper.close()
