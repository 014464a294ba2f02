"""Telling whether a network is the one that a space was built for.

Saved spaces hold these numbers, so the way they are computed must never change. They ignore the
partition, the order of edges, and the last digits of the values, which differ between machines.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.grid import rounded_positions


def fingerprint(network: Network, vertices: Floats) -> dict[str, int]:
    """A checksum for each aspect of a network, by the name that an error gives it. Collective.

    Positions are rounded to a share of the extent of some vertices.
    """
    real = (network.conductance > 0) & (network.edges[:, 0] != network.edges[:, 1])
    ends = np.sort(network.with_ghosts(network.node_ids)[network.edges[real]], axis=1).T
    positions = rounded_positions(network.x, vertices).T
    local = {
        "coordinates": _checksum(network.node_ids, *positions),
        "edges": _checksum(*ends),
        "conductances": _checksum(*ends, _leading_digits(network.conductance[real])),
        "capacities": _checksum(network.node_ids, _leading_digits(network.capacity)),
    }
    return {name: sum(network.comm.allgather(part)) % 2**64 for name, part in local.items()}


def _leading_digits(values: Floats) -> Indices:
    """The exponent and the first 24 bits of each value, rounded."""
    return (np.abs(values).view(np.int64) + 85_445_659) >> 28


def _checksum(*columns: Indices) -> int:
    """The sum over the rows of a hash of each."""
    state = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        state += column.astype(np.uint64) + np.uint64(1)
        for shift in (31, 29, 32):
            state *= np.uint64(0x9E3779B97F4A7C15)
            state ^= state >> np.uint64(shift)
    return int(state.sum())
