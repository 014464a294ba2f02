"""Random numbers that are functions of an item's own number, so that the ranks do not matter."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices

_GOLDEN = 0x9E3779B97F4A7C15


def _bits(ids: Indices, stream: int) -> Indices:
    bits = ids.astype(np.uint64) + np.uint64((1 + stream * _GOLDEN) % 2**64)
    for _ in range(3):
        bits *= np.uint64(_GOLDEN)
        bits ^= bits >> np.uint64(32)
    return bits


def uniform_draws(ids: Indices, stream: int = 0) -> Floats:
    """A number from 0 to 1 for each item."""
    return (_bits(ids, stream) >> np.uint64(11)) * 2.0**-53


def random_signs(ids: Indices, count: int, stream: int = 0) -> list[Floats]:
    """Up to 64 independent vectors of ±1."""
    bits = _bits(ids, stream)
    return [1.0 - 2.0 * ((bits >> np.uint64(k)) & 1) for k in range(count)]
