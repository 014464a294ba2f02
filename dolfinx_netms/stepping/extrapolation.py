"""A guess for the next of some equal steps, from those before."""

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum

_MOST_DIFFERENCES = 8


class Extrapolation:
    """Newton's backward series, cut where its terms stop shrinking. All methods are collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._differences: list[Floats] = []

    def learn(self, x: Floats) -> None:
        """Take in the unknowns after another step."""
        differences = [x.copy()]
        for older in self._differences[:_MOST_DIFFERENCES]:
            differences.append(np.subtract(differences[-1], older, out=older))
        self._differences = differences

    def guess(self) -> Floats | None:
        """The next unknowns, unless the last are the best guess."""
        first, *others = self._differences or [np.zeros(0)]
        if len(others) < 2:
            return None
        # Each difference is the error that the series would have had without it.
        errors = global_sum(self._comm, [np.vdot(each, each) for each in others])
        order = int(np.argmin(errors))
        order += order == len(others) - 1
        if not order:
            return None
        guess = first.copy()
        for difference in others[:order]:
            guess += difference
        return guess
