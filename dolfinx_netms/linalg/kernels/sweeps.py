"""The passes of substitution and of conjugate gradients, for a vector or a block of lanes.

Sums are returned in parts, one for each chunk of rows, so that float32 lanes lose no digits.
"""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.kernels.columns import Columns
from dolfinx_netms.linalg.kernels.compiling import kernel, subroutine
from dolfinx_netms.linalg.kernels.lanes import load, prefetch, store, zero_row

#: A vector, or a block with a row of lanes for each node.
Rows = npt.NDArray[Any]
CHUNK = 512
#: How many rows ahead of their use scattered ones are asked for.
_AHEAD = 16


class Edges(NamedTuple):
    """A matrix L + diag(ground). Edges are sorted by their lower node, chunk after chunk."""

    ends: Indices
    weights: Floats
    ground: Floats
    chunk_start: Indices


@subroutine
def _span(chunk: int, size: int) -> tuple[np.uint64, np.uint64]:
    return np.uint64(min(chunk * CHUNK, size)), np.uint64(min((chunk + 1) * CHUNK, size))


@kernel
def substitute_forward(columns: Columns, z: Rows, parts: Rows) -> None:
    """z ← D⁻¹ (I − N)⁻¹ z. The parts add up to the columns' share of rᵀ M⁻¹ r."""
    start, rows, values, inverse_pivots = columns
    for chunk in range(len(parts)):
        first, stop = _span(chunk, len(inverse_pivots))
        total = zero_row(z)
        for node in range(first, stop):
            current = load(z, node)
            for entry in range(start[node], start[node + np.uint64(1)]):
                row = rows[entry]
                store(z, row, load(z, row) + values[entry] * current)
            value = inverse_pivots[node] * current
            store(z, node, value)
            total = total + value * current
        store(parts, chunk, total)


@subroutine
def _substitute_back(columns: Columns, z: Rows, first: np.uint64, stop: np.uint64) -> None:
    start, rows, values, _ = columns
    node = stop
    while node > first:
        last = start[node]
        node -= np.uint64(1)
        value = load(z, node)
        for entry in range(start[node], last):
            value = value + values[entry] * load(z, rows[entry])
        store(z, node, value)


@kernel
def substitute_back(columns: Columns, z: Rows) -> None:
    """z ← (I − N)⁻ᵀ z."""
    _substitute_back(columns, z, np.uint64(0), np.uint64(len(columns.inverse_pivots)))


@kernel
def next_direction(
    columns: Columns,
    matrix: Edges,
    vectors: tuple[Rows, Rows, Rows, Rows],
    factors: Rows,
    squares: Rows,
    energies: Rows,
) -> None:
    """Finish z = M⁻¹ r, and do x += α p, p = z + β p and q = A p while its rows are in the cache.

    ``factors`` holds α and β. The parts of zᵀ z go to ``squares``, those of pᵀ A p to ``energies``.
    """
    x, p, q, z = vectors
    ends, weights, ground, chunk_start = matrix
    alpha = load(factors, 0)
    beta = load(factors, 1)
    for chunk in range(len(squares) - 1, -1, -1):
        first, stop = _span(chunk, len(columns.inverse_pivots))
        _substitute_back(columns, z, first, stop)
        first, stop = _span(chunk, len(ground))
        square = energy = zero_row(z)
        for node in range(first, stop):
            old = load(p, node)
            correction = load(z, node)
            new = correction + beta * old
            leak = ground[node] * new
            store(x, node, load(x, node) + alpha * old)
            store(p, node, new)
            store(q, node, leak)
            square = square + correction * correction
            energy = energy + leak * new
        # Differences first: the assembled row would round a weak edge away beside a strong one.
        for edge in range(chunk_start[chunk], chunk_start[chunk + 1]):
            lower = ends[edge, 0]
            upper = ends[edge, 1]
            drop = load(p, lower) - load(p, upper)
            flux = weights[edge] * drop
            store(q, lower, load(q, lower) + flux)
            store(q, upper, load(q, upper) - flux)
            energy = energy + flux * drop
        store(squares, chunk, square)
        store(energies, chunk, energy)


@kernel
def next_residual(r: Rows, q: Rows, factors: Rows) -> None:
    """r −= α q, with a copy left in q."""
    alpha = load(factors, 0)
    for node in range(len(r)):
        residual = load(r, node) - alpha * load(q, node)
        store(r, node, residual)
        store(q, node, residual)


@kernel
def add_outflow(ends: Indices, weights: Floats, u: Floats, outflow: Floats) -> None:
    """outflow += L u."""
    for edge in range(len(weights)):
        one = ends[edge, 0]
        other = ends[edge, 1]
        flux = weights[edge] * (u[one] - u[other]) if weights[edge] > 0 else 0.0
        outflow[one] += flux
        outflow[other] -= flux


@kernel
def add_degrees(ends: Indices, weights: Floats, degree: Floats) -> None:
    """degree += diag(L)."""
    for edge in range(len(weights)):
        degree[ends[edge, 0]] += weights[edge]
        degree[ends[edge, 1]] += weights[edge]


@kernel
def largest_entries(block: Rows, largest: Floats) -> None:
    """The largest magnitude in each column. It ignores NaN."""
    # The block may be stored by rows or by columns. Going through a few rows at a time suits both.
    for chunk in range(len(block) // CHUNK + 1):
        first, stop = _span(chunk, len(block))
        for lane in range(len(largest)):
            most = largest[lane]
            for node in range(first, stop):
                if abs(block[node, lane]) > most:
                    most = abs(block[node, lane])
            largest[lane] = most


@kernel
def scatter_rows(block: Rows, scale: Floats, place: Indices, work: Rows) -> None:
    """work[place] = block × scale, in the leading lanes."""
    for node in range(len(block)):
        prefetch(work, place[min(node + _AHEAD, len(block) - 1)] * work.shape[1])
        row = place[node]
        for lane in range(len(scale)):
            work[row, lane] = block[node, lane] * scale[lane]


@kernel
def gather_rows(work: Rows, scale: Floats, place: Indices, block: Rows) -> None:
    """block = work[place] × scale, from the leading lanes."""
    for node in range(len(block)):
        prefetch(work, place[min(node + _AHEAD, len(block) - 1)] * work.shape[1])
        row = place[node]
        for lane in range(len(scale)):
            block[node, lane] = work[row, lane] * scale[lane]
