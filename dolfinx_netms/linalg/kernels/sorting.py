"""Sorting nodes and edges, in linear time."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.kernels.compiling import kernel

#: Node and entry numbers are unsigned, which spares Numba its test for negative indices.
INDEX = np.uint32


def sorted_by(keys: Indices, items: Indices) -> Indices:
    """The items in the order of their small whole keys. Ties keep their order."""
    result = np.empty_like(items)
    _counting_sort(keys, items, np.zeros(int(keys.max(initial=0)) + 2, INDEX), result)
    return result


@kernel
def _counting_sort(keys: Indices, items: Indices, cursor: Indices, result: Indices) -> None:
    for item in items:
        cursor[keys[item] + 1] += 1
    for key in range(1, len(cursor)):
        cursor[key] += cursor[key - 1]
    for item in items:
        key = keys[item]
        result[cursor[key]] = item
        cursor[key] += 1


def morton_order(x: Floats) -> Indices:
    """The points along a Z curve, on which neighbours in space are mostly neighbours in memory."""
    sample = x[:: max(1, len(x) // 4096)]
    lower = sample.min(axis=0, initial=np.inf)
    extent = sample.max(axis=0, initial=-np.inf) - lower
    # Each bit of the key halves the boxes across their longest side, down to a few points each.
    bits = np.zeros(x.shape[1], dtype=int)
    halved = []
    for _ in range(max(len(x).bit_length() - 3, 0)):
        halved.append(int(np.argmax(extent / 2.0**bits)))
        bits[halved[-1]] += 1
    slabs = np.arange(2 ** bits.max())
    spread = np.zeros((len(bits), len(slabs)), INDEX)
    for place, axis in enumerate(reversed(halved)):
        bit = halved[len(halved) - place :].count(axis)
        spread[axis] |= ((slabs >> bit & 1) << place).astype(INDEX)
    keys = np.empty(len(x), INDEX)
    _morton_keys(x, lower, 2.0**bits / np.where(extent > 0, extent, 1), 2.0**bits - 1, spread, keys)
    return sorted_by(keys, np.arange(len(x), dtype=INDEX))


@kernel
def _morton_keys(
    x: Floats, lower: Floats, scale: Floats, last: Floats, spread: Indices, keys: Indices
) -> None:
    for node in range(len(x)):
        key = INDEX(0)
        for axis in range(x.shape[1]):
            slab = min(max((x[node, axis] - lower[axis]) * scale[axis], 0.0), last[axis])
            key = INDEX(key | spread[axis, INDEX(slab)])
        keys[node] = key


def inverse(order: Indices) -> Indices:
    """The place of each item in a permutation."""
    place = np.empty_like(order)
    _invert(order, place)
    return place


@kernel
def _invert(order: Indices, place: Indices) -> None:
    for position in range(len(order)):
        place[order[position]] = position


@kernel
def sort_edges(
    ends: Indices,
    weights: Floats,
    number: Indices,
    cursor: Indices,
    sorted_ends: Indices,
    sorted_weights: Floats,
) -> int:
    """Renumber edges, put the lower node first and sort by it. Returns how many there are.

    Loops and edges of weight zero are left out. ``cursor`` is scratch, one longer than ``number``.
    """
    for node in range(len(cursor)):
        cursor[node] = 0
    for edge in range(len(weights)):
        one = number[ends[edge, 0]]
        other = number[ends[edge, 1]]
        cursor[min(one, other) + 1] += (one != other) & (weights[edge] > 0)
    for node in range(1, len(cursor)):
        cursor[node] += cursor[node - 1]
    for edge in range(len(weights)):
        one = number[ends[edge, 0]]
        other = number[ends[edge, 1]]
        if one != other and weights[edge] > 0:
            lower = min(one, other)
            place = cursor[lower]
            cursor[lower] = place + 1
            sorted_ends[place, 0] = lower
            sorted_ends[place, 1] = max(one, other)
            sorted_weights[place] = weights[edge]
    return cursor[len(cursor) - 1]


@kernel
def merge_repeats(ends: Indices, weights: Floats, latest: Indices, degree: Indices) -> int:
    """Add up sorted edges that join the same nodes, and count degrees. Returns how many remain."""
    for node in range(len(degree)):
        latest[node] = 0
        degree[node] = 0
    count = np.uint64(0)
    for edge in range(len(weights)):
        lower = ends[edge, 0]
        upper = ends[edge, 1]
        twin = latest[upper]
        if ends[twin, 0] == lower and ends[twin, 1] == upper and twin < count:
            weights[twin] += weights[edge]
        else:
            ends[count, 0] = lower
            ends[count, 1] = upper
            weights[count] = weights[edge]
            latest[upper] = count
            degree[lower] += 1
            degree[upper] += 1
            count += np.uint64(1)
    return int(count)
