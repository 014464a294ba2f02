"""The ways to give patches modes: from local problems, and from global fields."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import unlimited
from dolfinx_netms.linalg.meeting import Meeting
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.functions import Functions, PatchBasis, Probes, empty_basis
from dolfinx_netms.spaces.multiscale.gram import gram_matrices, missed_directions, orthonormaliser
from dolfinx_netms.spaces.multiscale.patches import Patch, solve_patches

#: This many nodes of a cell are plenty to tell the probes' leading shapes.
_SAMPLED_NODES = 2000
_GOLDEN = 0.6180339887498949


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
    functions: Functions, solve: LocalSolver, modes: Indices
) -> dict[int, PatchBasis]:
    """The bases that gain modes from ``solve``, orthonormal in each patch. Collective."""
    cover = functions.cover

    def solve_one(patch: Patch) -> tuple[Floats, tuple[Indices, Floats]]:
        found = _checked(patch, solve(patch, int(modes[patch.index])))
        return found.modes * patch.hat, (found.levels, found.eigenvalues)

    patches = np.flatnonzero((modes > 0) & (cover.sizes > 0))
    found = {
        patch: LocalModes(rows, *summary)
        for patch, rows, summary in solve_patches(cover, patches, solve_one)
    }

    def candidates(patch: int) -> Floats:
        held = functions.of_patch(patch)
        return np.vstack([held, found[patch].modes]) if len(held) else found[patch].modes

    listed = patches.tolist()
    grams = gram_matrices(cover, listed, candidates, _default_weight(cover))
    grown = {}
    for patch, gram in zip(listed, grams, strict=True):
        old = functions.bases[patch]
        combinations, kept = orthonormaliser(gram)
        is_new = kept >= old.count
        rows = combinations[is_new] @ candidates(patch)
        local = found.pop(patch)
        levels = local.levels[kept[is_new] - old.count]
        basis = old.with_rows(rows, levels, int(local.levels.max(initial=0)))
        grown[patch] = basis if old.modes else replace(basis, eigenvalues=local.eigenvalues)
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
    functions: Functions, fields: Floats, modes: Indices, weight: Floats | None
) -> dict[int, PatchBasis]:
    """The bases that gain the leading singular vectors of what they miss of the fields.

    Collective. The fields never leave their ranks: only small Gram matrices are summed.
    """
    cover = functions.cover
    in_order = cover.sort(fields, ghosts=True)

    def candidates(patch: int) -> Floats:
        hat = cover.hat(patch)
        held = functions.of_patch(patch) if functions.bases[patch].modes else hat[None]
        return np.vstack([held, cover.piece(patch, in_order) * hat])

    patches = np.flatnonzero((modes > 0) & (cover.sizes > 0)).tolist()
    weight = _default_weight(cover) if weight is None else weight
    grown = {}
    for patch, gram in zip(patches, gram_matrices(cover, patches, candidates, weight), strict=True):
        basis = functions.bases[patch]
        count = int(modes[patch])
        if not basis.modes:
            basis = basis.with_rows(cover.hat(patch)[None], np.ones(1, dtype=np.int64), 1)
            count -= 1
        combinations = missed_directions(gram, basis.count)[:count]
        levels = 1 + np.arange(len(combinations))
        grown[patch] = basis.with_rows(combinations @ candidates(patch), levels, len(levels))
    return grown


def fit_probes(cover: Cover, probes: Probes, modes: Indices, weight: Floats) -> list[PatchBasis]:
    """For each patch, the constant and the leading shapes of the probes, factored. Collective."""
    comm = cover.network.comm
    # Each rank fits a run of the patches.
    fitters = Meeting(comm, cover.near, cover.near * comm.size // cover.num_patches)
    grams = fitters.sum(_probe_grams(cover, probes, weight))
    fitted = {
        patch: np.vstack([np.eye(1, len(gram)), missed_directions(gram, 1)[: modes[patch] - 1]])
        for patch, gram in zip(fitters.numbers.tolist(), grams, strict=True)
    }
    bases = [empty_basis(cover, patch) for patch in range(cover.num_patches)]
    for part in unlimited(comm).allgather(fitted):
        for patch, rows in part.items():
            levels = 1 + np.arange(len(rows))
            bases[patch] = replace(bases[patch], combinations=rows, levels=levels, modes=len(rows))
    return bases


def _probe_grams(cover: Cover, probes: Probes, weight: Floats) -> Floats:
    """By near patch, our terms of the inner products of hat × (the constant and each probe)."""
    network = cover.network
    grams = np.zeros((len(cover.near), 1 + probes.shape[1], 1 + probes.shape[1]))
    root = cover.sort(np.sqrt(weight))
    # A large cell is sampled, by the nodes' own numbers so that the ranks do not matter.
    draw = cover.sort(network.node_ids * _GOLDEN % 1.0)
    crowding = np.maximum(cover.cell_sizes / _SAMPLED_NODES, 1.0)
    for cell in cover.filled.tolist():
        first = cover.start[cell]
        nodes = first + np.flatnonzero(draw[first : cover.start[cell + 1]] * crowding[cell] < 1)
        fields = np.ones((len(nodes), grams.shape[1]))
        fields[:, 1:] = probes.take(nodes, axis=0)
        for patch, hat in zip(cover.near_corners(cell), cover.hats, strict=True):
            scaled = fields * (hat.take(nodes) * root.take(nodes))[:, None]
            grams[patch] += crowding[cell] * (scaled.T @ scaled)
    return grams
