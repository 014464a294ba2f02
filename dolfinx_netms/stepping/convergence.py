"""When Newton's method is done. Nothing here is judged by the size of the values alone."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_any, global_max, global_range, global_sum
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.stepping.step import Step

#: Values that are all alike are taken to spread over this share of their size, or of round-off's.
_LEAST_SPREAD = 1e-5
_SPREAD_IN_ROUNDINGS = 1e5
#: A residual of this many roundings of its terms is noise.
_ROUNDINGS = 1e3
#: The share of its turnover that a steady state may fail to balance.
_IMBALANCE = 3e-6


class Scale:
    """What changes are measured against: each quantity's spread, or its size if that is less.

    Making one, and all methods, are collective.

    Args:
        equations: The equations.
        guess: The values that the iteration began with.
    """

    def __init__(self, equations: Equations, guess: Floats) -> None:
        self._comm = equations.network.comm
        self._equations = equations
        self._least = max(_LEAST_SPREAD, _SPREAD_IN_ROUNDINGS * equations.precision)
        self._guess = guess

    def share(self, change: Floats, y: Floats) -> float:
        """The largest share that a change has in any quantity of some values."""
        return max(self._share(change, y, *rows) for rows in self._equations.quantities)

    def share_in_potential(self, change: Floats, y: Floats) -> float:
        """The same for all rows of the network's kind together. Others may be all noise."""
        rows = np.flatnonzero(self._equations.unknowns.constant)
        return self._share(change, y, rows, rows)

    def _share(
        self, change: Floats, y: Floats, rows: Indices | slice, joined: Indices | slice
    ) -> float:
        vectors = (change[rows], y[rows], self._guess[rows])
        local = np.array([*(vector @ vector for vector in vectors), len(vectors[0])])
        *squares, count = global_sum(self._comm, local)
        moved, size, guessed = np.sqrt(np.divide(squares, count or 1))
        lowest, highest = global_range(self._comm, y[joined])
        scale = max(min(size, highest - lowest), self._least * max(size, guessed))
        return float(moved / scale if scale else np.inf if moved else 0.0)


def is_round_off(step: Step, jacobian: Operator, y: Floats, residual: Floats) -> bool:
    """Whether a residual is no more than what rounding leaves in each equation. Collective."""
    terms = jacobian.sizes(y) + np.abs(step.source)
    noise = np.abs(step.restricted(terms)) + np.abs(step.shift * step.stored[:, 0])
    if step.system.space.is_reduced:
        # Coarse functions change their signs, and the roundings do too.
        noise += np.abs(step.restricted(terms * np.random.default_rng(0).normal(size=len(y))))
    allowed = _ROUNDINGS * step.equations.precision * noise
    return not global_any(step.equations.network.comm, ~(np.abs(residual) <= allowed))


def is_potential_noise(equations: Equations, jacobian: Operator, y: Floats) -> bool:
    """Whether the potential is zero but for round-off, as under a moving lid. Collective."""
    potential = y * (equations.unknowns.constant != 0)
    own, whole = (global_max(equations.network.comm, jacobian.sizes(z)) for z in (potential, y))
    return own <= _ROUNDINGS * equations.precision * whole


def is_balanced(step: Step, y: Floats, tol: float) -> bool:
    """Whether what enters a fine steady state leaves it. Others count as balanced. Collective."""
    equations = step.equations
    if step.shift or step.system.space.is_reduced:
        return True
    constant = equations.unknowns.constant
    imbalance = constant * step.imbalance(y, unfed=True)
    fed = np.flatnonzero(equations.fed)
    turnover = np.abs(imbalance[fed]).sum() + np.abs(constant * step.source) @ equations.free
    nodes = fed[fed < len(equations.network.x)]
    noise = 1e-16 * np.abs(equations.graph.degree[nodes] * y[nodes]).sum()
    imbalance[fed] = 0.0
    sums = [imbalance @ ~equations.floating.members, turnover, noise]
    net, turnover, noise = global_sum(equations.network.comm, sums)
    return bool(abs(net) <= max(100 * tol, _IMBALANCE) * turnover + noise)
