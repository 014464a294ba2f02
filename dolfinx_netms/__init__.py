"""Multiscale solvers for ``C du/dt + L u = f`` on spatial networks, built on DOLFINx."""

from importlib.metadata import version

import dolfinx_netms.base.stack  # noqa: F401  (first, to load MPI before PETSc)
from dolfinx_netms.base.errors import ConvergenceError, InputError, NetworkWarning
from dolfinx_netms.network.graph import Network

__version__ = version("dolfinx-netms")

__all__ = [
    "ConvergenceError",
    "InputError",
    "Network",
    "NetworkWarning",
]
