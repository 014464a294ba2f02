"""A path that release 0.1 made known."""

from dolfinx_netms.systems.conditions import DirichletBC

__all__ = ["DirichletBC"]
