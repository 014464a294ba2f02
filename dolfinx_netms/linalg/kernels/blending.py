"""Rebuilding nodal values from a factored space."""

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.kernels.compiling import kernel
from dolfinx_netms.linalg.kernels.lanes import load, prefetch, store

_CORNERS = 8
_BATCH = 64


def blend(
    weights: Floats,
    probes: npt.NDArray[np.float32],
    hats: Floats,
    start: Indices,
    nodes: Indices,
    values: Floats,
) -> None:
    """values[nodes] = Σ over the corners of hat × (the constant and the probes, weighted).

    Args:
        weights: By cell, corner and field. The first field is the constant.
        probes: By node and field.
        hats: By corner and node.
        start: Where each cell's nodes begin.
        nodes: Where each node's value goes.
        values: The result.
    """
    cells, corners, fields = weights.shape
    in_lanes = np.zeros((cells, fields, _CORNERS))
    in_lanes[:, :, :corners] = weights.swapaxes(1, 2)
    scratch = np.zeros(_BATCH * (fields - 1)), np.empty((_BATCH, _CORNERS)), np.empty(_BATCH)
    _blend(in_lanes, probes.reshape(-1), hats, start, nodes, values, scratch)


@kernel
def _blend(
    weights: Floats,
    probes: npt.NDArray[np.float32],
    hats: Floats,
    start: Indices,
    nodes: Indices,
    values: Floats,
    scratch: tuple[Floats, Floats, Floats],
) -> None:
    doubles, shapes, sums = scratch
    count = weights.shape[1] - 1
    for cell in range(len(weights)):
        corners = weights[cell]
        for first in range(start[cell], start[cell + 1], _BATCH):
            size = min(_BATCH, start[cell + 1] - first)
            singles = probes[first * count : (first + size) * count]
            for entry in range(len(singles)):
                doubles[entry] = singles[entry]
            # Four nodes at a time share each load of the weights, and hide each other's latency.
            for node in range(0, size, 4):
                # Have memory bring the next batch while this one is worked on.
                ahead = first + node + _BATCH
                for entry in range(ahead * count, (ahead + 4) * count, 16):
                    prefetch(probes, entry)
                for corner in range(len(hats)):
                    prefetch(hats, corner * hats.shape[1] + ahead)
                one = two = three = four = load(corners, 0)
                for probe in range(count):
                    weight = load(corners, probe + 1)
                    one = one + doubles[np.uint64(node * count + probe)] * weight
                    two = two + doubles[np.uint64((node + 1) * count + probe)] * weight
                    three = three + doubles[np.uint64((node + 2) * count + probe)] * weight
                    four = four + doubles[np.uint64((node + 3) * count + probe)] * weight
                store(shapes, node, one)
                store(shapes, node + 1, two)
                store(shapes, node + 2, three)
                store(shapes, node + 3, four)
            for node in range(size):
                sums[node] = 0.0
            for corner in range(len(hats)):
                hat = hats[corner, first : first + size]
                for node in range(size):
                    sums[node] += hat[node] * shapes[node, corner]
            for node, target in enumerate(nodes[first : first + size]):
                values[np.uint64(target)] = sums[node]
