"""Orthonormal combinations of a patch's functions, from their inner products."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.spaces.multiscale.cover import Cover

#: A function is dependent if less than this share of its squared norm is new.
DEPENDENT = 1e-13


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


def missed_directions(gram: Floats, held: int) -> Floats:
    """Orthonormal combinations, best first, for what the first ``held`` rows miss of the rest."""
    orthonormal = orthonormaliser(gram[:held, :held])[0] if held else np.zeros((0, 0))
    overlap = orthonormal @ gram[:held, held:]
    values, vectors = linalg.eigh(gram[held:, held:] - overlap.T @ overlap, check_finite=False)
    real = values > DEPENDENT * gram[held:, held:].trace()
    directions = (vectors[:, real] / np.sqrt(values[real])).T[::-1]
    return np.hstack([-directions @ overlap.T @ orthonormal, directions])
