"""Random numbers that are functions of an item's own numbers, so that the ranks do not matter.

Stored files hold such keys, so the way they are computed must never change.
"""

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices

type Keys = npt.NDArray[np.uint64]


def hashed(*columns: npt.ArrayLike) -> Keys:
    """Well-mixed bits for each row of some columns of integers."""
    bits = np.zeros(np.broadcast(*columns).shape, dtype=np.uint64)
    for column in columns:
        bits += np.asarray(column).astype(np.uint64) + np.uint64(1)
        for shift in (30, 27, 31):
            bits *= np.uint64(0xBF58476D1CE4E5B9)
            bits ^= bits >> np.uint64(shift)
    return bits


def noise(*columns: npt.ArrayLike) -> Floats:
    """The same as numbers between 0 and 1."""
    return hashed(*columns) / 2.0**64


def random_signs(ids: Indices, count: int, stream: int = 0) -> list[Floats]:
    """Up to 64 independent vectors of ±1."""
    bits = hashed(ids, stream)
    return [1.0 - 2.0 * ((bits >> np.uint64(k)) & 1) for k in range(count)]
