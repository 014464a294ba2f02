"""Integrating OpenPNM's equations where they are not linear diffusion."""

from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, reject_any
from dolfinx_netms.openpnm.equations import Equations, RightHandSide, evaluate

#: BDF's error over a run is some times that of a step.
_MARGIN = 0.2


def integrate_general(
    algorithm: Any,
    rhs: RightHandSide,
    equations: Equations,
    span: tuple[float, float],
    times: Floats | None,
    *,
    reason: str,
    rtol: float,
    atol: float | None,
) -> tuple[Floats, Floats]:
    """The times, and a row of values for each, by BDF on OpenPNM's own right-hand side.

    The matrix A is the Jacobian, or near enough to it for Newton's method.
    """
    from scipy.integrate import solve_ivp

    free, volume, x = ~equations.fixed, equations.volume, equations.initial.copy()
    reject_any(
        free & (volume == 0),
        "pores",
        lambda i: f"pore {i} has no volume, which only linear diffusion may have, but {reason}",
    )

    def slope(time: float, y: Floats) -> Floats:
        x[free] = y
        if equations.varying:
            return evaluate(rhs, time, x)[free]
        return (equations.load - equations.matrix @ x)[free] / volume[free]

    def jacobian(matrix: sparse.csr_array) -> sparse.csc_array:
        return (sparse.diags_array(-1 / volume[free]) @ matrix[free][:, free]).tocsc()

    def jacobian_at(time: float, y: Floats) -> sparse.csc_array:
        slope(time, y)
        matrix = sparse.csr_array(algorithm.A)
        # A trial state may be outside the range of a model, and then only the step must fail.
        return jacobian(matrix if np.isfinite(matrix.data).all() else equations.matrix)

    if atol is None:
        # Where all starts from zero, a lower bound of what the sources will bring about.
        pace = 1 / (span[1] - span[0]) + np.abs(equations.matrix.diagonal()[free]) / volume[free]
        change = max((np.abs(slope(t, x[free])) / pace).max() for t in np.linspace(*span, 4))
        atol = rtol * (max(np.sqrt(np.mean(x**2)), 0.01 * change) or 1e-30)
    result = solve_ivp(
        slope,
        span,
        equations.initial[free],
        method="BDF",
        t_eval=times,
        jac=jacobian_at if equations.varying else jacobian(equations.matrix),
        rtol=_MARGIN * rtol,
        atol=_MARGIN * atol,
    )
    if not result.success or not np.isfinite(result.y).all():
        raise ConvergenceError(
            f"the integration of {algorithm.name} stopped before t = {span[1]:g}: {result.message}"
        )
    states = np.tile(equations.initial, (len(result.t), 1))
    states[:, free] = result.y.T
    return result.t, states
