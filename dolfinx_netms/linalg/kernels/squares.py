"""Sums of outer products of a block's rows, or of their differences, in one pass.

BLAS would need each batch of rows gathered, subtracted and scaled first, which takes as long as
its product does.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.kernels.compiling import kernel, subroutine
from dolfinx_netms.linalg.kernels.lanes import load, prefetch, store

_LANES = 8
_BATCH = 96
_AHEAD = 4


def sum_of_squares(block: Floats, first: Indices, second: Indices | None, roots: Floats) -> Floats:
    """Σ d dᵀ, with d = root × (block[first] − block[second]), or without the second rows.

    Only its lower triangle is complete.
    """
    width = block.shape[1]
    panels = -(-width // _LANES)
    total = np.zeros((_LANES * panels, _LANES * panels))
    packed = np.zeros((panels * _BATCH, _LANES))
    row = np.zeros((panels, _LANES))
    rows = (first, first if second is None else second, roots, float(second is not None))
    _add_squares(block, rows, (row, row.reshape(-1), packed), total.reshape(-1, _LANES))
    return total[:width, :width]


@kernel
def _add_squares(
    block: Floats,
    rows: tuple[Indices, Indices, Floats, float],
    scratch: tuple[Floats, Floats, Floats],
    total: Floats,
) -> None:
    first, second, roots, sign = rows
    in_lanes, row, packed = scratch
    width = block.shape[1]
    for start in range(0, len(roots), _BATCH):
        count = min(_BATCH, len(roots) - start)
        for number in range(count):
            ahead = min(start + number + _AHEAD, len(roots) - 1)
            for column in range(0, width, _LANES):
                prefetch(block, first[ahead] * width + column)
                prefetch(block, second[ahead] * width + column)
            one = block[first[start + number]]
            other = block[second[start + number]]
            root = roots[start + number]
            for column in range(width):
                row[column] = root * (one[column] - sign * other[column])
            for panel in range(len(in_lanes)):
                store(packed, panel * _BATCH + number, load(in_lanes, panel))
        for upper in range(len(in_lanes)):
            for lower in range(upper + 1):
                _add_tile(packed, upper, lower, count, len(in_lanes), total)


@subroutine
def _add_tile(
    packed: Floats, upper: int, lower: int, count: int, panels: int, total: Floats
) -> None:
    """Four rows at a time stay in the registers of any processor, and hide each other's latency."""
    for lane in range(0, _LANES, 4):
        place = (upper * _LANES + lane) * panels + lower
        one = load(total, place)
        two = load(total, place + panels)
        three = load(total, place + 2 * panels)
        four = load(total, place + 3 * panels)
        for number in range(count):
            columns = load(packed, lower * _BATCH + number)
            left = np.uint64(upper * _BATCH + number)
            one = one + packed[left, np.uint64(lane)] * columns
            two = two + packed[left, np.uint64(lane + 1)] * columns
            three = three + packed[left, np.uint64(lane + 2)] * columns
            four = four + packed[left, np.uint64(lane + 3)] * columns
        store(total, place, one)
        store(total, place + panels, two)
        store(total, place + 2 * panels, three)
        store(total, place + 3 * panels, four)
