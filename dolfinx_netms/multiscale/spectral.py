"""A path that a demo of release 0.1 made known."""

from dolfinx_netms.spaces.multiscale.spectral import local_modes

__all__ = ["local_modes"]
