"""The two ways to add modes to patches: from local problems, and from global fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt
from scipy import linalg

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.multiscale.cover import Cover
from dolfinx_netms.multiscale.functions import (
    DEPENDENT,
    PatchBasis,
    gram_matrices,
    orthonormaliser,
)
from dolfinx_netms.multiscale.patches import Patch, solve_patches


@dataclass(frozen=True)
class LocalModes:
    """The result of a local problem.

    Attributes:
        modes: One mode in each row, and a column for each node of the patch.
        levels: For each row, the least number of modes that includes it.
        eigenvalues: Those of the modes, and of the first one left out.
    """

    modes: Floats
    levels: Indices
    eigenvalues: Floats


LocalSolver = Callable[[Patch, int], npt.ArrayLike | LocalModes]


def _default_weight(cover: Cover) -> Floats:
    degree = cover.network.degree
    return np.where(degree > 0, degree, 1.0)


def add_local_modes(
    cover: Cover, bases: Sequence[PatchBasis], solve: LocalSolver, modes: Indices
) -> dict[int, PatchBasis]:
    """The bases that gain modes from ``solve``, orthonormal in each patch. Collective."""

    def solve_one(patch: Patch) -> tuple[Floats, tuple[Indices, Floats]]:
        found = _checked(patch, solve(patch, int(modes[patch.index])))
        return found.modes * patch.hat, (found.levels, found.eigenvalues)

    patches = np.flatnonzero((modes > 0) & (cover.sizes > 0))
    grown = {}
    for patch, rows, (levels, eigenvalues) in solve_patches(cover, patches, solve_one):
        old = bases[patch]
        grown[patch] = PatchBasis(
            np.vstack([old.rows, rows]) if old.modes else rows,
            np.concatenate([old.levels, old.modes + levels]),
            old.modes + int(levels.max(initial=0)),
            old.eigenvalues if old.modes else eigenvalues,
        )
    listed = patches.tolist()
    grams = gram_matrices(cover, listed, lambda patch: grown[patch].rows, _default_weight(cover))
    for patch, gram in zip(listed, grams, strict=True):
        basis, (combinations, kept) = grown[patch], orthonormaliser(gram)
        grown[patch] = replace(basis, rows=combinations @ basis.rows, levels=basis.levels[kept])
    return grown


def _checked(patch: Patch, found: npt.ArrayLike | LocalModes) -> LocalModes:
    if isinstance(found, LocalModes):
        return found
    rows = np.asarray(found, dtype=np.float64)
    if rows.ndim != 2 or not len(rows) or rows.shape[1] != len(patch.nodes):
        raise InputError(
            f"the modes of patch {patch.index} have shape {rows.shape}, "
            f"not (modes, {len(patch.nodes)})"
        )
    if not np.isfinite(rows).all():
        raise InputError(f"the modes of patch {patch.index} are not finite")
    return LocalModes(rows, np.arange(1, len(rows) + 1), np.zeros(0))


def add_fields(
    cover: Cover, bases: Sequence[PatchBasis], fields: Floats, modes: Indices, weight: Floats | None
) -> dict[int, PatchBasis]:
    """The bases that gain the leading singular vectors of what they miss of the fields.

    Collective. The fields never leave their ranks: only small Gram matrices are summed.
    """
    in_order = cover.sort(fields, ghosts=True)

    def held(patch: int) -> Floats:
        return bases[patch].rows if bases[patch].modes else cover.hat(patch)[None]

    def candidates(patch: int) -> Floats:
        return np.vstack([held(patch), cover.piece(patch, in_order) * cover.hat(patch)])

    patches = np.flatnonzero((modes > 0) & (cover.sizes > 0)).tolist()
    weight = _default_weight(cover) if weight is None else weight
    grown = {}
    for patch, gram in zip(patches, gram_matrices(cover, patches, candidates, weight), strict=True):
        old, count = bases[patch], int(modes[patch])
        if not old.modes:
            old, count = replace(old, levels=np.ones(1, dtype=np.int64), modes=1), count - 1
        combinations = _missed_directions(gram, len(old.levels))[:count]
        unchanged = np.eye(len(old.levels), len(gram))
        grown[patch] = replace(
            old,
            rows=np.vstack([unchanged, combinations]) @ candidates(patch),
            levels=np.concatenate([old.levels, old.modes + 1 + np.arange(len(combinations))]),
            modes=old.modes + len(combinations),
        )
    return grown


def _missed_directions(gram: Floats, held: int) -> Floats:
    """Orthonormal combinations, best first, for what the first ``held`` rows miss of the rest."""
    orthonormal = orthonormaliser(gram[:held, :held])[0] if held else np.zeros((0, 0))
    overlap = orthonormal @ gram[:held, held:]
    values, vectors = linalg.eigh(gram[held:, held:] - overlap.T @ overlap, check_finite=False)
    real = values > DEPENDENT * gram[held:, held:].trace()
    directions = (vectors[:, real] / np.sqrt(values[real])).T[::-1]
    return np.hstack([-directions @ overlap.T @ orthonormal, directions])
