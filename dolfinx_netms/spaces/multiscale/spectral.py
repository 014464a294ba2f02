"""The local spectral problem of a patch."""

from functools import partial

import numpy as np

from dolfinx_netms.network.clusters import clusters_by_size
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.eigen import lowest_modes
from dolfinx_netms.spaces.multiscale.extension import LocalModes, LocalSolver
from dolfinx_netms.spaces.multiscale.patches import Patch

_COMPILED_NODES = 100_000


def local_modes(patch: Patch, count: int, *, compiled: bool = False) -> LocalModes:
    """The lowest modes of L φ = λ D φ on a patch's main cluster, after the indicator of the rest.

    The indicator, if there are minor clusters, comes on top of ``count``. Modes that the main
    cluster is too small to give come from the minor ones, so enough modes span the whole patch.
    """
    size = len(patch.nodes)
    cluster = clusters_by_size(patch.edges, size)
    indicators = int(cluster.any())
    count = min(count, size)
    rows = np.zeros((indicators + count, size))
    rows[:indicators] = cluster > 0
    filled = indicators
    for number in range(cluster.max() + 1):
        members = cluster == number
        laplacian = patch.laplacian_of(members)
        modes, values = lowest_modes(laplacian, len(rows) - filled, compiled=compiled)
        if number == 0:
            eigenvalues = values
        rows[filled : filled + len(modes), members] = modes
        if (filled := filled + len(modes)) == len(rows):
            break
    return LocalModes(rows, np.maximum(np.arange(1 - indicators, count + 1), 1), eigenvalues)


def local_solver(network: Network) -> LocalSolver:
    """:func:`local_modes` in the way that is quickest for a network of this size."""
    return partial(local_modes, compiled=network.num_nodes > _COMPILED_NODES)
