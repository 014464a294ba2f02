"""A small system d(M x + H u)/dt + A x = B u, y = C x + D u, as control theory writes it."""

import numpy as np

from dolfinx_netms.base.arrays import Floats

#: A mode whose time constant is below this share of the pole's follows its load at once.
_INSTANT = 1e-11


def explicit(
    mass: Floats,
    stiffness: Floats,
    driven: Floats,
    held: Floats,
    observed: Floats,
    direct: Floats,
    pole: float,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The four matrices of dz/dt = A z + B u, y = C z + D u, from M, A, B, H, C and D.

    M may be singular, but its range must hold that of H.
    """
    left, masses, right = np.linalg.svd(mass)
    stiffness = left.T @ stiffness @ right.T
    driven, held, observed = left.T @ driven, left.T @ held, observed @ right.T
    slow = pole * masses > _INSTANT * (np.abs(stiffness.diagonal()) + pole * masses)

    # What stores nothing follows from the rest, and from the inputs.
    followed = np.hstack([-stiffness[~slow][:, slow], driven[~slow]])
    followed = np.linalg.solve(stiffness[~slow][:, ~slow], followed)
    rates = np.hstack([-stiffness[slow][:, slow], driven[slow]])
    rates = (rates - stiffness[slow][:, ~slow] @ followed) / masses[slow, None]
    outputs = np.hstack([observed[:, slow], direct]) + observed[:, ~slow] @ followed

    # The state z = x + M⁻¹ H u feels no derivative of u.
    count = np.count_nonzero(slow)
    (a, b), (c, d) = np.hsplit(rates, [count]), np.hsplit(outputs, [count])
    jump = held[slow] / masses[slow, None]
    return a, b - a @ jump, c, d - c @ jump
