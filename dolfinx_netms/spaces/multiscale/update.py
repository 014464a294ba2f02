"""A space after a change of conductances: as it was, or with the touched patches redone."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.extension import add_local_modes
from dolfinx_netms.spaces.multiscale.functions import Functions, PatchBasis, empty_basis, no_probes
from dolfinx_netms.spaces.multiscale.spectral import local_solver


def _cover_of(cover: Cover, network: Network) -> Cover:
    """The cover of a network that differs in its coefficients. Collective."""
    if not isinstance(network, Network) or not network.has_graph_of(cover.network):
        raise InputError(
            "a space can be moved or updated only to a network with the same nodes and edges; "
            "to close an edge, give it conductance 0"
        )
    # Closing or opening an edge can also cut nodes off from the largest cluster, or join them.
    if global_any(network.comm, (cover.network.cluster == 0) != (network.cluster == 0)):
        return Cover(cover.grid, network, cover.cell[: len(network.x)])
    same = copy.copy(cover)
    same.network = network
    return same


def moved_functions(functions: Functions, network: Network) -> Functions:
    """The same functions on another network's largest cluster. Collective.

    Dense functions and probes are zero at the nodes that have joined it.
    """
    old = functions.cover
    cover = _cover_of(old, network)
    if cover.order is old.order:
        return replace(functions, cover=cover)
    places = old.place[cover.order]
    probes = np.zeros((len(places), functions.probes.shape[1]), functions.probes.dtype)
    probes[places >= 0] = functions.probes[places[places >= 0]]
    bases = []
    for patch, basis in enumerate(functions.bases):
        empty = empty_basis(cover, patch)
        rows = np.zeros((len(basis.rows), empty.rows.shape[1]))
        if len(rows):
            stays = cover.place[old.piece(patch, old.order)] >= 0
            rows[:, cover.piece(patch, places) >= 0] = basis.rows[:, stays]
        bases.append(replace(basis, rows=rows) if cover.sizes[patch] else empty)
    return Functions(cover, bases, probes)


def update_spectral(
    cover: Cover, bases: Sequence[PatchBasis], modes: Indices, network: Network
) -> tuple[Cover, list[PatchBasis]]:
    """The cover and spectral bases of a network that differs in conductances. Collective."""
    new_cover = _cover_of(cover, network)
    old = cover.network
    comm = network.comm
    grid = cover.grid
    moved = np.flatnonzero((old.cluster == 0) != (network.cluster == 0))
    changed_ends = network.edges[old.conductance != network.conductance].ravel()
    touched = np.zeros(len(grid.vertices), dtype=np.int64)
    touched[grid.cells[cover.cell[np.concatenate([moved, changed_ends])]]] = 1
    redo = global_sum(comm, touched) > 0

    kept = [empty_basis(new_cover, p) if redo[p] else basis for p, basis in enumerate(bases)]
    functions = Functions(new_cover, kept, no_probes(new_cover))
    solved = add_local_modes(
        functions, local_solver(network), np.where(redo, np.maximum(modes, 1), 0)
    )
    return new_cover, [solved.get(patch, basis) for patch, basis in enumerate(kept)]
