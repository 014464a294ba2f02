"""Saved multiscale spaces: a zip of NumPy arrays, with a checksum for each member.

The members of version 2:

``header.json``
    ``format`` ("dolfinx-netms space"), ``version``, ``nodes``, the network's ``fingerprint``, the
    mesh's ``cell_type`` and ``gdim``, ``spectral_modes`` (those asked of each patch, or null), and
    ``patches``. Each patch has its ``modes``, its ``eigenvalues``, the number of its functions that
    are ``factored``, and the ``levels`` at which truncation keeps each function.
``vertices.npy``, ``cells.npy``, ``node_cells.npy``
    The coarse mesh, and the cell of each node.
``probes.npy``
    A column for each probe, on the nodes of the largest cluster in ascending order.
``combinations.npy``
    A row for each factored function, patch by patch: its weights for the constant and for each
    probe. The function is that sum times the hat.
``patch0.npy``, ``patch1.npy``, ...
    A patch's other functions as rows, hat included, on its nodes of the largest cluster in
    ascending order.

Version 1 has no probes, no combinations and no ``factored``.
"""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.parallel import collective_errors, on_root
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.io.stored import response_file, snapshot_file
from dolfinx_netms.io.stored.archive import (
    Archive,
    create_archive,
    require_finite,
    require_same_network,
    write_array,
)
from dolfinx_netms.io.stored.slices import read_rows, write_rows
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.problems.models import Reduced
from dolfinx_netms.problems.snapshots import SnapshotSpace
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.fingerprint import fingerprint
from dolfinx_netms.spaces.multiscale.functions import PatchBasis, empty_basis, no_probes
from dolfinx_netms.spaces.multiscale.grid import CoarseGrid
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.response import ResponseSpace

FORMAT = "dolfinx-netms space"
VERSION = 2


def save_basis(path: PathLike, space: Reduced) -> None:
    """Write a space to one file, which any number of ranks can load. Collective.

    It passes through rank 0 in slices. An older file stays whole until the new one is.
    """
    if isinstance(space, ResponseSpace):
        response_file.save_response(path, space)
        return
    if isinstance(space, SnapshotSpace):
        snapshot_file.save_snapshots(path, space)
        return
    cover = space.cover
    network = space.network
    comm = network.comm
    header = _header(space)
    ids = network.with_ghosts(network.node_ids)
    with ExitStack() as files:
        archive = on_root(comm, lambda: create_archive(path, header, files))
        small = {"vertices": cover.grid.vertices, "cells": cover.grid.cells}
        small["combinations"] = _combinations(space)
        cells = cover.cell[: len(network.x)]
        write_rows(comm, archive, "node_cells", cells, network.node_ids, network.num_nodes)
        covered = int(cover.cell_sizes.sum())
        write_rows(comm, archive, "probes", space.probes, ids[cover.order], covered)
        for patch, basis in enumerate(space.bases):
            name, size = f"patch{patch}", int(cover.sizes[patch])
            if len(basis.rows):
                piece = ids[cover.piece(patch, cover.order)]
                write_rows(comm, archive, name, basis.rows.T, piece, size, transposed=True)
            else:
                small[name] = np.zeros((0, size))
            report_progress("saving the space", patch + 1, len(space.bases))
        with collective_errors(comm):
            if archive is not None:
                for name, values in small.items():
                    write_array(archive, name, values)
            files.close()


def _combinations(space: MultiscaleSpace) -> np.ndarray:
    width = 1 + space.probes.shape[1]
    return np.vstack([basis.combinations.reshape(-1, width) for basis in space.bases])


