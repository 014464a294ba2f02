"""How long a front takes to fill a network."""

import numpy as np

from dolfinx_netms.base.ksp import LinearSolver, cholesky_options
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian_matrix

# The mean is the energy of the solution, so its error is the square of this tolerance.
_ITERATIVE = {"ksp_type": "cg", "pc_type": "gamg", "ksp_norm_type": "natural", "ksp_rtol": 1e-3}


def mean_arrival_time(network: Network, inlet: str) -> float:
    """The capacity-weighted mean of τ, where L τ = c and τ = 0 at the inlet. Collective.

    The network must be connected.
    """
    free = ~network.mask(inlet)
    direct = network.dim < 3 or network.num_nodes < 5_000
    options = cholesky_options(mumps=network.comm.size > 1) if direct else _ITERATIVE
    solver = LinearSolver(laplacian_matrix(network, free=free), options)
    load = np.where(free, network.capacity, 0.0)
    weighted = network.comm.allreduce(load @ solver.solve(load))
    return float(weighted / network.comm.allreduce(network.capacity.sum()))
