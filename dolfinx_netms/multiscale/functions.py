"""The basis functions of the patches: storing them, adding to them, applying them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.multiscale.cover import Cover

#: A function is dependent if less than this share of its squared norm is new.
DEPENDENT = 1e-13


@dataclass(frozen=True)
class PatchBasis:
    """One patch's rows of R, which are dense.

    Attributes:
        rows: The functions, hat included, on this rank's piece of the patch.
        levels: For each function, the least number of modes that includes it. It can skip a number
            where a mode was dependent, and repeats 1 for the indicator of minor clusters.
        modes: How many modes went into it.
        eigenvalues: Those of a spectral basis, with the first one left out if there is one.
    """

    rows: Floats
    levels: Indices
    modes: int
    eigenvalues: Floats

    def truncated(self, modes: int) -> "PatchBasis":
        """The first modes, sharing their memory."""
        count = np.searchsorted(self.levels, modes, side="right")
        return PatchBasis(
            self.rows[:count],
            self.levels[:count],
            min(modes, self.modes),
            self.eigenvalues[: modes + 1],
        )


def empty_basis(cover: Cover, patch: int) -> PatchBasis:
    """A basis with no function."""
    columns = sum(span.stop - span.start for span in cover.spans(patch))
    return PatchBasis(np.zeros((0, columns)), np.zeros(0, dtype=np.int64), 0, np.zeros(0))


def gram_matrices(
    cover: Cover, patches: Sequence[int], rows: Callable[[int], Floats], weight: Floats
) -> list[Floats]:
    """The weighted inner products of each patch's rows, over all ranks. Collective."""
    root = cover.sort(np.sqrt(weight))
    local = []
    for patch in patches:
        scaled = rows(patch) * cover.piece(patch, root)
        local.append(scaled @ scaled.T)
    if not local:
        return []
    total = global_sum(cover.network.comm, np.concatenate([gram.ravel() for gram in local]))
    flat = np.split(total, np.cumsum([gram.size for gram in local[:-1]], dtype=int))
    return [entries.reshape(gram.shape) for entries, gram in zip(flat, local, strict=True)]


def orthonormaliser(gram: Floats) -> tuple[Floats, Indices]:
    """Gram-Schmidt in the given order, skipping dependent functions.

    Returns:
        The combinations that are orthonormal, as rows, and the function that each one came from.
    """
    size, norms = len(gram), gram.diagonal()
    factor, failed = linalg.lapack.dpotrf(gram, lower=True, clean=True)
    if not failed and (factor.diagonal() ** 2 > 1e3 * DEPENDENT * norms).all():
        return linalg.lapack.dtrtri(factor, lower=True)[0], np.arange(size)
    combinations, kept = np.zeros((size, size)), list[int]()
    for function in range(size):
        earlier = combinations[: len(kept)]
        combination = -(earlier @ gram[function]) @ earlier
        combination[function] += 1.0
        rest = combination @ gram @ combination
        # Round-off in the remainder grows with the coefficients that cancel in it.
        if rest > DEPENDENT * (combination**2 @ norms):
            combinations[len(kept)] = combination / np.sqrt(rest)
            kept.append(function)
    return combinations[: len(kept)], np.array(kept, dtype=np.int64)


def restrict(cover: Cover, rows: Sequence[Floats], values: Floats) -> Floats:
    """R times a block of nodal values; the result is the same on each rank. Collective."""
    in_order = cover.sort(values)
    # Boundary loads are zero in most patches.
    loaded = set(
        np.flatnonzero(np.bincount(cover.cell[: len(values)][values.any(axis=1)])).tolist()
    )
    result, start = np.zeros((sum(map(len, rows)), values.shape[1])), 0
    for patch, functions in enumerate(rows):
        if not loaded.isdisjoint(cover.cells_of(patch)):
            result[start : start + len(functions)] = functions @ cover.piece(patch, in_order).T
        start += len(functions)
    return global_sum(cover.network.comm, result)


def prolong(cover: Cover, rows: Sequence[Floats], coefficients: Floats) -> Floats:
    """Rᵀ times a block of coefficients, at this rank's nodes."""
    in_order, start = np.zeros((coefficients.shape[1], len(cover.order))), 0
    for patch, functions in enumerate(rows):
        piece, column = coefficients[start : start + len(functions)].T @ functions, 0
        for span in cover.spans(patch):
            in_order[:, span] += piece[:, column : (column := column + span.stop - span.start)]
        start += len(functions)
    values = np.zeros((len(cover.cell), coefficients.shape[1]))
    values[cover.order] = in_order.T
    return values[: len(cover.network.x)]
