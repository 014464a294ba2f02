"""The times of a run."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, reject_any, require_count, require_positive
from dolfinx_netms.network.data import real_array

#: Times this close, in steps, are the same.
_SAME = 1e-8


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps from ``start`` to exactly ``end``. A steady run is one infinite step."""

    start: float
    end: float
    steps: int
    dt: float

    @property
    def is_steady(self) -> bool:
        """Whether it is the one infinite step."""
        return self.dt == np.inf

    @property
    def step_times(self) -> Floats:
        """The start and the end of every step; for a steady run, just 0."""
        return np.linspace(self.start, self.end, 1 if self.is_steady else self.steps + 1)

    @property
    def slack(self) -> float:
        """How far a time may be from the end of a step, and still be that."""
        return _slack(self.start, self.end, self.dt) * self.dt

    def time(self, step: int) -> float:
        """The time at the end of a step. Step 0 is the start."""
        return self.end if step == self.steps else self.start + step * self.dt

    def position(self, time: float) -> tuple[int, float]:
        """The step in which a time falls, and how much of that step is done by then."""
        if time == self.end:
            return self.steps, 1.0
        steps = (time - self.start) / self.dt
        if abs(steps - round(steps)) <= _slack(self.start, self.end, self.dt):
            return round(steps), 1.0
        return int(steps) + 1, steps % 1

    def shares(self, times: Floats) -> dict[int, list[tuple[int, float]]]:
        """Linear interpolation: for each step, the times that it enters and its share in them."""
        shares: dict[int, list[tuple[int, float]]] = {}
        for index, time in enumerate(times):
            step, done = self.position(time)
            shares.setdefault(step, []).append((index, done))
            if done < 1:
                shares.setdefault(step - 1, []).append((index, 1 - done))
        return shares


STEADY = TimeGrid(0.0, 0.0, 1, np.inf)


def _slack(start: float, end: float, dt: float) -> float:
    """How many steps a time may be off by rounding. Clock times leave few digits for that."""
    return min(_SAME + 2 * np.spacing(max(abs(start), abs(end))) / dt, 0.1)


def same_time(saved: Floats, step_times: Floats, time: float) -> int | None:
    """The one of some saved times that differs from a given one by rounding alone, if any."""
    index = int(np.argmin(np.abs(saved - time)))
    found = saved[index]
    near = int(np.searchsorted(step_times, found))
    gaps = np.diff(step_times[max(near - 1, 0) : near + 2])
    step = gaps.min() if len(gaps) else 0.0
    # A sum of many steps gathers more than one rounding, but stays far closer than a step.
    slack = max(min(1e-9 * abs(found), 1e-4 * step), 1e-14 * step, 4 * np.spacing(abs(found)))
    return index if abs(found - time) <= slack else None


def time_grid(start: float, end: float | None, steps: int | None, dt: float | None) -> TimeGrid:
    """The grid from two of ``end``, ``steps`` and ``dt``. With all three, ``dt`` gives way."""
    if not isinstance(start, Real) or not np.isfinite(start):
        raise InputError(f"t_start must be a finite number, not {start!r}")
    steps = None if steps is None else require_count("steps", steps)
    dt = None if dt is None else require_positive("dt", dt)
    if end is None:
        if steps is None or dt is None:
            raise InputError("give two of t_end, steps and the problem's dt")
        return TimeGrid(start, start + steps * dt, steps, dt)
    if not isinstance(end, Real) or not start < end < np.inf:
        raise InputError(f"t_end must be a finite time after the start, {start:g}, not {end!r}")
    if steps is None:
        if dt is None:
            raise InputError("give two of t_end, steps and the problem's dt")
        steps = max(1, int(np.ceil((end - start) / dt - _slack(start, end, dt))))
    return TimeGrid(start, end, steps, (end - start) / steps)


def is_every_step(save_at: object) -> bool:
    """Whether the user asks for the values of every step."""
    if isinstance(save_at, str) and save_at != "steps":
        raise InputError(f'save_at must be some times, or "steps", not {save_at!r}')
    return isinstance(save_at, str)


def saved_times(save_at: npt.ArrayLike | None, start: float, end: float) -> Floats:
    """The times to keep, ascending: those asked for and the end, or none for an empty list."""
    times = np.atleast_1d(real_array("save_at", end if save_at is None else save_at)).ravel()
    if not times.size:
        return times
    slack = 1e-12 * (end - start) + 2 * np.spacing(max(abs(start), abs(end)))
    reject_any(
        ~((times >= start - slack) & (times <= end + slack)),
        "times",
        lambda i: f"save_at has the time {times[i]:g}, outside the run from {start:g} to {end:g}",
    )
    return np.append(np.unique(np.maximum(times[times < end - slack], start)), end)
