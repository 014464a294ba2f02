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
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.parallel import collective_errors, on_root, unlimited
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.io.stored import response_file
from dolfinx_netms.io.stored.archive import (
    Archive,
    create_archive,
    require_finite,
    require_same_network,
    write_array,
)
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.cover import Cover
from dolfinx_netms.spaces.multiscale.fingerprint import fingerprint
from dolfinx_netms.spaces.multiscale.functions import PatchBasis
from dolfinx_netms.spaces.multiscale.grid import CoarseGrid
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.response import ResponseSpace

FORMAT = "dolfinx-netms space"
VERSION = 2


def save_basis(path: PathLike, space: MultiscaleSpace | ResponseSpace) -> None:
    """Write a space to one file, which any number of ranks can load. Collective.

    Patches pass through rank 0 one at a time. An older file stays whole until the new one is.
    """
    if isinstance(space, ResponseSpace):
        response_file.save_response(path, space)
        return
    cover = space.cover
    network = space.network
    comm = unlimited(network.comm)
    header = _header(space)
    node_cells = network.gather(cover.cell[: len(network.x)], root=0)
    ids = network.with_ghosts(network.node_ids)
    probes = _merged(comm.gather((ids[cover.order], space.probes.T)))
    with ExitStack() as files:
        with collective_errors(comm):
            if comm.rank == 0:
                archive = create_archive(path, header, files)
                write_array(archive, "vertices", cover.grid.vertices)
                write_array(archive, "cells", cover.grid.cells)
                write_array(archive, "node_cells", node_cells)
                write_array(archive, "probes", probes.T)
                write_array(archive, "combinations", _combinations(space))
        del probes
        for patch, basis in enumerate(space.bases):
            pieces = comm.gather((ids[cover.piece(patch, cover.order)], basis.rows))
            with collective_errors(comm):
                if pieces is not None:
                    write_array(archive, f"patch{patch}", _merged(pieces))
            report_progress("saving the space", patch + 1, len(space.bases))
        with collective_errors(comm):
            files.close()


def _merged(pieces: list[tuple[Indices, np.ndarray]] | None) -> np.ndarray:
    """The ranks' columns in the order of their nodes, each once. Empty but on rank 0."""
    if pieces is None:
        return np.zeros((0, 0))
    nodes, columns = zip(*pieces, strict=True)
    first = np.unique(np.concatenate(nodes), return_index=True)[1]
    return np.hstack(columns)[:, first]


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


def load_basis(path: PathLike, network: Network) -> Any:
    """Read a space that :func:`save_basis` wrote for this same network. Collective.

    Returns:
        A :class:`~dolfinx_netms.MultiscaleSpace` or a :class:`~dolfinx_netms.ResponseSpace`.
    """
    comm = network.comm
    versions = {FORMAT: VERSION, response_file.FORMAT: response_file.VERSION}
    with ExitStack() as files:
        archive = on_root(comm, lambda: Archive(Path(path), versions, files))
        if comm.bcast(archive and archive.header["format"]) == response_file.FORMAT:
            return response_file.load_response(path, archive, network)
        return _load_multiscale(path, archive, network)


def _load_multiscale(path: PathLike, archive: Archive | None, network: Network) -> MultiscaleSpace:
    comm = unlimited(network.comm)
    reader = on_root(comm, lambda: archive and _Reader(archive))
    header, grid = comm.bcast(reader and (reader.header, reader.grid))
    require_same_network(path, header, grid.vertices, network)
    owned = comm.gather(network.node_ids)
    cells = comm.scatter(on_root(comm, lambda: reader.node_cells(owned)))  # type: ignore[union-attr,arg-type]
    cover = Cover(grid, network, cells)
    ids = network.with_ghosts(network.node_ids)
    wanted = comm.gather(ids[cover.order])
    with collective_errors(comm):
        shares, combinations = reader.factored(wanted) if reader and wanted else (None, None)
    probes = comm.scatter(shares)
    combinations = comm.bcast(combinations)
    bases = []
    for patch, entry in enumerate(header["patches"]):
        wanted = comm.gather(ids[cover.piece(patch, cover.order)])
        with collective_errors(comm):
            pieces = reader.pieces(patch, wanted) if reader and wanted else None
        levels = np.array(entry["levels"], np.int64)
        values = np.array(entry["eigenvalues"])
        rows = comm.scatter(pieces)
        bases.append(PatchBasis(combinations[patch], rows, levels, entry["modes"], values))
        report_progress("loading the space", patch + 1, cover.num_patches)
    spectral = header["spectral_modes"]
    spectral_modes = None if spectral is None else np.array(spectral)
    return MultiscaleSpace(cover, tuple(bases), probes, spectral_modes)


class _Reader:
    """A multiscale space's archive, on rank 0."""

    def __init__(self, archive: Archive) -> None:
        self._reading = archive.reading
        self._array = archive.array
        self.header = header = archive.header
        with self._reading("its coarse mesh"):
            vertices, cells = self._array("vertices"), self._array("cells")
            self.grid = CoarseGrid(vertices, cells, header["cell_type"], header["gdim"])
            if len(header["patches"]) != len(vertices) or cells.max() >= len(vertices):
                raise ValueError("vertices, cells and patches do not match")

    def node_cells(self, wanted: list[Indices]) -> list[Indices]:
        with self._reading("the cells of the nodes"):
            cells = self._array("node_cells")
            return [cells[nodes] for nodes in wanted]

    def factored(self, wanted: list[Indices]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each rank's rows of the probes, and each patch's combinations. Version 1 has none."""
        with self._reading("its probes"):
            nodes = np.unique(np.concatenate(wanted))
            counts = [entry.get("factored", 0) for entry in self.header["patches"]]
            probes = np.zeros((len(nodes), 0), dtype=np.float32)
            combinations = np.zeros((0, 1))
            if self.header["version"] > 1:
                probes = self._array("probes").astype(np.float32, copy=False)
                combinations = self._array("combinations")
            require_finite(probes, (len(nodes), probes.shape[1]))
            require_finite(combinations, (sum(counts), 1 + probes.shape[1]))
            shares = [probes.take(np.searchsorted(nodes, share), axis=0) for share in wanted]
            return shares, np.split(combinations, np.cumsum(counts)[:-1])

    def pieces(self, patch: int, wanted: list[Indices]) -> list[np.ndarray]:
        with self._reading(f"patch {patch}"):
            rows, nodes = self._array(f"patch{patch}"), np.unique(np.concatenate(wanted))
            entry = self.header["patches"][patch]
            require_finite(rows, (len(entry["levels"]) - entry.get("factored", 0), len(nodes)))
            return [rows.take(np.searchsorted(nodes, piece), axis=1) for piece in wanted]
