"""Work arrays for the kernels: a vector, or a block with one row of lanes for each node."""

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.linalg.kernels.lanes import ROW_BYTES
from dolfinx_netms.linalg.kernels.sweeps import CHUNK, Rows


def no_lanes(dtype: npt.DTypeLike) -> Rows:
    """An empty block, for others to be like."""
    return np.zeros((0, ROW_BYTES // np.dtype(dtype).itemsize), dtype)


def zero_rows(count: int, *, like: Rows) -> Rows:
    """Zeros, placed so that no row of lanes straddles two cache lines."""
    size = count * like.itemsize * int(np.prod(like.shape[1:]))
    memory = np.zeros(size + ROW_BYTES, np.uint8)
    first = -memory.ctypes.data % ROW_BYTES
    return memory[first : first + size].view(like.dtype).reshape(count, *like.shape[1:])


def empty_parts(rows: int, *, like: Rows) -> Rows:
    """Room for the parts of a sum over some rows."""
    return np.empty((-(-rows // CHUNK), *like.shape[1:]), like.dtype)


def add_parts(parts: Rows) -> Floats:
    """The sum in each lane."""
    return np.atleast_1d(parts.sum(axis=0, dtype=np.float64))
