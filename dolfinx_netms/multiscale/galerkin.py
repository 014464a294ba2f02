"""Galerkin products R A Rᵀ, as dense products cell by cell."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask, group_by
from dolfinx_netms.base.resources import report_progress, require_memory
from dolfinx_netms.multiscale.cover import Cover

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
        self.size = int(self._patch_start[-1])

    def _functions(self, patches: Indices) -> tuple[Indices, Indices]:
        """For all functions of some patches: which of the patches, and which function in it."""
        counts = self._counts[patches]
        which = np.repeat(np.arange(len(patches)), counts)
        return which, np.arange(len(which)) - (np.cumsum(counts) - counts)[which]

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
        first = np.concatenate([[0], np.cumsum(self._counts)])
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
        edges, cells = cover.network.edges, len(cover.grid.cells)
        row = np.full(len(cover.cell), -1, dtype=np.int32)
        row[cover.order] = np.arange(len(cover.order)) - cover.start[cover.cell[cover.order]]
        used = (row[edges[:, 0]] >= 0) & (row[edges[:, 1]] >= 0) & (conductance > 0)
        edges, conductance = edges[used], conductance[used]
        backwards = cover.cell[edges[:, 0]] > cover.cell[edges[:, 1]]
        edges[backwards] = edges[backwards, ::-1]
        lower, upper = cover.cell[edges[:, 0]], cover.cell[edges[:, 1]]
        order = group_by(upper, cells)[0]
        order = order[group_by(lower[order], cells)[0]]
        keys = lower[order].astype(np.int64) * cells + upper[order]
        first = np.flatnonzero(np.diff(keys, prepend=-1))
        self.pairs = np.column_stack(np.divmod(keys[first], cells))
        self._start = np.append(first, len(keys))
        self._rows, self._root = row[edges[order]], np.sqrt(conductance[order])

    def end_values(self, pair: int, end: int, block: Floats) -> Floats:
        """√w times a cell's functions at one end of the edges of a pair of cells."""
        span = slice(self._start[pair], self._start[pair + 1])
        return block.take(self._rows[span, end], axis=0) * self._root[span, None]

    def differences(self, pair: int, block: Floats) -> Floats:
        """√w times the jumps of a cell's functions along the edges inside it."""
        span = slice(self._start[pair], self._start[pair + 1])
        signed, ends = np.outer(self._root[span], [1.0, -1.0]).ravel(), self._rows[span].ravel()
        starts = np.arange(0, len(ends) + 1, 2, dtype=np.int32)
        return sparse.csr_array((signed, ends, starts), (len(ends) // 2, len(block))) @ block


def galerkin_products(
    cover: Cover, rows: Sequence[Floats], free: Mask, conductance: Floats, weights: Sequence[Floats]
) -> tuple[sparse.csr_array, list[sparse.csr_array]]:
    """This rank's terms of R L Rᵀ, and of R diag(w) Rᵀ for each of some weights. Collective.

    L enters edge by edge, as squared jumps, so that no digits cancel at high contrast.

    Args:
        cover: The cover.
        rows: Each patch's functions.
        free: The nodes where the functions are not masked.
        conductance: The weights of this rank's edges.
        weights: Nodal weights, none negative.
    """
    cells, counts = cover.grid.cells, np.array([len(functions) for functions in rows])
    edges = _Edges(cover, conductance)
    filled = np.flatnonzero(np.diff(cover.start))
    inner = _Pattern(cells, counts, np.column_stack([filled, filled]))
    crossing = _Pattern(cells, counts, edges.pairs[edges.pairs[:, 0] != edges.pairs[:, 1]])
    require_memory(
        cover.network.comm,
        _BYTES_PER_ENTRY * (inner.size + crossing.size),
        f"a coarse system of {counts.sum():,} unknowns",
        "use fewer modes or a coarser grid",
    )
    within, across = np.zeros((1 + len(weights), inner.size)), np.zeros(crossing.size)
    masked = ~cover.sort(free, ghosts=True)
    roots = [cover.sort(np.sqrt(weight)) for weight in weights]
    pair_start = np.searchsorted(edges.pairs[:, 0], np.arange(len(cells) + 1))
    # A piece is stored cell by cell, so each patch is read once from left to right.
    column = np.zeros(len(rows), dtype=np.int64)
    waiting: dict[int, list[tuple[int, int, Floats]]] = {}

    for done, cell in enumerate(filled.tolist(), start=1):
        span = slice(cover.start[cell], cover.start[cell + 1])
        size, patches = span.stop - span.start, cells[cell]
        block = np.empty((size, counts[patches].sum()))
        np.concatenate([rows[p][:, column[p] : column[p] + size] for p in patches], out=block.T)
        column[patches] += size
        block[masked[span]] = 0.0

        jumps = []
        for pair in range(pair_start[cell], pair_start[cell + 1]):
            if (other := int(edges.pairs[pair, 1])) == cell:
                jumps.append(edges.differences(pair, block))
            else:
                jumps.append(edges.end_values(pair, 0, block))
                waiting.setdefault(other, []).append((pair, cell, jumps[-1]))
        for pair, lower, there in waiting.pop(cell, []):
            jumps.append(here := edges.end_values(pair, 1, block))
            across[crossing.positions(lower, cell)] -= (there.T @ here).ravel()

        positions = inner.positions(cell, cell)
        within[0, positions] += np.ravel(sum(jump.T @ jump for jump in jumps))
        for entries, root in zip(within[1:], roots, strict=True):
            scaled = block * root[span, None]
            entries[positions] += (scaled.T @ scaled).ravel()
        report_progress("coarse operators", done, len(filled))

    stiffness, *masses = inner.matrices(list(within))
    (one_way,) = crossing.matrices([across])
    return stiffness + (one_way + one_way.T.tocsr()), masses
