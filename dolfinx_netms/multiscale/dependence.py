"""Finding the basis functions that others already span."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.multiscale.coarse_matrix import CoarseMatrix
from dolfinx_netms.multiscale.cover import Cover
from dolfinx_netms.multiscale.functions import PatchBasis

#: The dense search is affordable up to this size. Above it the solver's shift alone copes.
DENSE_LIMIT = 8000
_RANK_TOLERANCE = 1e-12


def without_overlap_of_full_patches(cover: Cover, bases: Sequence[PatchBasis]) -> list[Floats]:
    """Each patch's functions, with the same span overall. Collective.

    A patch with as many modes as nodes spans every function on its support. Such patches take one
    unit function for each node that no earlier one has, and so stay independent of each other.
    """
    rows = [basis.rows for basis in bases]
    full = [p for p, basis in enumerate(bases) if basis.modes >= cover.sizes[p] > 0]
    if not full:
        return rows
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
        rows[patch] = np.zeros((len(claimed), rows[patch].shape[1]))
        rows[patch][np.searchsorted(claimed, numbers), columns] = 1.0
    return rows


def split_norms(
    cover: Cover, rows: Sequence[Floats], free: Mask, weight: Floats
) -> tuple[Floats, Floats]:
    """Each function's squared norm on the free nodes, and on the others. Collective."""
    weights = cover.sort(np.column_stack([weight * free, weight * ~free]))
    parts = [cover.piece(patch, weights) @ (block**2).T for patch, block in enumerate(rows)]
    kept, lost = global_sum(cover.network.comm, np.hstack(parts))
    return kept, lost


def independent_functions(gram: CoarseMatrix, favoured: Mask) -> Indices:
    """A well-conditioned choice of functions with the span of them all. Collective.

    Args:
        gram: The inner products of the functions, none of them zero.
        favoured: The functions to drop last: mass conservation rests on the constants.
    """
    unit = gram.scaled(1 / np.sqrt(gram.diagonal()))
    factor, failed = linalg.lapack.dpbtrf(unit.lower_band(), lower=True, overwrite_ab=True)
    if not gram.comm.bcast(bool(failed) or factor[0].min() ** 2 < 100 * _RANK_TOLERANCE):
        return np.arange(gram.size)
    weighted = unit.scaled(np.where(favoured, 10.0, 1.0)).whole()
    chosen = None
    if gram.comm.rank == 0:
        _, pivots, rank, _ = linalg.lapack.dpstrf(
            weighted.toarray("F"), tol=_RANK_TOLERANCE, lower=True, overwrite_a=True
        )
        chosen = np.sort(pivots[:rank] - 1)
    return gram.comm.bcast(chosen)
