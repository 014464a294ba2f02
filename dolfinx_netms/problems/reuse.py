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

    def copy(self) -> "Reuse":
        """One with the same parts, which goes its own way from here."""
        other = Reuse()
        other._parts = {
            name: (given, part.copy() if isinstance(part, Reuse) else part)
            for name, (given, part) in self._parts.items()
        }
        return other

    def last(self, name: Hashable) -> Any:
        """The last part of a name, or None."""
        return self._parts.get(name, (None, None))[1]

    def keep(self, name: Hashable, part: Any) -> None:
        """Take in a part that was made from the last."""
        self._parts[name] = ((), part)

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
