"""Pictures of networks, modes and errors. They need matplotlib, the extra ``plot``.

A function that takes a network or a space is collective, and returns a figure on rank 0 and None
on other ranks. Figures are not pyplot's, so they need no display and are never left open.
"""

from dolfinx_netms.plot.fields import network, solutions
from dolfinx_netms.plot.figures import require_picture, save
from dolfinx_netms.plot.modes import convergence, patch

__all__ = ["convergence", "network", "patch", "require_picture", "save", "solutions"]
