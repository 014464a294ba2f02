"""Adding up the terms that several ranks have for the same item."""

import math

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Block, Indices
from dolfinx_netms.base.routing import Route


class Meeting:
    """The copies of some items, sent to one rank for each. It and its methods are collective.

    Args:
        comm: The communicator.
        numbers: The global numbers of the items that this rank has a copy of.
        ranks: Where each meets its other copies.

    Attributes:
        numbers: The items that meet on this rank, ascending.
    """

    def __init__(self, comm: MPI.Comm, numbers: Indices, ranks: Indices) -> None:
        self._route = Route(comm, ranks)
        self.numbers, self._item = np.unique(self._route.send(numbers), return_inverse=True)
        copies = len(self._item)
        # Ones in single precision leave the type of the terms as it is.
        ones = (np.ones(copies, np.float32), (self._item, np.arange(copies)))
        self._adding = sparse.csr_array(ones, (len(self.numbers), copies))

    def sum(self, terms: Block) -> Block:
        """For each item that meets here, the sum of its copies' rows."""
        shape = terms.shape[1:]
        total = self._adding @ self._route.send(terms.reshape(len(terms), math.prod(shape)))
        return total.reshape(len(self.numbers), *shape)

    def tell(self, rows: Block) -> Block:
        """For each of this rank's copies, its item's row on the rank where they meet."""
        return self._route.reply(rows.take(self._item, axis=0))
