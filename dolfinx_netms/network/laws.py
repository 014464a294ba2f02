"""Conductances of ducts from their geometry. All arguments are in one system of units."""

import numpy as np

from dolfinx_netms.base.arrays import Floats

#: The shape factor G = area / perimeter² of an equilateral triangle, the largest of any triangle.
_TRIANGLE = np.sqrt(3) / 36
#: Between the square's 1/16 and the circle's 1/(4π).
_ROUND = 0.07


def hagen_poiseuille(radius: Floats, length: Floats | float, viscosity: float) -> Floats:
    """Laminar flow in a circular tube: π r⁴ / (8 μ l)."""
    return np.pi * np.square(np.square(radius)) / (8 * viscosity * length)


def diffusion(area: Floats, length: Floats | float, diffusivity: float) -> Floats:
    """Fick's law along a duct: D A / l."""
    return diffusivity * area / length


def duct_area(radius: Floats, shape: Floats) -> Floats:
    """The cross-section r² / (4 G) around an inscribed circle, for the shape factor G."""
    return np.square(radius) / (4 * shape)


def shape_factor(area: Floats, shape: Floats, length: Floats | float, viscosity: float) -> Floats:
    """Laminar flow in a triangular, square or circular duct: k A² G / (μ l)."""
    k = np.where(shape <= _TRIANGLE, 0.6, np.where(shape >= _ROUND, 0.5, 0.5623))
    return k * np.square(area) * shape / (viscosity * length)
