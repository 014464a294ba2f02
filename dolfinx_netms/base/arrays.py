"""Array type names, and the few array idioms that several layers share."""

from typing import Any

import numpy as np
import numpy.typing as npt

Floats = npt.NDArray[np.float64]
#: A vector or columns of them, in single or double precision.
Block = npt.NDArray[Any]
Indices = npt.NDArray[np.integer[Any]]
Mask = npt.NDArray[np.bool_]


def are_equal(one: Floats | None, other: Floats | None) -> bool:
    """Whether two arrays have the same entries, or both are absent."""
    if one is None or other is None or one is other:
        return one is other
    return np.array_equal(one, other)


def group_by(keys: Indices, count: int) -> tuple[Indices, Indices]:
    """Sort items by keys in range(count): group k is ``order[start[k]:start[k + 1]]``."""
    # NumPy sorts 16-bit keys by radix, several times faster.
    order = np.argsort(keys.astype(np.uint16) if count <= 2**16 else keys, kind="stable")
    start = np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=count))])
    return order, start


def find_sorted(ascending: Indices, numbers: Indices) -> tuple[Mask, Indices]:
    """Which of some numbers are in an ascending array, and their positions there."""
    positions = np.searchsorted(ascending, numbers)
    here = positions < len(ascending)
    here[here] = ascending[positions[here]] == numbers[here]
    return here, positions[here]


def read_only(array: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """A contiguous view that cannot be written. Kernels are compiled anew for each kind of view."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def nan_as_zero(values: Floats) -> Floats:
    """The values with zero where they are undetermined; the same array if none is."""
    return np.nan_to_num(values) if np.isnan(values.sum()) else values


def sum_by(keys: Indices, values: Floats, count: int) -> Floats:
    """The sum of the values of each key in range(count)."""
    return np.bincount(keys, values, minlength=count).astype(np.float64, copy=False)


def scale_rows(factors: npt.NDArray[Any], values: Floats) -> Floats:
    """Multiply a vector, or each column of a block, by the factors."""
    return (values.T * factors).T
