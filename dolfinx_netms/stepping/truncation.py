"""Telling when a run goes beyond what its response space was built for."""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import warn
from dolfinx_netms.spaces.response import ResponseSpace
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.modal import Path

#: The last vectors' share may be this many times the tolerance. In a run that the space suits, it
#: is some twenty times the error. In one that it does not, it is about the error.
_ALLOWED = 15.0


class TruncationWatch:
    """An observer of how much the space's last vectors matter in a run.

    Args:
        space: The space.
        initial: The initial values with a column for each load, or None for zeros.
        loads: The number of loads.
        steady: Whether the run is steady.
    """

    def __init__(
        self, space: ResponseSpace, initial: Floats | None, loads: int, *, steady: bool
    ) -> None:
        self._space = space
        self._initial = initial
        self._steady = steady
        #: The largest norms so far of the values and of their tails, by load.
        self._largest = np.zeros((2, loads))

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        if advance.state.space is not None:
            self._take(loads, advance.state.x.T[:, None])

    def observe_path(self, loads: slice, path: Path) -> None:
        self._take(loads, path.x)

    def _take(self, loads: slice, x: Floats) -> None:
        sizes = self._space.modes.sizes(x).max(axis=2)
        self._largest[:, loads] = np.maximum(self._largest[:, loads], sizes)

    def warn_if_exceeded(self) -> None:
        """Say so if the run's result cannot be trusted. Collective."""
        space = self._space
        allowed = _ALLOWED * space.tol
        starts = () if self._initial is None else self._initial.T
        missed = max(map(space.modes.missed_of, starts), default=0.0)
        values, tails = self._largest
        error = np.max(tails / np.where(values > 0, values, np.inf))
        if missed > space.tol:
            message = (
                f"the initial state lies outside the response space, by {100 * missed:.2g} % of "
                "it; build the space with Load(initial=...) too"
            )
        elif space.time_scale is None and not self._steady:
            message = "the response space holds steady states alone; build it with a time_scale"
        elif error > allowed:
            message = (
                f"this run's error may be of the order of {100 * error:.1g} %: its response space "
                f"was built for runs of up to {space.time_scale:g}, and changes that take a "
                "fiftieth of that or more; build one with another time_scale"
            )
        else:
            return
        warn(message)
