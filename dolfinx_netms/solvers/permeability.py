"""A path that release 0.1 made known."""

from dolfinx_netms.petrophysics.permeability import Permeability, permeability

__all__ = ["Permeability", "permeability"]
