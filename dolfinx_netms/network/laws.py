"""Conductances of ducts from their geometry. All arguments are in one system of units."""

import numpy as np
import numpy.typing as npt
from scipy.special import exprel

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import reject_any

#: The shape factor G = area / perimeter² of an equilateral triangle, the largest of any triangle.
_TRIANGLE = np.sqrt(3) / 36
#: Between the square's 1/16 and the circle's 1/(4π).
_ROUND = 0.07
#: Rat blood, in Pa s and m³, as in T. Secomb's program NetFlowV2.
PLASMA_VISCOSITY = 1.0466e-3
CELL_VOLUME = 55e-18
_HUMAN_CELL_VOLUME = 92e-18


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


def blood_viscosity(
    diameter: npt.ArrayLike,
    hematocrit: npt.ArrayLike,
    *,
    plasma_viscosity: float = PLASMA_VISCOSITY,
    cell_volume: float = CELL_VOLUME,
) -> Floats:
    """The apparent viscosity of blood in a microvessel, by Pries and Secomb's in vivo law.

    The defaults are those for the rat in T. Secomb's program NetFlowV2.

    Args:
        diameter: The vessel's, in m. The law holds above about 1 µm.
        hematocrit: The discharge haematocrit, from 0 to below 1.
        plasma_viscosity: In Pa s.
        cell_volume: The mean volume of a red cell, in m³; 92e-18 for humans.

    Example:
        >>> import dolfinx_netms as netms
        >>> print(netms.blood_viscosity([6e-6, 100e-6], 0.45).round(5))
        [0.00864 0.00274]
    """
    width, fraction = np.broadcast_arrays(
        np.asarray(diameter, dtype=float), np.asarray(hematocrit, dtype=float)
    )
    reject_any(
        ~((width > narrowest_vessel(cell_volume)) & (fraction >= 0) & (fraction < 1)),
        "vessels",
        lambda e: (
            f"vessel {e} is {width.flat[e]:g} m wide, with haematocrit {fraction.flat[e]:g}; the "
            "in vivo law needs more than about 1 µm, and a fraction from 0 to below 1"
        ),
    )
    return InVivoViscosity(width, plasma_viscosity, cell_volume)(fraction)


def narrowest_vessel(cell_volume: float) -> float:
    """The diameter in m at which the in vivo viscosity becomes infinite."""
    return 1.1e-6 * float(np.cbrt(cell_volume / _HUMAN_CELL_VOLUME))


class InVivoViscosity:
    """:func:`blood_viscosity` in some vessels, as a function of their haematocrits alone."""

    def __init__(self, diameter: Floats, plasma_viscosity: float, cell_volume: float) -> None:
        # The law was fitted to human cells, in micrometres.
        d = 1e6 * diameter * np.cbrt(_HUMAN_CELL_VOLUME / cell_volume)
        wall_layer = np.square(d / (d - 1.1))
        narrow = 1 / (1 + 1e-11 * d**12)
        at_45_percent = 6 * np.exp(-0.085 * d) + 3.2 - 2.44 * np.exp(-0.06 * d**0.645)
        self._exponent = (0.8 + np.exp(-0.075 * d)) * (narrow - 1) + narrow
        self._plasma = plasma_viscosity * wall_layer
        self._cells = self._plasma * wall_layer * (at_45_percent - 1) / self._crowding(0.45)

    def _crowding(self, hematocrit: Floats | float) -> Floats:
        """((1 − H)^C − 1) / C, written so that it holds where C passes through zero."""
        logarithm = np.log1p(-hematocrit)
        return logarithm * exprel(self._exponent * logarithm)

    def __call__(self, hematocrit: Floats) -> Floats:
        return self._plasma + self._cells * self._crowding(hematocrit)

    def derivative(self, hematocrit: Floats) -> Floats:
        """That of the viscosity by the haematocrit."""
        return -self._cells * np.exp((self._exponent - 1) * np.log1p(-hematocrit))
