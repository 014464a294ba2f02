"""Tubes whose radius changes along them, as a chain of truncated cones."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by


@dataclass(frozen=True)
class Taper:
    """The radii of the cylinders that do what each tube does, over the tube's mean radius.

    The cones are integrated exactly, so further points along one change nothing.
    """

    hydraulic: Floats
    diffusive: Floats
    volume: Floats

    def of(self, edges: Mask | Indices) -> "Taper":
        """That of some of the edges."""
        return Taper(self.hydraulic[edges], self.diffusive[edges], self.volume[edges])


def chain_of_cones(radii: Floats, share: Floats, edge: Indices, count: int) -> tuple[Floats, Taper]:
    """The mean radius and the taper of each edge.

    Args:
        radii: The radii at the two ends of each piece.
        share: Each piece's part of its edge's length.
        edge: Its edge.
        count: The number of edges.
    """
    middle = radii.mean(axis=1)
    # A radius of zero marks a tip or a gap in the image. As a cone's apex it would seal the tube.
    first, second = np.where((radii == 0).any(axis=1), middle, radii.T)
    mean_square = (first**2 + first * second + second**2) / 3

    def along(values: Floats) -> Floats:
        return sum_by(edge, np.where(share > 0, share * values, 0.0), count)

    mean = along(middle)
    inverse_fourth = np.where(middle > 0, mean_square / (first * second) ** 3, np.inf)
    equivalents = (
        along(inverse_fourth) ** -0.25,
        along(1 / (first * second)) ** -0.5,
        along(mean_square) ** 0.5,
    )
    return mean, Taper(*(np.where(mean > 0, radius / mean, 1.0) for radius in equivalents))


def cones(radii: Floats) -> tuple[Floats, Taper]:
    """The same for edges of one piece each."""
    count = len(radii)
    return chain_of_cones(radii, np.ones(count), np.arange(count), count)
