"""A path that release 0.1 made known."""

from dolfinx_netms.spaces.multiscale.patches import Patch

__all__ = ["Patch"]
