"""Saved multiscale spaces: a zip of NumPy arrays, described in docs/bases.md."""

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike, replacing
from dolfinx_netms.base.parallel import collective_errors, on_root, unlimited
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.io.choices import LEGACY_ADVICE
from dolfinx_netms.multiscale.cover import Cover
from dolfinx_netms.multiscale.fingerprint import fingerprint
from dolfinx_netms.multiscale.functions import PatchBasis
from dolfinx_netms.multiscale.grid import CoarseGrid
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.graph import Network

FORMAT = "dolfinx-netms space"
VERSION = 2


def save_basis(path: PathLike, space: MultiscaleSpace) -> None:
    """Write a space to one file, which any number of ranks can load. Collective.

    Patches pass through rank 0 one at a time. An older file stays whole until the new one is.
    """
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
                archive = files.enter_context(
                    zipfile.ZipFile(files.enter_context(replacing(path)), "w")
                )
                archive.writestr("header.json", json.dumps(header))
                _write(archive, "vertices", cover.grid.vertices)
                _write(archive, "cells", cover.grid.cells)
                _write(archive, "node_cells", node_cells)
                _write(archive, "probes", probes.T)
                _write(archive, "combinations", _combinations(space))
        del probes
        for patch, basis in enumerate(space.bases):
            pieces = comm.gather((ids[cover.piece(patch, cover.order)], basis.rows))
            with collective_errors(comm):
                if pieces is not None:
                    _write(archive, f"patch{patch}", _merged(pieces))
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
        "fingerprint": fingerprint(space.network, grid),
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


def _write(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.save(member, np.ascontiguousarray(array), allow_pickle=False)


def load_basis(path: PathLike, network: Network) -> MultiscaleSpace:
    """Read a space that :func:`save_basis` wrote for this same network. Collective."""
    comm = unlimited(network.comm)
    with ExitStack() as files:
        reader = on_root(comm, lambda: _Reader(Path(path), files))
        header, grid = comm.bcast(reader and (reader.header, reader.grid))
        _require_same_network(path, header, grid, network)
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


def _require_same_network(
    path: PathLike, header: dict[str, Any], grid: CoarseGrid, network: Network
) -> None:
    fault = f"{path} was built for another network"
    if header["nodes"] != network.num_nodes:
        sizes = f"of {header['nodes']} nodes; this one has {network.num_nodes}"
        raise InputError(f"{fault}, {sizes}. {LEGACY_ADVICE}")
    ours = fingerprint(network, grid)
    if differing := [name for name in ours if ours[name] != header["fingerprint"].get(name)]:
        raise InputError(f"{fault}: the {' and '.join(differing)} differ. {LEGACY_ADVICE}")


class _Reader:
    """The file on rank 0. The zip's checksums are verified before any array is parsed."""

    def __init__(self, path: Path, files: ExitStack) -> None:
        self._path = path
        try:
            stream = files.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        with self._reading("its index"):
            self._archive = zipfile.ZipFile(stream)
        with self._reading("its header"):
            self.header = header = json.loads(self._archive.read("header.json"))
            if header["format"] != FORMAT:
                raise ValueError(f"it says {header['format']!r}")
            if header["version"] not in (1, VERSION):
                raise InputError(
                    f"{path} has format version {header['version']}, and this release reads "
                    f"versions 1 to {VERSION}; update dolfinx_netms"
                )
        with self._reading("its coarse mesh"):
            vertices, cells = self._array("vertices"), self._array("cells")
            self.grid = CoarseGrid(vertices, cells, header["cell_type"], header["gdim"])
            if len(header["patches"]) != len(vertices) or cells.max() >= len(vertices):
                raise ValueError("vertices, cells and patches do not match")

    @contextmanager
    def _reading(self, part: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        # A damaged zip fails in many ways, from BadZipFile to NotImplementedError.
        except Exception as error:
            raise InputError(
                f"{self._path} is cut short, damaged or not a saved space: cannot read {part} "
                f"({error})"
            ) from error

    def _array(self, name: str) -> np.ndarray:
        return np.load(io.BytesIO(self._archive.read(f"{name}.npy")), allow_pickle=False)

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
            _require_finite(probes, (len(nodes), probes.shape[1]))
            _require_finite(combinations, (sum(counts), 1 + probes.shape[1]))
            shares = [probes.take(np.searchsorted(nodes, share), axis=0) for share in wanted]
            return shares, np.split(combinations, np.cumsum(counts)[:-1])

    def pieces(self, patch: int, wanted: list[Indices]) -> list[np.ndarray]:
        with self._reading(f"patch {patch}"):
            rows, nodes = self._array(f"patch{patch}"), np.unique(np.concatenate(wanted))
            entry = self.header["patches"][patch]
            _require_finite(rows, (len(entry["levels"]) - entry.get("factored", 0), len(nodes)))
            return [rows.take(np.searchsorted(nodes, piece), axis=1) for piece in wanted]


def _require_finite(array: np.ndarray, shape: tuple[int, int]) -> None:
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"expected finite values of shape {shape}, found {array.shape}")
