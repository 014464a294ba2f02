"""A path that release 0.1 made known."""

from dolfinx_netms.upscaling import Upscaling, upscale

__all__ = ["Upscaling", "upscale"]
