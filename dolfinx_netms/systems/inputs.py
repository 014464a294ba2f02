"""Reading a problem's inputs over time, and keeping what was read."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_any
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.systems.loads import Loads, Patterns, ScaledPattern

#: The most that a run keeps on each rank of inputs that change from step to step.
_TAPE_BYTES = 128 * 2**20
_BYTES_PER_TERM = 400

Reader = Callable[[], tuple[Equations, Sequence[Loads]]]


@dataclass(frozen=True)
class Instant:
    """A problem at one time: its equations, and the terms of each of its loads."""

    equations: Equations
    loads: Sequence[Patterns]

    def single(self, load: int) -> "Instant":
        """The instant of one of the loads."""
        return Instant(self.equations, [self.loads[load]])


class Inputs:
    """A problem's inputs during one run. All methods are collective.

    They are read at the start, and again after each call of ``update``.

    Args:
        read: Gives the equations and the loads as they are now.
        update: The user's function of time, which may change them.
    """

    def __init__(self, read: Reader, update: Callable[[float], object] | None = None) -> None:
        self.equations, self.loads = read()
        self.update = update
        # A reader belongs to its problem, which must be free to go.
        self._read = read if update else None
        self.is_separable = not update and all(loads.is_separable for loads in self.loads)
        self.is_constant = not update and all(loads.is_constant for loads in self.loads)

    def at(self, time: float) -> Instant:
        """The problem at a time."""
        if self.update and self._read:
            with collective_errors(self.equations.network.comm):
                self.update(time)
            self.equations, self.loads = self._read()
        return self.as_read(time)

    def as_read(self, time: float) -> Instant:
        """The same, where ``update`` has been called for that time already."""
        return Instant(self.equations, [loads.at(time) for loads in self.loads])


class Tape:
    """The instants of a run's steps, so that it can be run again as it was. Collective.

    Amplitudes are read once, into a table. Other inputs that change are kept as they are read,
    while there is room. Beyond that only a checksum is, and reading them again must match it.

    Args:
        inputs: The inputs.
        first: The instant of the first step.
        steps: The number of steps.
        time_of: The time at the end of a step.
        keep: Whether the run may be wanted again.

    Attributes:
        has_update: Whether reading a step calls the user's ``update``.
        is_live: Whether terms call the user's functions, which ``update`` must set for each step.
        amplitudes: By load, a table of steps by terms; None unless the inputs are separable.
    """

    def __init__(
        self,
        inputs: Inputs,
        first: Instant,
        steps: int,
        time_of: Callable[[int], float],
        *,
        keep: bool,
    ) -> None:
        self.first = first
        self.has_update = bool(inputs.update)
        self.is_live = bool(inputs.update) and not first.equations.is_linear
        self.amplitudes: list[Floats] | None = None
        self._time_of = time_of
        self._keep = keep
        self._inputs: Inputs | None = inputs
        self._instants = {1: self.first}
        self._checksums: dict[int, int] = {}
        self._room = _TAPE_BYTES
        self._live = (1, self.first)
        if inputs.is_separable:
            self.amplitudes = self._tabulate(inputs, steps)
            self._inputs = None

    def _tabulate(self, inputs: Inputs, steps: int) -> list[Floats]:
        tables = [
            np.broadcast_to(_amplitudes(terms), (steps, len(terms))) for terms in self.first.loads
        ]
        if inputs.is_constant:
            return tables
        later = [self._time_of(step) for step in range(2, steps + 1)]
        pairs = zip(tables, inputs.loads, strict=True)
        return [np.vstack([table[0], loads.amplitudes(later)]) for table, loads in pairs]

    def instant(self, step: int) -> Instant:
        """The instant of a step."""
        if self.amplitudes is not None:
            pairs = zip(self.amplitudes, self.first.loads, strict=True)
            loads = [_with_amplitudes(table[step - 1], terms) for table, terms in pairs]
            return Instant(self.first.equations, loads)
        if self.is_live and self._inputs:
            if self._live[0] != step:
                self._live = (step, self._inputs.at(self._time_of(step)))
            return self._live[1]
        if step in self._instants:
            return self._instants[step]
        if self._inputs is None:
            raise InputError(
                f"the inputs that update set after t = {self._time_of(len(self._instants)):g} were "
                "too large to keep, or came before a checkpoint; give tol to solve, which "
                "estimates the error during the run"
            )
        instant = self._inputs.at(self._time_of(step))
        if self._inputs.update and not instant.equations.is_linear:
            self.is_live = True
            self._live = (step, instant)
        elif self._keep:
            self._note(step, instant)
        return instant

    def keep_little(self) -> None:
        """Keep next to no further inputs, in a run whose memory must not grow."""
        self._room = min(self._room, _TAPE_BYTES // 64)

    def close(self) -> None:
        """End the run: the user's ``update`` is never called again, unless its terms need that."""
        if self._inputs and self._inputs.update and not self.is_live:
            self._inputs = None

    def _note(self, step: int, instant: Instant) -> None:
        comm = instant.equations.network.comm
        patterns = [term.pattern for terms in instant.loads for term in terms]
        if step - 1 in self._instants:
            self._room -= _new_bytes(instant, patterns, self._instants[step - 1])
            if not global_any(comm, self._room < 0):
                self._instants[step] = instant
                return
        checksum = zlib.crc32(np.concatenate([_amplitudes(terms) for terms in instant.loads]))
        for pattern in patterns:
            checksum = zlib.crc32(np.ascontiguousarray(pattern.values), checksum)
        if global_any(comm, self._checksums.setdefault(step, checksum) != checksum):
            raise InputError(
                f"a source or Dirichlet value at t = {self._time_of(step):g} is no longer what it "
                "was in the run, and was too large to keep; estimate the error before changing "
                "it, or write it as a sum of Modulated patterns"
            )


def _amplitudes(terms: Patterns) -> Floats:
    return np.array([term.amplitude for term in terms], dtype=float)


def _with_amplitudes(amplitudes: Floats, terms: Patterns) -> Patterns:
    pairs = zip(amplitudes.tolist(), terms, strict=True)
    return [ScaledPattern(amplitude, term.pattern, term.is_lift) for amplitude, term in pairs]


def _new_bytes(instant: Instant, patterns: list[Pattern], before: Instant) -> int:
    old = {term.pattern for terms in before.loads for term in terms}
    size = sum(2 * pattern.values.nbytes for pattern in patterns if pattern not in old)
    if instant.equations is not before.equations:
        size += instant.equations.nbytes
    return size + _BYTES_PER_TERM * (1 + len(patterns))
