"""The local spectral problem of a patch."""

import numpy as np

from dolfinx_netms.multiscale.eigen import lowest_modes
from dolfinx_netms.multiscale.extension import LocalModes
from dolfinx_netms.multiscale.patches import Patch
from dolfinx_netms.network.partition import clusters_by_size


def local_modes(patch: Patch, count: int) -> LocalModes:
    """The lowest modes of L φ = λ D φ on a patch's main cluster, after the indicator of the rest.

    The indicator, if there are minor clusters, comes on top of ``count``. Modes that the main
    cluster is too small to give come from the minor ones, so enough modes span the whole patch.
    """
    size, laplacian = len(patch.nodes), patch.laplacian
    cluster = clusters_by_size(patch.edges, size)
    indicators = int(cluster.any())
    count = min(count, size)
    rows, filled = np.zeros((indicators + count, size)), indicators
    rows[:indicators] = cluster > 0
    for number in range(cluster.max() + 1):
        nodes = np.flatnonzero(cluster == number)
        block = laplacian[nodes][:, nodes] if indicators else laplacian
        modes, values = lowest_modes(block, len(rows) - filled)
        if number == 0:
            eigenvalues = values
        rows[filled : filled + len(modes), nodes] = modes
        if (filled := filled + len(modes)) == len(rows):
            break
    return LocalModes(rows, np.maximum(np.arange(1 - indicators, count + 1), 1), eigenvalues)
