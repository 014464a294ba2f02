"""A path that release 0.1 made known."""

from dolfinx_netms.problems.network import System

__all__ = ["System"]
