"""Sending rows to other ranks and back, again and again along the same way."""

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Block, Indices, group_by
from dolfinx_netms.base.parallel import private_comm


class Route:
    """Where each of this rank's rows goes. Making one, and all methods, are collective.

    Once it is made, only ranks that have rows for each other exchange messages.

    Args:
        comm: The communicator.
        targets: The rank for each row.

    Attributes:
        arrivals: For each rank that sends some, where its rows are among those that arrive.
    """

    def __init__(self, comm: MPI.Comm, targets: Indices) -> None:
        self._comm = private_comm(comm)
        self._order, start = group_by(targets, comm.size)
        self._place = np.empty_like(self._order)
        self._place[self._order] = np.arange(len(targets))
        leaving = np.diff(start)
        arriving = np.empty_like(leaving)
        self._comm.Alltoall(leaving, arriving)
        self._departures = _spans(leaving)
        self.arrivals = _spans(arriving)

    def forward(self, rows: Block) -> Block:
        """The rows that arrive here, by the rank that sent them and then in its order."""
        return self._exchange(rows.take(self._order, axis=0), self._departures, self.arrivals)

    def back(self, answers: Block) -> Block:
        """The answer to each of our rows, given ours to those that arrived."""
        answers = np.ascontiguousarray(answers)
        return self._exchange(answers, self.arrivals, self._departures).take(self._place, axis=0)

    def _exchange(self, rows: Block, out: dict[int, slice], into: dict[int, slice]) -> Block:
        count = max((span.stop for span in into.values()), default=0)
        received = np.empty((count, *rows.shape[1:]), rows.dtype)
        requests = [self._comm.Irecv(received[span], rank) for rank, span in into.items()]
        requests += [self._comm.Isend(rows[span], rank) for rank, span in out.items()]
        MPI.Request.Waitall(requests)
        return received


def _spans(counts: Indices) -> dict[int, slice]:
    stops = np.cumsum(counts)
    ranks = np.flatnonzero(counts).tolist()
    return {rank: slice(stops[rank] - counts[rank], stops[rank]) for rank in ranks}
