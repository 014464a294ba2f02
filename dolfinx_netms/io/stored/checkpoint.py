"""The file of a checkpoint: a zip of NumPy arrays with a header."""

import os
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.errors import InputError, require_count
from dolfinx_netms.base.files import PathLike, writing
from dolfinx_netms.base.parallel import on_root
from dolfinx_netms.base.routing import Blocks
from dolfinx_netms.io.stored.archive import Archive, create_archive, write_array
from dolfinx_netms.io.stored.slices import read_rows, write_rows
from dolfinx_netms.long_runs.store import CheckpointStore, SavedRun

_FORMAT = "dolfinx_netms checkpoint"
VERSION = 1


class Checkpoint(CheckpointStore):
    """A file that lets the same call go on where it stopped, on any number of ranks.

    Give it to ``solve``, ``solve_many`` or ``integrate``. If the file is there, the run goes on
    from it. It is also written at the end, and on SIGTERM, after which the process exits.

    Args:
        path: The file.
        every: The steps from one writing to the next.
    """

    def __init__(self, path: PathLike, every: int = 10) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a checkpoint needs the path of a file, not {path!r}")
        self.path = Path(path)
        self.every = require_count("every", every)

    def __repr__(self) -> str:
        return f"Checkpoint({str(self.path)!r}, every={self.every})"

    def _write(self, comm: MPI.Comm, path: Path, contents: SavedRun) -> None:
        blocks = {name: Blocks(comm, len(lines)) for name, lines in contents.sliced.items()}
        header = {
            "format": _FORMAT,
            "version": VERSION,
            "shared": list(contents.shared),
            "sliced": {name: each.total for name, each in blocks.items()},
            "contents": contents.header,
        }
        with ExitStack() as files:

            def begin() -> ZipFile:
                archive = create_archive(path, header, files)
                for name, array in contents.shared.items():
                    write_array(archive, name, array)
                return archive

            archive = on_root(comm, begin)
            with writing(path):
                for name, lines in contents.sliced.items():
                    write_rows(
                        comm, archive, name, lines, blocks[name].numbers(), blocks[name].total
                    )
            on_root(comm, files.close)

    def _read(self, comm: MPI.Comm, path: Path) -> SavedRun:
        with ExitStack() as files:
            archive = on_root(comm, lambda: _File(path, {_FORMAT: VERSION}, files))
            header, shared, counts = comm.bcast(on_root(comm, lambda: archive and archive.small()))
            sliced = {}
            for name, count in counts.items():
                numbers = Blocks.even(comm, count).numbers()
                sliced[name] = read_rows(comm, archive, name, numbers, count)
        return SavedRun(header, shared, sliced)


class _File(Archive):
    def reading(self, part: str) -> AbstractContextManager[None]:  # type: ignore[override]
        self._fault = "cut short, damaged or not a checkpoint"
        return super().reading(part)

    def small(self) -> tuple[dict[str, Any], dict[str, np.ndarray], dict[str, int]]:
        """All that every rank gets, and the lines of each other array."""
        with self.reading("its records"):
            header = self.header
            shared = {name: self.array(name) for name in header["shared"]}
            return header["contents"], shared, header["sliced"]
