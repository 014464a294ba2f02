"""Edge fluxes that balance at every node."""

import itertools

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.parallel import global_max
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.network.laplacian import edge_flux, laplacian, outflow
from dolfinx_netms.solvers.floating import FloatingClusters
from dolfinx_netms.solvers.stepping import Run

_BALANCE = 1e-12
_ROUNDS = 8


def conservative_flux(run: Run, u: Floats, time: float) -> Floats:
    """The fluxes of u plus the correction of least energy that balances them. Collective.

    That correction is the flow of a potential, which the imbalance drives and which vanishes at
    the Dirichlet nodes.
    """
    model, network = run.model, run.model.network
    supply = run.loadings[0].source(time) - model.reaction * u - _storage(run, u, time)
    free = ~model.fixed & ~FloatingClusters(network, model.fixed, steady=True).pinned
    solver = LinearSolver(laplacian(network, free=free))
    flux, imbalance = edge_flux(network, u), np.where(free, supply - outflow(network, u), 0.0)
    for _ in range(_ROUNDS):
        # Corrections are added as fluxes: as potentials, the small ones would be rounded away.
        potential = solver.solve(imbalance) * free
        flux += edge_flux(network, potential)
        imbalance -= outflow(network, potential) * free
        worst, largest = global_max(network.comm, imbalance), global_max(network.comm, flux)
        if worst <= _BALANCE * largest:
            return flux
    raise ConvergenceError(f"the fluxes balance only to {worst:.1e}, against up to {largest:.1e}")


def _storage(run: Run, u: Floats, time: float) -> Floats:
    """C du/dt over the step that ends at this time."""
    if run.model.steady:
        return np.zeros(len(u))
    step, done = run.grid.position(time)
    if step == 0 or done < 1:
        raise InputError(f"fluxes balance over a step, and no step ends at t = {time:g}")
    before = next(itertools.islice(run.march(), step - 1, None))
    return run.model.network.capacity * (u - run.reconstruct(before)[:, 0]) / run.grid.dt
