"""How long a front takes to fill a network."""

import numpy as np

from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian

# The mean is the energy of the solution, so its error is about the square of this tolerance.
_RTOL = 1e-4


def mean_arrival_time(network: Network, inlet: str) -> float:
    """The capacity-weighted mean of τ, where L τ = c and τ = 0 at the inlet. Collective.

    The network must be connected.
    """
    free = ~network.mask(inlet)
    solver = LinearSolver(laplacian(network, free=free))
    load = np.where(free, network.capacity, 0.0)
    weighted = network.comm.allreduce(load @ solver.solve(load, _RTOL))
    return float(weighted / network.comm.allreduce(network.capacity.sum()))
