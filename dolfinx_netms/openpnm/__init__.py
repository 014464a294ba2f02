"""A solver and an integrator for OpenPNM's algorithms. Importing this leaves OpenPNM alone."""

from dolfinx_netms.openpnm.integrator import Integrator
from dolfinx_netms.openpnm.solver import Solver

__all__ = ["Integrator", "Solver"]
