"""Vectors that may be zero nearly everywhere, as boundary values and records are."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices

#: The most entries on a rank of a pattern that is held on to.
_SMALL = 150_000


@dataclass(frozen=True, eq=False)
class Pattern:
    """This rank's part of a vector. It never changes, so what follows from it can be kept.

    Attributes:
        rows: Where it need not be zero: distinct numbers, or a range of them.
        values: Its entries there.
    """

    rows: Indices | slice
    values: Floats

    @classmethod
    def of(cls, values: Floats, first: int = 0) -> "Pattern":
        """The pattern with these values from some row on. It takes the array over."""
        if 4 * np.count_nonzero(nonzero := values != 0) > len(values):
            return cls(slice(first, first + len(values)), values)
        rows = np.flatnonzero(nonzero)
        return cls(first + rows, values[rows])

    @property
    def numbers(self) -> Indices:
        """The rows as an array."""
        rows = self.rows
        return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows

    def dense(self, size: int) -> Floats:
        """All entries, in a new array."""
        values = np.zeros(size)
        values[self.rows] = self.values
        return values

    def equals(self, other: "Pattern") -> bool:
        """Whether this rank's parts are the same."""
        if len(self.values) != len(other.values) or np.any(self.values[:1] != other.values[:1]):
            return False
        return np.array_equal(self.values, other.values) and np.array_equal(
            self.numbers, other.numbers
        )


class PatternCache[T]:
    """What has been worked out from patterns. A result lasts as long as its pattern does.

    Args:
        comm: The communicator.
        room: How many small patterns to hold on to, so that a copy of one finds its result too.
    """

    def __init__(self, comm: MPI.Comm, room: int = 0) -> None:
        self._comm = comm
        self._results = WeakKeyDictionary[Pattern, T]()
        self._recent = deque[Pattern](maxlen=room)

    def get(self, pattern: Pattern, work: Callable[[], T]) -> T:
        """The result for a pattern, which ``work`` gives if it is not known. Collective."""
        if pattern not in self._results:
            self._results[pattern] = self._recall(pattern, work) if self._recent.maxlen else work()
        return self._results[pattern]

    def _recall(self, pattern: Pattern, work: Callable[[], T]) -> T:
        flags = np.array([*map(pattern.equals, self._recent), len(pattern.values) <= _SMALL])
        self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.LAND)
        if flags[:-1].any():
            return self._results[self._recent[int(flags.argmax())]]
        result = work()
        if flags[-1]:
            self._recent.append(pattern)
        return result
