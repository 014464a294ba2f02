"""Redoing the patches that a change of conductances touches."""

import copy
from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.multiscale.cover import Cover
from dolfinx_netms.multiscale.extension import add_local_modes
from dolfinx_netms.multiscale.functions import Functions, PatchBasis, empty_basis, no_probes
from dolfinx_netms.multiscale.spectral import local_solver
from dolfinx_netms.network.graph import Network


def update_spectral(
    cover: Cover, bases: Sequence[PatchBasis], modes: Indices, network: Network
) -> tuple[Cover, list[PatchBasis]]:
    """The cover and spectral bases of a network that differs in conductances. Collective."""
    old, comm, grid = cover.network, network.comm, cover.grid
    same = np.array_equal(old.x, network.x)
    if global_any(comm, not (same and np.array_equal(old.touching_edges, network.touching_edges))):
        raise InputError(
            "a space can be updated only to a network with the same nodes and edges; "
            "to close an edge, give it conductance 0"
        )
    # Closing or opening an edge can also cut nodes off from the largest cluster, or join them.
    moved = np.flatnonzero((old.cluster == 0) != (network.cluster == 0))
    changed_ends = network.edges[old.conductance != network.conductance].ravel()
    touched = np.zeros(len(grid.vertices), dtype=np.int64)
    touched[grid.cells[cover.cell[np.concatenate([moved, changed_ends])]]] = 1
    redo = global_sum(comm, touched) > 0

    if global_any(comm, moved.size):
        new_cover = Cover(grid, network, cover.cell[: len(network.x)])
    else:
        new_cover = copy.copy(cover)
        new_cover.network = network
    kept = [empty_basis(new_cover, p) if redo[p] else basis for p, basis in enumerate(bases)]
    functions = Functions(new_cover, kept, no_probes(new_cover))
    solved = add_local_modes(
        functions, local_solver(network), np.where(redo, np.maximum(modes, 1), 0)
    )
    return new_cover, [solved.get(patch, basis) for patch, basis in enumerate(kept)]
