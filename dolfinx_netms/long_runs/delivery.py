"""Sending rows to the ranks that are to hold them."""

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Indices


class Delivery:
    """A plan to send each of some rows to a rank. Making one, and all methods, are collective."""

    def __init__(self, comm: MPI.Comm, ranks: Indices) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def _exchange(self, rows: np.ndarray, sent: Indices, received: Indices) -> np.ndarray:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(rows), sent * width], [arrived, received * width]
        )
        return arrived

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that come to this rank."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """The answer to each row that this rank sent, given one for each that came to it."""
        answers = np.empty((len(self._order), *rows.shape[1:]), rows.dtype)
        answers[self._order] = self._exchange(rows, self._received, self._sent)
        return answers
