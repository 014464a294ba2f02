"""Galerkin products R A Rᵀ, as dense products cell by cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.resources import report_progress, require_memory
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.functions import CHUNK, COMPILED_NODES, Functions

#: Bytes for each entry of the coarse pattern: the matrices, their copies and a factor.
_BYTES_PER_ENTRY = 60


def coarse_system_bytes(cover: Cover, counts: Indices) -> float:
    """Roughly what the coarse matrices and their factor will take, before anything is built."""
    cells = cover.grid.cells
    # Patches that span all their nodes share them out, and do not repeat them.
    sizes = np.where(counts >= cover.sizes, cover.sizes / cells.shape[1], counts)
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    incidence = sparse.csr_array((np.ones(cells.size), cells.ravel(), starts))
    entries = sizes @ ((incidence.T @ incidence > 0) @ sizes)
    # Edges across cell faces couple patches two apart, so a separator is two layers thick.
    patches, dim = np.count_nonzero(sizes), cover.grid.element.points.shape[1]
    separator = min(2 * sizes.sum() / patches ** (1 / dim), sizes.sum() / 2)
    return float(2 * _BYTES_PER_ENTRY * entries + 8 * 5 * separator**2)


class _Pattern:
    """A sparse pattern with a dense block for each pair of patches that some cells couple."""

    def __init__(self, cells: Indices, counts: Indices, pairs: Indices) -> None:
        corners, patches = cells.shape[1], len(counts)
        rows = np.repeat(cells[pairs[:, 0]], corners, axis=1).astype(np.int64)
        self._keys = np.unique(rows * patches + np.tile(cells[pairs[:, 1]], corners))
        row, self._column = np.divmod(self._keys, patches)
        self._cells, self._counts = cells, counts
        self._row_length = np.bincount(row, counts[self._column], patches).astype(np.int64)
        self._patch_start = np.concatenate([[0], np.cumsum(counts * self._row_length)])
        before = np.concatenate([[0], np.cumsum(counts[self._column])])
        self._key_start = np.searchsorted(row, np.arange(patches + 1))
        self._block_start = self._patch_start[row] + before[:-1] - before[self._key_start[row]]
        self._first = np.concatenate([[0], np.cumsum(counts)])
        self.size = int(self._patch_start[-1])

    def _functions(self, patches: Indices) -> tuple[Indices, Indices]:
        """For all functions of some patches: which of the patches, and which function in it."""
        counts = self._counts[patches]
        which = np.repeat(np.arange(len(patches)), counts)
        return which, np.arange(len(which)) - (np.cumsum(counts) - counts)[which]

    def functions_of(self, cell: int) -> Indices:
        """The numbers of a cell's functions."""
        which, within = self._functions(self._cells[cell])
        return self._first[self._cells[cell]][which] + within

    def positions(self, first: int, second: int) -> Indices:
        """Where the products of one cell's functions with another's are stored."""
        rows, columns = self._cells[first], self._cells[second]
        keys = rows[:, None].astype(np.int64) * len(self._counts) + columns
        blocks = self._block_start[np.searchsorted(self._keys, keys)]
        (row, in_row), (column, in_column) = self._functions(rows), self._functions(columns)
        starts = blocks[row] + (in_row * self._row_length[rows][row])[:, None]
        return (starts[:, column] + in_column).ravel()

    def matrices(self, entries: Sequence[Floats]) -> list[sparse.csr_array]:
        """A matrix for each array of entries."""
        first = self._first
        which, within = self._functions(self._column)
        columns = (first[self._column][which] + within).astype(np.int32)
        strips = np.split(columns, np.cumsum(self._row_length)[:-1])
        indices = np.concatenate(list(map(np.tile, strips, self._counts)))
        indptr = np.concatenate([[0], np.cumsum(np.repeat(self._row_length, self._counts))])
        indptr = indptr.astype(np.int32) if self.size < 2**31 else indptr
        return [sparse.csr_array((data, indices, indptr), (first[-1],) * 2) for data in entries]


class _Edges:
    """This rank's edges, sorted by the pair of cells that they join, the lower cell first."""

    def __init__(self, cover: Cover, conductance: Floats) -> None:
        cells = len(cover.grid.cells)
        ends = cover.place.take(cover.network.edges)
        # The order of the cover is that of the cells.
        lower = np.minimum(ends[:, 0], ends[:, 1])
        upper = np.maximum(ends[:, 0], ends[:, 1])
        used = np.flatnonzero((lower >= 0) & (conductance > 0))
        cell = cover.cell.take(cover.order).astype(np.int64)
        keys = cell.take(lower.take(used)) * cells + cell.take(upper.take(used))
        order = np.argsort(keys.astype(np.min_scalar_type(cells**2)), kind="stable")
        keys = keys.take(order)
        used = used.take(order)
        first = np.flatnonzero(np.diff(keys, prepend=-1))
        self.pairs = np.column_stack(np.divmod(keys[first], cells))
        self._start = np.append(first, len(keys))
        row = (np.arange(len(cell)) - cover.start.take(cell)).astype(np.int32)
        self._rows = row.take(lower.take(used)), row.take(upper.take(used))
        self._root = np.sqrt(conductance.take(used))

    def end_values(self, pair: int, end: int, block: Floats) -> Floats:
        """√w times a cell's functions at one end of the edges of a pair of cells."""
        span = slice(self._start[pair], self._start[pair + 1])
        return block.take(self._rows[end][span], axis=0) * self._root[span, None]

    def between(self, pair: int) -> tuple[Indices, Indices, Floats]:
        """The rows of both ends, and √w, for the edges of a pair of cells."""
        span = slice(self._start[pair], self._start[pair + 1])
        return self._rows[0][span], self._rows[1][span], self._root[span]


