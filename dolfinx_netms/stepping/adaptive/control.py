"""Error-controlled time stepping: which steps to take."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError, require_positive
from dolfinx_netms.base.parallel import global_norm
from dolfinx_netms.stepping.adaptive.runge_kutta import LostInRoundOff, RungeKutta
from dolfinx_netms.stepping.linearisation import NoConvergence

_TIGHTEST = 1e-12
#: Values between steps are off by up to several times the error that the methods estimate.
_MARGIN = 0.2
#: A step size is used this often before it is merely doubled, to pay for its factorisation.
_STEPS_PER_SIZE = 6
#: A jump in the loads is crossed in fewer steps of the least size than this.
_STEPS_AT_A_JUMP = 200
#: A run goes on from its values alone by backward Euler steps of this share of its next step.
_RESTART = 1e-3
_TOO_ROUGH = (
    "the loads or the solution are too rough there, or the linear solver too noisy; if the loads "
    "jump, end the run there and start another"
)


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
        level: A value that all lie near to, whose digits do not count.
        varies: Whether the loads change.
        only_decays: Whether each mode decays under a constant load, as in plain diffusion.
    """

    start: float
    end: float
    first: float
    earliest: float
    longest: float
    level: float
    varies: bool
    only_decays: bool


@dataclass
class Progress:
    """How far a run has come, and all else that its next steps depend on but the values.

    Attributes:
        accuracy: The relative error that its tolerances amount to.
        euler_step: The size of the backward Euler steps that began it.
        offset: The time that they took.
        position: The share of the rest that is done.
        size: That of the next step.
        uses: How often that size has been used in a row.
        at_least: How many steps in a row had the least size.
        largest: The largest size of the values so far.
    """

    accuracy: float = 0.0
    euler_step: float = 0.0
    offset: float = 0.0
    position: float = 0.0
    size: float = 0.0
    uses: int = 0
    at_least: int = 0
    largest: float = 0.0


def _power_of_two_below(value: float) -> float:
    return float(2.0 ** np.floor(np.log2(value)))


def _euler_step(stepper: RungeKutta, span: Span, first: float, accuracy: float) -> float:
    """A size for the backward Euler steps that begin a run, whose error nothing checks."""
    # They leave an error of about (dt / t)² at the time t, unless the loads are singular.
    dt = 0.01 * accuracy**0.5 * first
    if not span.varies:
        return dt
    usual = stepper.load_size(*(share * first for share in (0.3, 0.7, 1.0)))
    for _ in range(12):
        size = stepper.load_size(dt)
        if size <= 2 * usual or dt * size <= 0.1 * accuracy * first * usual:
            return dt
        dt /= 100
        usual = usual or size
    raise ConvergenceError(f"the loads have no bound at the start, t = {span.start:g}")


def _begin(
    stepper: RungeKutta, initial: Floats, span: Span, dt: float, elapsed: float = 0.0
) -> None:
    for tries in range(6):
        try:
            return stepper.begin(initial, dt / 10**tries, elapsed)
        except LostInRoundOff:
            # This uses up the margin in dt, which constant loads do not need.
            if span.varies:
                raise
            return stepper.begin(initial, 50 * dt, elapsed)
        except NoConvergence as failure:
            cause = failure
    raise ConvergenceError(
        f"Newton's method failed at the start, t = {span.start + elapsed:g}: {cause}"
    )


def _is_jump(stepper: RungeKutta, step: float, length: float) -> bool:
    """Whether the loads are hardly larger now than well before and after a step."""
    here = stepper.elapsed
    around = (max(here - 1e3 * step, step), min(here + 1e3 * step, length))
    return stepper.load_size(here) <= 10 * stepper.load_size(*around)


