"""When Newton's method is done. Nothing here is judged by the size of the values alone."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_any, global_range, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.stepping.linearisation import ROUNDINGS, Linearisation
from dolfinx_netms.stepping.step import Step

#: Values that are all alike are taken to spread over this share of their size, or of round-off's.
_LEAST_SPREAD = 1e-5
_SPREAD_IN_ROUNDINGS = 1e5
#: The share of its turnover that a steady state may fail to balance.
_IMBALANCE = 3e-6


class Scale:
    """What changes are measured against: each quantity's spread, or its size if that is less.

    Making one, and all methods, are collective.

    Args:
        step: The step.
        guess: The values that the iteration began with.
    """

    def __init__(self, step: Step, guess: Floats) -> None:
        self._equations = equations = step.equations
        self._comm = equations.network.comm
        self._quantities = step.quantities
        self._least = max(_LEAST_SPREAD, _SPREAD_IN_ROUNDINGS * equations.precision)
        self._guess = guess

    def share(self, change: Floats, y: Floats) -> float:
        """The largest share that a change has in any quantity of some values."""
        return max(self._share(change, y, *rows) for rows in self._quantities)

    def share_in_potential(self, change: Floats, y: Floats) -> float:
        """The same for all rows of the network's kind together. Others may be all noise."""
        if self._quantities is not self._equations.quantities:
            return self.share(change, y)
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


def is_round_off(step: Step, jacobian: Linearisation, y: Floats, residual: Floats) -> bool:
    """Whether a residual is no more than what rounding leaves in each equation. Collective."""
    allowed = ROUNDINGS * step.equations.precision * jacobian.noise(step, y)
    is_left = ~(np.abs(residual) <= allowed)
    return not global_any(step.equations.network.comm, is_left[: step.system.space.num_solved])


def is_balanced(step: Step, y: Floats, tol: float) -> bool:
    """Whether what enters a fine steady state leaves it. Others count as balanced. Collective."""
    equations = step.equations
    if step.shift or step.system.space.is_reduced:
        return True
    constant = equations.unknowns.constant
    imbalance = constant * step.imbalance(y, unfed=True)
    fed = np.flatnonzero(equations.fed)
    through_ties = 0.0
    if equations.ties:
        # A node that follows a fixed value is fed by it, as far as it follows.
        given = constant * equations.fixed
        following = step.system.space.lifted(Pattern.of(given)).dense(equations.size) - given
        through_ties = np.abs(following * imbalance).sum()
        imbalance -= following * imbalance
    turnover = through_ties + np.abs(imbalance[fed]).sum()
    turnover += np.abs(constant * step.source) @ equations.free
    nodes = fed[fed < len(equations.network.x)]
    noise = 1e-16 * np.abs(equations.graph.degree[nodes] * y[nodes]).sum()
    imbalance[fed] = 0.0
    sums = [imbalance @ ~equations.floating.members, turnover, noise]
    net, turnover, noise = global_sum(equations.network.comm, sums)
    return bool(abs(net) <= max(100 * tol, _IMBALANCE) * turnover + noise)
