"""The basis functions of the patches: how they are stored, and R applied to nodal values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.spaces.multiscale.cover import Cover

#: Global fields at the nodes of ``Cover.order``, one in each column.
Probes = npt.NDArray[np.float32]

#: Rows are worked on this many at a time, which keeps them in the cache.
CHUNK = 256
#: From this many nodes on, a compiled loop is worth the time to load it.
COMPILED_NODES = 100_000


@dataclass(frozen=True)
class PatchBasis:
    """One patch's rows of R: first the factored ones, then the dense ones.

    Attributes:
        combinations: A factored function is the hat times a combination of the constant and the
            space's probes. One row for each.
        rows: The dense functions, hat included, on this rank's piece of the patch.
        levels: For each function, the least number of modes that includes it. It can skip a number
            where a mode was dependent, and repeats 1 for the indicator of minor clusters.
        modes: How many modes went into it.
        eigenvalues: Those of a spectral basis, with the first one left out if there is one.
    """

    combinations: Floats
    rows: Floats
    levels: Indices
    modes: int
    eigenvalues: Floats

    @property
    def count(self) -> int:
        """The number of functions."""
        return len(self.combinations) + len(self.rows)

    def truncated(self, modes: int) -> "PatchBasis":
        """The first modes, sharing their memory."""
        count = int(np.searchsorted(self.levels, modes, side="right"))
        return PatchBasis(
            self.combinations[:count],
            self.rows[: max(count - len(self.combinations), 0)],
            self.levels[:count],
            min(modes, self.modes),
            self.eigenvalues[: modes + 1],
        )

    def with_rows(self, rows: Floats, levels: Indices, modes: int) -> "PatchBasis":
        """This basis with dense functions on top, for some more modes."""
        return replace(
            self,
            rows=np.vstack([self.rows, rows]) if len(self.rows) else rows,
            levels=np.concatenate([self.levels, self.modes + levels]),
            modes=self.modes + modes,
        )


def empty_basis(cover: Cover, patch: int) -> PatchBasis:
    """A basis with no function."""
    no_rows = np.zeros((0, cover.piece_sizes[patch]))
    return PatchBasis(np.zeros((0, 1)), no_rows, np.zeros(0, dtype=np.int64), 0, np.zeros(0))


def no_probes(cover: Cover) -> Probes:
    """The probes of a space that has none."""
    return np.zeros((len(cover.order), 0), dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Functions:
    """The rows of R on this rank's nodes and ghosts, numbered patch by patch."""

    cover: Cover
    bases: Sequence[PatchBasis]
    probes: Probes

    @cached_property
    def counts(self) -> Indices:
        """The number of functions in each patch."""
        return np.array([basis.count for basis in self.bases])

    @cached_property
    def are_factored(self) -> bool:
        """Whether all functions are."""
        return bool((self._factored == self.counts).all())

    def of_patch(self, patch: int) -> Floats:
        """A patch's functions on its piece, one in each row."""
        basis = self.bases[patch]
        if not len(basis.combinations):
            return basis.rows
        probes = np.concatenate([self.probes[span] for span in self.cover.spans(patch)])
        shapes = basis.combinations[:, :1] + basis.combinations[:, 1:] @ probes.T
        return np.vstack([shapes * self.cover.hat(patch), basis.rows])

    def by_cell(self) -> Iterator[tuple[int, Floats]]:
        """Each cell with nodes, and its corners' functions there, one in each column.

        A block is overwritten by the next.
        """
        cover = self.cover
        sizes = np.diff(cover.start)
        widths = self.counts[cover.grid.cells].sum(axis=1)
        memory = np.empty((sizes * widths).max())
        # A piece is stored cell by cell, so each patch is read once from left to right.
        done = np.zeros(len(self.bases), dtype=np.int64)
        for cell in cover.filled.tolist():
            size = sizes[cell]
            patches = cover.grid.cells[cell]
            block = memory[: size * widths[cell]].reshape(size, widths[cell])
            stops = np.cumsum(self.counts[patches])
            if self._factored.any():
                self._fill_factored(cell, block)
            for patch, stop in zip(patches, stops, strict=True):
                rows = self.bases[patch].rows
                block[:, stop - len(rows) : stop] = rows[:, done[patch] : done[patch] + size].T
            done[patches] += size
            yield cell, block

    def _fill_factored(self, cell: int, block: Floats) -> None:
        cover = self.cover
        patches = cover.grid.cells[cell]
        counts = self.counts[patches]
        combinations = self._padded[cover.near_corners(cell)][self._exists[patches]].T
        by_corner = np.repeat(np.eye(len(patches)), counts, axis=1)
        fields = np.ones((CHUNK, len(combinations)))
        for first in range(0, len(block), CHUNK):
            part = block[first : first + CHUNK]
            nodes = slice(cover.start[cell] + first, cover.start[cell] + first + len(part))
            fields[: len(part), 1:] = self.probes[nodes]
            np.matmul(fields[: len(part)], combinations, out=part)
            part *= cover.hats[:, nodes].T @ by_corner

    def restrict(self, nodes: Indices, values: Floats) -> Floats:
        """R times a block that is zero but at some of this rank's nodes. Collective.

        The result is the same on each rank.
        """
        cover = self.cover
        place = cover.place[nodes]
        order = np.argsort(place, kind="stable")[np.count_nonzero(place < 0) :]
        place = place[order]
        values = values[order]
        start = np.searchsorted(place, cover.start)
        result = np.zeros((*self._exists.shape, values.shape[1]))
        if self._factored.any():
            result[cover.near] = self._padded @ self._moments(place, start, values)
        loaded = np.unique(cover.grid.cells[np.diff(start) > 0])
        for patch in loaded[self._factored[loaded] < self.counts[loaded]].tolist():
            columns = cover.columns(patch, place, start)
            there = np.concatenate([values[start[k] : start[k + 1]] for k in cover.cells_of(patch)])
            rows = self.bases[patch].rows
            rows = rows if len(columns) == rows.shape[1] else rows[:, columns]
            result[patch, self._factored[patch] : self.counts[patch]] = rows @ there
        return global_sum(cover.network.comm, result[self._exists])

    def _moments(self, place: Indices, start: Indices, values: Floats) -> Floats:
        """For each near patch, the sums of hat × value over the constant and each probe."""
        cover = self.cover
        moments = np.zeros((len(cover.near), 1 + self.probes.shape[1], values.shape[1]))
        for cell in np.flatnonzero(np.diff(start)).tolist():
            patches = cover.near_corners(cell)
            for first in range(start[cell], start[cell + 1], 8 * CHUNK):
                chunk = slice(first, min(first + 8 * CHUNK, start[cell + 1]))
                nodes = place[chunk]
                weighted = cover.hats.take(nodes, axis=1)[:, None] * values[chunk].T
                probes = self.probes.take(nodes, axis=0).astype(np.float64)
                products = weighted.reshape(-1, len(nodes)) @ probes
                moments[patches, 0] += weighted.sum(axis=2)
                moments[patches, 1:] += products.reshape(*weighted.shape[:2], -1).swapaxes(1, 2)
        return moments

    def prolong(self, coefficients: Floats) -> Floats:
        """Rᵀ times a block of coefficients, at this rank's nodes."""
        cover = self.cover
        padded = np.zeros((*self._exists.shape, coefficients.shape[1]))
        padded[self._exists] = coefficients
        values = np.zeros((coefficients.shape[1], len(cover.cell)))
        if self._factored.any():
            weights = padded[cover.near].swapaxes(1, 2) @ self._padded
            for number, column in enumerate(values):
                self._blend(weights[:, number], column)
        dense = cover.near[(self._factored < self.counts)[cover.near]]
        if dense.size:
            in_order = np.zeros((len(values), len(cover.order)))
            for patch in dense.tolist():
                own = padded[patch, self._factored[patch] : self.counts[patch]]
                cover.add_piece(patch, own.T @ self.bases[patch].rows, in_order)
            values[:, cover.order] += in_order
        return values[:, : len(cover.network.x)].T

    def _blend(self, weights: Floats, values: Floats) -> None:
        """Write the sum over the near patches of hat × (constant and probes, with its weights)."""
        cover = self.cover
        by_cell = weights[cover.near_corners(cover.filled)]
        if len(cover.order) >= COMPILED_NODES:
            from dolfinx_netms.linalg.kernels.blending import blend

            start = np.append(cover.start[cover.filled], len(cover.order))
            blend(by_cell, self.probes, cover.hats, start, cover.order, values)
            return
        for cell, corners in zip(cover.filled.tolist(), by_cell, strict=True):
            span = slice(cover.start[cell], cover.start[cell + 1])
            shapes = corners[:, :1] + corners[:, 1:] @ self.probes[span].T
            values[cover.order[span]] = np.sum(shapes * cover.hats[:, span], axis=0)

    @cached_property
    def _factored(self) -> Indices:
        return np.array([len(basis.combinations) for basis in self.bases])

    @cached_property
    def _exists(self) -> np.ndarray:
        """Which places of an array of patches by functions stand for a function."""
        return np.arange(self.counts.max()) < self.counts[:, None]

    @cached_property
    def _padded(self) -> Floats:
        """The combinations, by near patch and function. They are zero for a dense function."""
        near = self.cover.near
        padded = np.zeros((len(near), self._exists.shape[1], 1 + self.probes.shape[1]))
        for rows, patch in zip(padded, near.tolist(), strict=True):
            if count := self._factored[patch]:
                rows[:count] = self.bases[patch].combinations
        return padded