@dataclass(frozen=True)
class Products:
    """This rank's terms of the coarse matrices, and what masking cut off.

    Attributes:
        stiffness: Of R (L + diag r) Rᵀ.
        mass: Of R C Rᵀ.
        lost: Each function's squared norm on the masked nodes, weighted by their degrees.
    """

    stiffness: sparse.csr_array
    mass: sparse.csr_array
    lost: Floats


def galerkin_products(
    functions: Functions,
    free: Mask,
    capacity: Floats,
    conductance: Floats | None = None,
    reaction: Floats | None = None,
) -> Products:
    """The products of some functions, which are masked where they are not free. Collective.

    L enters edge by edge, as squared jumps, so that no digits cancel at high contrast.

    Args:
        functions: The functions.
        free: The nodes where they are not masked.
        capacity: The nodal weights of the mass.
        conductance: The weights of this rank's edges, if the stiffness is wanted.
        reaction: The nodal weights that the stiffness has besides.
    """
    cover = functions.cover
    cells = cover.grid.cells
    no_edges = np.zeros(len(cover.network.edges))
    edges = _Edges(cover, no_edges if conductance is None else conductance)
    filled = cover.filled
    inner = _Pattern(cells, functions.counts, np.column_stack([filled, filled]))
    crossing = _Pattern(
        cells, functions.counts, edges.pairs[edges.pairs[:, 0] != edges.pairs[:, 1]]
    )
    require_memory(
        cover.network.comm,
        _BYTES_PER_ENTRY * (inner.size + crossing.size),
        f"a coarse system of {functions.counts.sum():,} unknowns",
        "use fewer modes or a coarser grid",
    )
    mass = np.zeros(inner.size)
    within = np.zeros(inner.size)
    across = np.zeros(crossing.size)
    lost = np.zeros(functions.counts.sum())
    masked = ~cover.sort(free, ghosts=True)
    degrees = cover.sort(cover.network.degree)
    capacities = cover.sort(capacity)
    reactions = cover.sort(reaction) if reaction is not None and reaction.any() else None
    pair_start = np.searchsorted(edges.pairs[:, 0], np.arange(len(cells) + 1))
    waiting: dict[int, list[tuple[int, int, Floats]]] = {}
    compiled = len(cover.order) >= COMPILED_NODES

    for done, (cell, block) in enumerate(functions.by_cell(), start=1):
        span = slice(cover.start[cell], cover.start[cell + 1])
        if len(cut := np.flatnonzero(masked[span])):
            lost[inner.functions_of(cell)] += degrees[span][cut] @ block[cut] ** 2
            block[cut] = 0.0
        energy = _Squares(block.shape[1], compiled=compiled)
        for pair in range(pair_start[cell], pair_start[cell + 1]):
            if (other := int(edges.pairs[pair, 1])) == cell:
                energy.add_jumps(block, *edges.between(pair))
            else:
                here = edges.end_values(pair, 0, block)
                energy.add(here)
                waiting.setdefault(other, []).append((pair, cell, here))
        for pair, lower, there in waiting.pop(cell, []):
            here = edges.end_values(pair, 1, block)
            energy.add(here)
            across[crossing.positions(lower, cell)] -= (there.T @ here).ravel()
        if reactions is not None:
            energy.add_weighted(block, reactions[span])
        storage = _Squares(block.shape[1], compiled=compiled)
        storage.add_weighted(block, capacities[span])

        positions = inner.positions(cell, cell)
        within[positions] += energy.total().ravel()
        mass[positions] += storage.total().ravel()
        report_progress("coarse operators", done, len(filled))

    stiffness, mass_matrix = inner.matrices([within, mass])
    (one_way,) = crossing.matrices([across])
    stiffness = stiffness + (one_way + one_way.T.tocsr())
    return Products(stiffness, mass_matrix, global_sum(cover.network.comm, lost))


class _Squares:
    """A sum of the outer products of some rows with themselves."""

    def __init__(self, width: int, *, compiled: bool) -> None:
        self._lower = np.zeros((width, width), order="F")
        self._compiled = compiled

    def add(self, rows: Floats) -> None:
        if rows.size:
            blas.dsyrk(1.0, rows.T, beta=1.0, c=self._lower, lower=True, overwrite_c=True)

    def add_jumps(
        self, block: Floats, first: Indices, second: Indices | None, roots: Floats
    ) -> None:
        """Add the rows root × (block[first] − block[second]); with no second, the first alone."""
        if self._compiled and block.size:
            from dolfinx_netms.linalg.kernels.squares import sum_of_squares

            self._lower += np.tril(sum_of_squares(block, first, second, roots))
            return
        for start in range(0, len(roots), CHUNK):
            span = slice(start, start + CHUNK)
            rows = block.take(first[span], axis=0)
            if second is not None:
                rows -= block.take(second[span], axis=0)
            rows *= roots[span, None]
            self.add(rows)

    def add_weighted(self, block: Floats, weights: Floats) -> None:
        self.add_jumps(block, np.arange(len(block), dtype=np.int32), None, np.sqrt(weights))

    def total(self) -> Floats:
        total = self._lower + self._lower.T
        np.fill_diagonal(total, self._lower.diagonal())
        return total
