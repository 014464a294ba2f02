"""Vectors that may be zero nearly everywhere, as boundary values and records are."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices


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
