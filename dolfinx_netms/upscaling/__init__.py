"""Flux-averaged upscaling, as in the paper's appendix."""

from dolfinx_netms.upscaling.model import Upscaling, upscale

__all__ = ["Upscaling", "upscale"]
