"""Spherical pores joined by cylindrical throats."""

import numpy as np
from scipy.special import ndtri

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.network.data import NetworkData, network_data
from dolfinx_netms.network.finite_volume import harmonic_mean
from dolfinx_netms.network.generators.topologies import Topology
from dolfinx_netms.network.laws import hagen_poiseuille

#: The diameters of the pores and of the throats.
Diameters = tuple[Floats, Floats]

MEAN_DIAMETER = 0.25
NUM_INCLUSIONS, INCLUSION_RADIUS = 8, 0.1


def random_diameters(topology: Topology, rng: np.random.Generator, deviation: float) -> Diameters:
    """Normal pores, cut at the 1st and 99th percentile; each throat is as its smaller pore."""
    x, edges = topology
    pores = MEAN_DIAMETER + deviation * ndtri(rng.uniform(0.01, 0.99, len(x)))
    return pores, pores[edges].min(axis=1)


def inclusion_diameters(topology: Topology, rng: np.random.Generator) -> Diameters:
    """Pores of 10 in a few separate balls and of 1 elsewhere; throats are the harmonic mean."""
    x, edges = topology
    pores = np.ones(len(x))
    for centre in _inclusion_centres(x.shape[1], rng):
        pores[np.linalg.norm(x - centre, axis=1) <= INCLUSION_RADIUS] = 10.0
    return pores, harmonic_mean(pores[edges[:, 0]], pores[edges[:, 1]])


def _inclusion_centres(dim: int, rng: np.random.Generator) -> Floats:
    """Centres of balls that keep clear of each other and of the faces."""
    count, margin = NUM_INCLUSIONS * 2**dim // 8, 1.6 * INCLUSION_RADIUS
    while True:
        centres = rng.uniform(margin, 1 - margin, (count, dim))
        gaps = np.linalg.norm(centres[:, None] - centres, axis=2)[np.triu_indices(count, 1)]
        if gaps.min() > 3 * INCLUSION_RADIUS:
            return centres


def pore_data(
    topology: Topology, diameters: Diameters, viscosity: float, notes: tuple[str, ...] = ()
) -> NetworkData:
    """Sphere volumes as capacities, and Hagen-Poiseuille conductances from centre to centre."""
    x, edges = topology
    pore_radius, radius = diameters[0] / 2, diameters[1] / 2
    length = np.linalg.norm(x[edges[:, 0]] - x[edges[:, 1]], axis=1)
    return network_data(
        x,
        edges,
        hagen_poiseuille(radius, length, viscosity),
        4 / 3 * np.pi * pore_radius**3,
        box=[np.zeros(x.shape[1]), np.ones(x.shape[1])],
        node_data={"radius": pore_radius},
        edge_data={"radius": radius, "length": length},
        notes=notes,
        viscosity=viscosity,
    )
