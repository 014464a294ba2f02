"""Nodes and edges in the unit square or cube, from OpenPNM's generators."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.stack import load_openpnm
from dolfinx_netms.network.clusters import clusters_by_size

#: Coordinates of shape (nodes, dim), and edges.
Topology = tuple[Floats, Indices]

#: The share of nodes, and of edges, that a diluted lattice loses. The paper does not give it; this
#: one value meets its node and edge counts in both 2D and 3D.
REMOVED = 0.18


def regular(side: int, dim: int, rng: np.random.Generator) -> Topology:
    """A lattice with a node at the centre of each of its cells."""
    return _take_arrays(load_openpnm().network.Cubic([side] * dim, spacing=1 / side), dim)


def diluted(side: int, dim: int, rng: np.random.Generator) -> Topology:
    """The largest cluster of a lattice that has lost nodes and edges at random."""
    x, edges = regular(side, dim, rng)
    present = rng.random(len(x)) >= REMOVED
    edges = edges[present[edges].all(axis=1) & (rng.random(len(edges)) >= REMOVED)]
    kept = clusters_by_size(edges, len(x)) == 0
    return x[kept], (np.cumsum(kept) - 1)[edges[kept[edges[:, 0]]]]


def delaunay(side: int, dim: int, rng: np.random.Generator) -> Topology:
    """The Delaunay edges of uniformly random points."""
    points = np.pad(rng.random((side**dim, dim)), ((0, 0), (0, 3 - dim)))
    # Mirror images beyond the faces prevent long edges along them. A few layers are enough.
    mirrored = min(1.0, 4 / side)
    return _take_arrays(load_openpnm().network.Delaunay([1, 1, dim - 2], points, f=mirrored), dim)


TOPOLOGIES: dict[str, Callable[[int, int, np.random.Generator], Topology]] = {
    "regular": regular,
    "diluted": diluted,
    "delaunay": delaunay,
}


def _take_arrays(network: Any, dim: int) -> Topology:
    """The arrays of an OpenPNM network, which its global workspace would otherwise keep alive."""
    project = network.project
    project.workspace.close_project(project)
    return network["pore.coords"][:, :dim], network["throat.conns"]
