"""Iterative refinement of a steady solution.

An assembled matrix rounds a weak edge away beside a strong one. The residual, taken edge by edge,
does not, so correcting with it restores the rates through the weakest links.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_max, global_sum
from dolfinx_netms.network.laplacian import outflow
from dolfinx_netms.solvers.model import Model

_ROUNDS = 30
_SETTLED = 1e-10
_ACCEPTABLE = 1e-6


def refine(model: Model, u: Floats, source: Floats, levels: Floats) -> Floats:
    """The steady solution u, corrected until it settles. Collective."""
    comm, solver = model.network.comm, model.solver(0.0)
    u, last = np.nan_to_num(u), np.inf
    iterative = solver.nodal if model.coarse is None and solver.nodal else None
    rtol = 0.0 if iterative is None or iterative.is_direct else iterative.rtol
    for _ in range(_ROUNDS):
        residual = model.residual(u, source)
        # A correction by CG costs as much as the solve, so it must be seen to be needed.
        if rtol and _is_balanced(model, u, residual, source, max(100 * rtol, 3e-6)):
            last = 0.0
            break
        correction = model.prolong(solver.solve(model.restrict(residual[:, None])))[:, 0]
        u += correction
        change = global_max(comm, correction) / (global_max(comm, u) or 1.0)
        stalled, last = change > 0.7 * last, change
        if change <= _SETTLED or stalled:
            break
    if not last <= max(_ACCEPTABLE, 100 * rtol):
        raise ConvergenceError(
            f"the steady solution is uncertain by {last:.1e} of its size: some part of the network "
            "is tied to the Dirichlet nodes too weakly for double precision"
        )
    model.floating.level(u, levels)
    return u


def _is_balanced(model: Model, u: Floats, residual: Floats, source: Floats, share: float) -> bool:
    """Whether what enters the network leaves it, to a share of the turnover or to round-off."""
    network, fixed = model.network, model.fixed
    turnover = np.abs(outflow(network, u)[fixed]).sum() + np.abs(source[model.free]).sum()
    noise = 1e-16 * np.abs(network.degree[fixed] * u[fixed]).sum()
    net, turnover, noise = global_sum(network.comm, [residual.sum(), turnover, noise])
    return bool(abs(net) <= share * turnover + noise)
