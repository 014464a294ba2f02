"""An exact minimum-degree ordering of a small graph, with the pattern of its Cholesky factor.

Each node's neighbours are a row of bits, so that a clique of fill is a few vector instructions
for each of its nodes. On a few thousand nodes that beats the orderings that scale better.
"""

from typing import Any

import numpy as np
import numpy.typing as npt
from numba import types
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.kernels.compiling import kernel, subroutine
from dolfinx_netms.linalg.kernels.lanes import intrinsic

Bits = npt.NDArray[np.uint64]
_ONE = np.uint64(1)
_GONE = np.iinfo(np.int32).max


def filled_upper_triangle(matrix: sparse.csr_array) -> tuple[Indices, sparse.csr_array]:
    """An order for a symmetric matrix, and its upper triangle in that order, with the fill."""
    size = matrix.shape[0]
    starts = matrix.indptr.astype(np.int32, copy=False)
    columns = matrix.indices.astype(np.int32, copy=False)
    bits = np.zeros((size, -(-size // 512) * 8), np.uint64)
    order, place, degree, neighbours = np.empty((4, size), np.int32)
    lengths = np.zeros(size + 1, np.int32)
    _eliminate(starts, columns, bits, degree, neighbours, order, lengths[1:])
    place[order] = np.arange(size)
    filled_starts = np.cumsum(lengths, dtype=np.int32)
    filled = np.empty(filled_starts[-1], np.int32)
    values = np.zeros(len(filled))
    _fill(starts, columns, matrix.data, bits, order, place, filled_starts, filled, values)
    return order, sparse.csr_array((values, filled, filled_starts), matrix.shape)


@intrinsic
def _count_bits(typing: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda context, builder, _, words: builder.ctpop(words[0])


@kernel
def _eliminate(
    starts: Indices,
    columns: Indices,
    bits: Bits,
    degree: Indices,
    neighbours: Indices,
    order: Indices,
    lengths: Indices,
) -> None:
    """Leave in each node's row itself and the neighbours that it had when its turn came."""
    for node in range(len(order)):
        degree[node] = starts[node + 1] - starts[node]
        for entry in range(starts[node], starts[node + 1]):
            bits[node, columns[entry] >> 6] |= _ONE << np.uint64(columns[entry] & 63)
    pivot = least = 0
    for turn in range(len(order)):
        # Take the next node of the lowest degree that was seen, and look afresh when none is left.
        while pivot < len(order) and degree[pivot] > least:
            pivot += 1
        if pivot == len(order):
            least = _GONE
            for node in range(len(order)):
                least = min(least, degree[node])
            pivot = 0
            while degree[pivot] > least:
                pivot += 1
        clique = bits[pivot]
        count = _list_bits(clique, neighbours)
        for node in neighbours[:count]:
            if node != pivot:
                row = bits[node]
                total = np.uint64(0)
                for word in range(len(clique)):
                    row[word] |= clique[word]
                    total += _count_bits(row[word])
                row[pivot >> 6] &= ~(_ONE << np.uint64(pivot & 63))
                degree[node] = total - _ONE
        degree[pivot] = _GONE
        order[turn] = pivot
        lengths[turn] = count


@kernel
def _fill(
    starts: Indices,
    columns: Indices,
    entries: Floats,
    bits: Bits,
    order: Indices,
    place: Indices,
    filled_starts: Indices,
    filled: Indices,
    values: Floats,
) -> None:
    for turn in range(len(order)):
        node = order[turn]
        row = bits[node]
        first = filled_starts[turn]
        pattern = filled[first : filled_starts[turn + 1]]
        # Writing the new numbers as bits, and reading them back, sorts them.
        _list_bits(row, pattern)
        for word in range(len(row)):
            row[word] = 0
        for neighbour in pattern:
            row[place[neighbour] >> 6] |= _ONE << np.uint64(place[neighbour] & 63)
        _list_bits(row, pattern)
        for entry in range(starts[node], starts[node + 1]):
            for slot in range(len(pattern)):
                if pattern[slot] == place[columns[entry]]:
                    values[first + slot] = entries[entry]


@subroutine
def _list_bits(row: Bits, numbers: Indices) -> int:
    """Write the numbers of the bits that are set. Returns how many there are."""
    count = 0
    for word in range(len(row)):
        left = row[word]
        while left:
            numbers[count] = 64 * word + np.int64(_count_bits(~left & (left - _ONE)))
            count += 1
            left &= left - _ONE
    return count
