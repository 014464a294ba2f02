"""Integrating OpenPNM's equations where they are not linear diffusion."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError, reject_any
from dolfinx_netms.openpnm.equations import Equations, RightHandSide, evaluate, last_system

#: BDF's error over a run is some times that of a step.
_MARGIN = 0.2
_NEWTON_STEPS = 100


class _StoringPores:
    """The equations as an ODE for the free pores that have a volume.

    A pore without one passes on all that it gets, so its value follows from its neighbours'.
    """

    def __init__(self, algorithm: Any, rhs: RightHandSide, equations: Equations) -> None:
        self._algorithm = algorithm
        self._rhs = rhs
        self._equations = equations
        self._x = equations.initial.copy()
        self._empty = ~equations.fixed & (equations.volume == 0)
        self.stores = ~equations.fixed & (equations.volume > 0)
        self.volume = equations.volume[self.stores]
        size = algorithm.network.Np
        reject_any(
            self._empty & (equations.own_slope | (equations.matrix.diagonal() == 0)),
            "pores",
            lambda i: (
                f"pore {i % size} has no volume, and "
                + (str(equations.varying) if equations.own_slope else "nothing leaves it")
                + "; give it a volume or a value condition"
            ),
        )
        if self._empty.any():
            self._factor = self._factorise(equations.matrix)

    def _factorise(self, matrix: sparse.csr_array) -> linalg.SuperLU:
        try:
            return linalg.splu(matrix[self._empty][:, self._empty].tocsc())
        except RuntimeError:
            raise InputError(
                "some pores without volume are joined only to each other, so they have no single "
                "value; give them a volume or a value condition"
            ) from None

    def state(self, time: float, y: Floats) -> Floats:
        """The values at all pores."""
        x = self._x
        x[self.stores] = y
        if not self._empty.any():
            return x.copy()
        if not self._equations.varying:
            inflow = self._equations.load - self._equations.matrix @ x
            x[self._empty] += self._factor.solve(inflow[self._empty])
            return x.copy()
        trial = x.copy()
        for _ in range(_NEWTON_STEPS):
            evaluate(self._algorithm, self._rhs, time, trial)
            matrix, load = last_system(self._algorithm)
            inflow = (load - matrix @ trial)[self._empty]
            if not np.isfinite(inflow).all():
                # The state is outside the range of a model, and only this step must fail.
                return np.full(len(x), np.nan)
            change = self._factorise(matrix).solve(inflow)
            trial[self._empty] += change
            if np.abs(change).max() <= 1e-11 * np.abs(trial).max():
                x[:] = trial
                return trial
        raise ConvergenceError(f"the pores without volume do not settle at t = {time:g}")

    def slope(self, time: float, y: Floats) -> Floats:
        """dy/dt."""
        x = self.state(time, y)
        if self._equations.varying:
            return evaluate(self._algorithm, self._rhs, time, x)[self.stores]
        return (self._equations.load - self._equations.matrix @ x)[self.stores] / self.volume

    def jacobian(self, matrix: sparse.csr_array) -> sparse.csc_array:
        """−A / V, with the pores without volume eliminated: the Schur complement."""
        rows = matrix[self.stores]
        reduced = rows[:, self.stores]
        if self._empty.any():
            empty_rows = matrix[self._empty]
            inverse = _inverse(empty_rows[:, self._empty])
            reduced = reduced - rows[:, self._empty] @ inverse @ empty_rows[:, self.stores]
        return (sparse.diags_array(-1 / self.volume) @ reduced).tocsc()

    def jacobian_at(self, time: float, y: Floats) -> sparse.csc_array:
        """The same for A at a state."""
        self.slope(time, y)
        matrix = last_system(self._algorithm)[0]
        # A trial state may be outside the range of a model, and then only the step must fail.
        return self.jacobian(matrix if np.isfinite(matrix.data).all() else self._equations.matrix)


def _inverse(matrix: sparse.csr_array) -> Any:
    # Boundary pores are rarely joined to each other.
    if matrix.count_nonzero() == matrix.shape[0]:
        return sparse.diags_array(1 / matrix.diagonal())
    return linalg.inv(matrix.tocsc())


def _sizes(
    pores: _StoringPores, equations: Equations, span: tuple[float, float], num_pores: int
) -> Floats:
    """The size of the solution, for each unknown. Each algorithm's quantity has its own."""
    start = equations.initial[pores.stores]
    diagonal = np.abs(equations.matrix.diagonal()[pores.stores])
    pace = 1 / (span[1] - span[0]) + diagonal / pores.volume
    # Where all starts from zero, a lower bound of what the sources will bring about.
    change = np.zeros(len(equations.initial))
    slopes = [np.abs(pores.slope(time, start)) for time in np.linspace(*span, 4)]
    change[pores.stores] = np.max(slopes, axis=0) / pace
    at_start = np.sqrt(np.mean(equations.initial.reshape(-1, num_pores) ** 2, axis=1))
    sizes = np.maximum(at_start, 0.01 * change.reshape(-1, num_pores).max(axis=1))
    sizes[sizes == 0] = 1e-6 * sizes.max() or 1e-30
    return np.repeat(sizes, num_pores)[pores.stores]


def integrate_general(
    algorithm: Any,
    rhs: RightHandSide,
    equations: Equations,
    span: tuple[float, float],
    times: Floats | None,
    *,
    rtol: float,
    atol: float | None,
) -> tuple[Floats, Floats]:
    """The times, and a row of values for each, by BDF on OpenPNM's own right-hand side.

    The matrix A is the Jacobian, or near enough to it for Newton's method.
    """
    from scipy.integrate import solve_ivp

    pores = _StoringPores(algorithm, rhs, equations)
    start = equations.initial[pores.stores]
    if not len(start):
        times = np.array(span) if times is None else times
        return times, np.array([pores.state(time, start) for time in times])
    sizes = _sizes(pores, equations, span, algorithm.network.Np)
    result = solve_ivp(
        pores.slope,
        span,
        start,
        method="BDF",
        t_eval=times,
        jac=pores.jacobian_at if equations.varying else pores.jacobian(equations.matrix),
        rtol=_MARGIN * rtol,
        atol=_MARGIN * (rtol * sizes if atol is None else atol),
    )
    if not result.success or not np.isfinite(result.y).all():
        raise ConvergenceError(
            f"the integration of {algorithm.name} stopped before t = {span[1]:g}: {result.message}"
        )
    states = [pores.state(time, y) for time, y in zip(result.t, result.y.T, strict=True)]
    return result.t, np.array(states)
