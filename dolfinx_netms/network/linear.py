"""A name that the benchmarks of release 0.1 import."""

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian


def fine_solver(network: Network, diagonal: Floats, free: Mask) -> LinearSolver:
    """A solver for L + diag(diagonal) on the free nodes. Collective."""
    return LinearSolver(laplacian(network, diagonal, free=free))
