"""Making a problem's parts anew only when what they are made from has changed."""

from collections.abc import Callable, Hashable
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.parallel import global_any


class Reuse:
    """The same part is the same object, so all that was worked out from it is kept too."""

    def __init__(self) -> None:
        self._parts: dict[Hashable, tuple[tuple[Any, ...], Any]] = {}

    def __call__[T](self, comm: MPI.Comm, name: Hashable, make: Callable[..., T], *given: Any) -> T:
        """The last part of a name if it was made from the same, or else a new one. Collective."""
        last = self._parts.get(name)
        if last is None or global_any(comm, not _is_same(last[0], given)):
            last = self._parts[name] = (given, make(*given))
        part: T = last[1]
        return part


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple | list) and isinstance(other, tuple | list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return one is other or np.array_equal(one, other)
    return one is other
