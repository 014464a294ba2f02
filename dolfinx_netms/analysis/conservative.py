"""Edge fluxes that balance at every node."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_max
from dolfinx_netms.equations.floating import AnchoredGraph, FloatingClusters
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import edge_flux, laplacian, outflow

_BALANCE = 1e-12
_ROUNDS = 8


def balanced_flux(network: Network, fixed: Mask, flux: Floats, surplus: Floats) -> Floats:
    """Some fluxes plus the correction of least energy that carries off a surplus. Collective.

    That correction is the flow of a potential, which the surplus drives and which vanishes at the
    fixed nodes.
    """
    graph = AnchoredGraph(network, fixed, network.capacity)
    free = ~fixed & ~FloatingClusters([graph], len(fixed), steady=True).pinned
    solver = LinearSolver(laplacian(network, free=free))
    surplus = np.where(free, surplus, 0.0)
    for _ in range(_ROUNDS):
        # Corrections are added as fluxes: as potentials, the small ones would be rounded away.
        potential = solver.solve(surplus) * free
        flux = flux + edge_flux(network, potential)
        surplus -= outflow(network, potential) * free
        worst = global_max(network.comm, surplus)
        largest = global_max(network.comm, flux)
        if worst <= _BALANCE * largest:
            return flux
    raise ConvergenceError(f"the fluxes balance only to {worst:.1e}, against up to {largest:.1e}")
