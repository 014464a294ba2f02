"""Choosing each patch's number of modes from its eigenvalues."""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError, require_positive, warn
from dolfinx_netms.spaces.multiscale.functions import PatchBasis


def modes_below(bases: Sequence[PatchBasis], threshold: float) -> Indices:
    """How many eigenvalues of each patch are below the threshold."""
    threshold = require_positive("the threshold", threshold)
    below = np.array([np.searchsorted(basis.eigenvalues, threshold) for basis in bases])
    if short := np.count_nonzero(below > [basis.modes for basis in bases]):
        warn(
            f"{short} patches have more eigenvalues below {threshold:g} than they have modes; "
            "build the space with more modes to meet the threshold everywhere"
        )
    return below


def modes_within(bases: Sequence[PatchBasis], budget: int) -> Indices:
    """The modes of lowest eigenvalue, over all patches, that make up ``budget`` functions."""
    needed = sum(np.count_nonzero(basis.levels == 1) for basis in bases)
    if budget < needed:
        raise InputError(
            f"a budget of {budget} is too small: the patches' constants alone take {needed}"
        )
    levels = [basis.levels[basis.levels > 1] for basis in bases]
    # Modes of minor clusters have no eigenvalue on record, and go last.
    values = [
        np.append(basis.eigenvalues, np.inf).take(level - 1, mode="clip")
        for basis, level in zip(bases, levels, strict=True)
    ]
    patch = np.repeat(np.arange(len(bases)), [len(level) for level in levels])
    chosen = np.argsort(np.concatenate(values), kind="stable")[: budget - needed]
    modes = np.ones(len(bases), dtype=np.int64)
    np.maximum.at(modes, patch[chosen], np.concatenate(levels)[chosen])
    return modes
