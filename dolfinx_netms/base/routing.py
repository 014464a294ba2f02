"""Rows that are numbered rank by rank, and moving rows between ranks."""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Indices, Mask, group_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import unlimited


class Blocks:
    """Rows of which each rank has a block, in the order of the ranks. Making one is collective.

    Attributes:
        count: This rank's rows.
        first: The number of the first of them.
        total: The rows of all ranks.
    """

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self.comm, self.count = comm, count
        self._starts = np.cumsum([0, *comm.allgather(count)])
        self.first, self.total = int(self._starts[comm.rank]), int(self._starts[-1])

    @classmethod
    def even(cls, comm: MPI.Comm, total: int) -> "Blocks":
        """Blocks of about equal size."""
        return cls(comm, total * (comm.rank + 1) // comm.size - total * comm.rank // comm.size)

    def numbers(self) -> Indices:
        """Those of this rank's rows."""
        return np.arange(self.first, self.first + self.count)

    def ranks_of(self, numbers: Indices) -> Indices:
        """Who has each of some rows."""
        if self.comm.size == 1:
            return np.zeros(numbers.shape, dtype=np.int32)
        return np.searchsorted(self._starts[1:], numbers, side="right").astype(np.int32)

    def fetching(self, numbers: Indices) -> Callable[[npt.NDArray[Any]], npt.NDArray[Any]]:
        """A function that gives these rows of an array in blocks. Both are collective."""
        route = Route(self.comm, self.ranks_of(numbers))
        asked = route.send(numbers) - self.first
        return lambda block: route.reply(block[asked])

    def reject(self, bad: Mask, plural: str, describe: Callable[[int, int], str]) -> None:
        """As ``reject_any`` does for the whole. ``describe`` gets a row's position and number."""
        position = int(np.argmax(bad)) if bad.any() else None
        own = None if position is None else describe(position, self.first + position)
        if found := [each for each in self.comm.allgather((own, int(bad.sum()))) if each[1]]:
            count = sum(each[1] for each in found)
            raise InputError(f"{found[0][0]} ({count} of {self.total} {plural})")


class Route:
    """A destination for each of this rank's rows. Making and using one are collective.

    Rows arrive in the order of their senders, and each sender's in its own order.
    """

    def __init__(self, comm: MPI.Comm, destinations: Indices) -> None:
        self._comm = comm
        if comm.size > 1:
            self._order, start = group_by(destinations, comm.size)
            self._sent = np.diff(start)
            self._received = np.empty_like(self._sent)
            comm.Alltoall(self._sent, self._received)

    def send(self, rows: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """The rows that arrive here, as a new array. All ranks' must be of one type and width."""
        if self._comm.size == 1:
            return rows.copy()
        return self._exchange(rows.take(self._order, axis=0), self._sent, self._received)

    def reply(self, rows: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Send back a row for each that arrived. They come in the order of the destinations."""
        if self._comm.size == 1:
            return rows
        returned = self._exchange(rows, self._received, self._sent)
        replies = np.empty_like(returned)
        replies[self._order] = returned
        return replies

    def _exchange(
        self, rows: npt.NDArray[Any], sent: Indices, received: Indices
    ) -> npt.NDArray[Any]:
        width = rows.itemsize * math.prod(rows.shape[1:])
        if rows.dtype.kind not in "biufcSU" or not width:
            pieces = np.split(rows, np.cumsum(sent)[:-1])
            return np.concatenate(unlimited(self._comm).alltoall(pieces))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        # Counting rows, and not bytes, keeps the counts within MPI's 32 bits.
        row = MPI.BYTE.Create_contiguous(width).Commit()
        out, into = (np.ravel(each).view(np.uint8) for each in (rows, arrived))
        self._comm.Alltoallv([out, sent, row], [into, received, row])
        row.Free()
        return arrived
