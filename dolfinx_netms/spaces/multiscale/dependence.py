"""Finding the basis functions that others already span."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from dolfinx_netms.base.arrays import Indices, Mask
from dolfinx_netms.linalg.banded import lower_band
from dolfinx_netms.spaces.multiscale.coarse_matrix import CoarseMatrix
from dolfinx_netms.spaces.multiscale.functions import Functions, empty_basis

#: The dense search is affordable up to this size. Above it the solver's shift alone copes.
DENSE_LIMIT = 8000
_RANK_TOLERANCE = 1e-12


def without_overlap_of_full_patches(functions: Functions) -> Functions:
    """The functions, with the same span overall. Collective.

    A patch with as many modes as nodes spans every function on its support. Such patches take one
    unit function for each node that no earlier one has, and so stay independent of each other.
    """
    cover = functions.cover
    bases = list(functions.bases)
    full = [p for p, basis in enumerate(bases) if basis.modes >= cover.sizes[p] > 0]
    if not full:
        return functions
    ids = cover.network.with_ghosts(cover.network.node_ids)
    taken, claims = np.zeros(len(ids), dtype=bool), []
    for patch in full:
        nodes = cover.piece(patch, cover.order)
        columns = np.flatnonzero((cover.hat(patch) > 0) & ~taken[nodes])
        taken[nodes[columns]] = True
        claims.append((columns, ids[nodes[columns]]))
    everyones = cover.network.comm.allgather([numbers for _, numbers in claims])
    for patch, (columns, numbers), *parts in zip(full, claims, *everyones, strict=True):
        claimed = np.unique(np.concatenate(parts))
        empty = empty_basis(cover, patch)
        rows = np.zeros((len(claimed), empty.rows.shape[1]))
        rows[np.searchsorted(claimed, numbers), columns] = 1.0
        bases[patch] = empty.with_rows(rows, np.ones(len(rows), dtype=np.int64), 1)
    return replace(functions, bases=bases)


def are_independent(gram: CoarseMatrix) -> bool:
    """Whether inner products, in any weights, show functions to be far from dependent."""
    diagonal = gram.diagonal()
    if not diagonal.all():
        return False
    band = lower_band(gram.comm, gram.scaled(1 / np.sqrt(diagonal)).rows)
    factor, failed = linalg.lapack.dpbtrf(band, lower=True, overwrite_ab=True)
    return bool(gram.comm.bcast(not failed and factor[0].min() ** 2 >= 100 * _RANK_TOLERANCE))


def independent_functions(gram: CoarseMatrix, favoured: Mask) -> Indices:
    """A well-conditioned choice of functions with the span of them all. Collective.

    Args:
        gram: The inner products of the functions, none of them zero.
        favoured: The functions to drop last: mass conservation rests on the constants.
    """
    if are_independent(gram):
        return np.arange(gram.size)
    weighted = gram.scaled(np.where(favoured, 10.0, 1.0) / np.sqrt(gram.diagonal())).whole()
    chosen = None
    if gram.comm.rank == 0:
        _, pivots, rank, _ = linalg.lapack.dpstrf(
            weighted.toarray("F"), tol=_RANK_TOLERANCE, lower=True, overwrite_a=True
        )
        chosen = np.sort(pivots[:rank] - 1)
    return gram.comm.bcast(chosen)