class _ErrorControl:
    """Judges attempts, against the largest size of the values so far. Collective."""

    def __init__(
        self, stepper: RungeKutta, span: Span, tolerances: Tolerances, progress: Progress
    ) -> None:
        self._stepper = stepper
        self._span = span
        self._tolerances = tolerances
        self._progress = progress
        self.failure: NoConvergence | None = None

    def excess(self, end: float, dt: float) -> float:
        """The error of an attempt over what is allowed; infinite if it fails."""
        stepper = self._stepper
        self.failure = None
        try:
            error, stages = stepper.attempt(end, dt)
        except NoConvergence as failure:
            self.failure = failure
            return np.inf
        levels = {0.0, self._span.level}
        sizes = [min(stepper.norm(stage, level) for level in levels) for stage in stages]
        if not np.isfinite(sizes).all():
            raise ConvergenceError(
                f"the solution overflowed after t = {self._span.start + stepper.elapsed:g}; "
                "rescale the coefficients or loads"
            )
        # Rejected steps count too: they tell the scale of a load that sets in on a zero state.
        largest = self._progress.largest = max(self._progress.largest, *sizes)
        rtol, atol = self._tolerances.rtol, self._tolerances.atol
        allowed = (rtol * largest if atol is None else atol) + rtol * sizes[-1]
        return error / max(_MARGIN * allowed, 1e-290)


def adaptive_steps(
    stepper: RungeKutta,
    initial: Floats,
    span: Span,
    order: int,
    tolerances: Tolerances,
    at: Progress,
) -> Iterator[float]:
    """Take steps from some values, and yield the time after each. Collective.

    Steps are the run divided by powers of two, and begin at multiples of their size. So few sizes
    are factorised, and the last step ends at the end. ``at`` is kept up to date. If it is that of
    an earlier run, the values are those that it had reached.
    """
    accuracy = tolerances.rtol
    first = min(span.first, span.longest)
    is_restart = bool(at.position)
    if not is_restart:
        if tolerances.atol is not None and (norm := global_norm(stepper.comm, initial)):
            share = tolerances.atol * stepper.comm.allreduce(len(initial)) ** 0.5 / norm
            accuracy = max(min(accuracy, share), 0.01 * _TIGHTEST)
        at.accuracy = float(accuracy)
        at.euler_step = float(_euler_step(stepper, span, first, accuracy))
        _begin(stepper, initial, span, at.euler_step)
        at.offset = stepper.elapsed
    accuracy, dt, offset = at.accuracy, at.euler_step, at.offset
    length = span.end - span.start - offset

    # Where modes only decay, L-stable steps of h leave an error of about (h / t)^order / 50 at the
    # time t, however stiff the network is. Nothing shorter is needed.
    enough = _power_of_two_below(min(2 * accuracy ** (1 / order), 0.25) * first / length)
    most = _power_of_two_below(min(1.01 * span.longest / length, 1.0))
    if not is_restart:
        at.size = enough
        if not span.only_decays:
            at.size = min(enough, _power_of_two_below(min(span.earliest, 1e4 * dt) / length))
    control = _ErrorControl(stepper, span, tolerances, at)

    def attempt() -> float:
        end, step = offset + (at.position + at.size) * length, at.size * length
        if is_restart:
            elapsed = offset + at.position * length
            _begin(stepper, initial, span, _RESTART * step, elapsed)
            step -= stepper.elapsed - elapsed
        return control.excess(end, step)

    while at.position < 1:
        least = max(enough, 1e-14 * at.position)
        if not span.only_decays:
            # No step meets the tolerance across a jump, but in one this short nothing is lost.
            negligible = max(1e-3 * accuracy, 1e-14) * max(at.position, 1e4 * dt / length)
            least = max(negligible, 8 * np.spacing(abs(span.start)) / length * span.varies)
        least = min(_power_of_two_below(least), at.size)
        while (excess := attempt()) > 1 and at.size != least:
            at.uses = 0
            at.size = max(at.size / 4, least)
        is_restart = False
        at.at_least = at.at_least + 1 if at.size == least and not span.only_decays else 0
        is_rough = at.at_least and not _is_jump(stepper, least * length, offset + length)
        if control.failure or is_rough or at.at_least > _STEPS_AT_A_JUMP:
            cause = f"Newton's method failed: {control.failure}" if control.failure else _TOO_ROUGH
            now = span.start + stepper.elapsed
            raise ConvergenceError(f"no step meets the tolerance at t = {now:g}: {cause}")
        stepper.accept()
        at.position += at.size
        at.uses += 1
        room = excess ** (-1 / order) if excess else np.inf
        for growth in (8, 4, 2) if at.uses >= _STEPS_PER_SIZE else (8, 4):
            longer = growth * at.size
            if growth <= 0.9 * room and longer <= most and at.position % longer == 0:
                at.uses = 0
                at.size = longer
                break
        yield span.end if at.position == 1 else min(span.start + stepper.elapsed, span.end)