def _header(space: MultiscaleSpace) -> dict[str, Any]:
    grid, spectral = space.cover.grid, space.spectral_modes
    return {
        "format": FORMAT,
        "version": VERSION,
        "nodes": space.network.num_nodes,
        "fingerprint": fingerprint(space.network, grid.vertices),
        "cell_type": grid.cell_type,
        "gdim": grid.gdim,
        "spectral_modes": None if spectral is None else spectral.tolist(),
        "patches": [
            {
                "modes": basis.modes,
                "factored": len(basis.combinations),
                "levels": basis.levels.tolist(),
                "eigenvalues": basis.eigenvalues.tolist(),
            }
            for basis in space.bases
        ],
    }


def load_basis(path: PathLike, network: Network | Problem[Any]) -> Any:
    """Read a space that :func:`save_basis` wrote for this same network. Collective.

    For the response space of a coupled problem, give such a problem in the network's place.

    Returns:
        A multiscale, response or snapshot space.
    """
    problem = network if isinstance(network, Problem) else None
    network = network.network if isinstance(network, Problem) else network
    comm = network.comm
    versions = {FORMAT: VERSION, response_file.FORMAT: response_file.VERSION}
    versions[snapshot_file.FORMAT] = snapshot_file.VERSION
    with ExitStack() as files:
        archive = on_root(comm, lambda: Archive(Path(path), versions, files))
        found = comm.bcast(archive and archive.header["format"])
        if found == snapshot_file.FORMAT:
            return snapshot_file.load_snapshots(path, archive, network)
        if found == response_file.FORMAT:
            return response_file.load_response(path, archive, network, problem)
        return _load_multiscale(path, archive, network)


def _load_multiscale(path: PathLike, archive: Archive | None, network: Network) -> MultiscaleSpace:
    comm = network.comm
    header, grid, combinations = comm.bcast(on_root(comm, lambda: archive and _shared(archive)))
    require_same_network(path, header, grid.vertices, network)
    cells = read_rows(comm, archive, "node_cells", network.node_ids, network.num_nodes, tail=())
    cover = Cover(grid, network, cells)
    ids = network.with_ghosts(network.node_ids)
    read = partial(read_rows, comm, archive, finite=True)
    probes = no_probes(cover)
    if header["version"] > 1:
        tail = (combinations[0].shape[1] - 1,)
        probes = read("probes", ids[cover.order], int(cover.cell_sizes.sum()), tail=tail)
    bases = []
    for patch, entry in enumerate(header["patches"]):
        levels, values = np.array(entry["levels"], np.int64), np.array(entry["eigenvalues"])
        rows = empty_basis(cover, patch).rows
        if dense := len(levels) - len(combinations[patch]):
            piece, size = ids[cover.piece(patch, cover.order)], int(cover.sizes[patch])
            rows = read(f"patch{patch}", piece, size, tail=(dense,), transposed=True).T.copy()
        bases.append(PatchBasis(combinations[patch], rows, levels, entry["modes"], values))
        report_progress("loading the space", patch + 1, cover.num_patches)
    spectral = header["spectral_modes"]
    spectral_modes = None if spectral is None else np.array(spectral)
    probes = probes.astype(np.float32, copy=False)
    return MultiscaleSpace(cover, tuple(bases), probes, spectral_modes)


def _shared(archive: Archive) -> tuple[dict[str, Any], CoarseGrid, list[np.ndarray]]:
    """What every rank keeps: the header, the coarse mesh, and each patch's combinations."""
    header = archive.header
    with archive.reading("its coarse mesh"):
        vertices, cells = archive.array("vertices"), archive.array("cells")
        grid = CoarseGrid(vertices, cells, header["cell_type"], header["gdim"])
        if len(header["patches"]) != len(vertices) or cells.max() >= len(vertices):
            raise ValueError("vertices, cells and patches do not match")
    with archive.reading("its combinations"):
        counts = [entry.get("factored", 0) for entry in header["patches"]]
        combinations = archive.array("combinations") if header["version"] > 1 else np.zeros((0, 1))
        require_finite(combinations, (sum(counts), combinations.shape[1]))
    return header, grid, np.split(combinations, np.cumsum(counts)[:-1])
