"""What a run asks of the file that holds its checkpoint. The format is in io/stored."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np


class SavedRun(NamedTuple):
    """What one file holds.

    Attributes:
        header: What JSON can hold, the same on all ranks.
        shared: Small arrays, likewise.
        sliced: Arrays of which each rank has some lines. They come back shared out anew.
    """

    header: dict[str, Any]
    shared: Mapping[str, np.ndarray]
    sliced: Mapping[str, np.ndarray]


class CheckpointStore(ABC):
    """Where and how often a run writes its checkpoint."""

    path: Path
    every: int

    @abstractmethod
    def _write(self, comm: MPI.Comm, path: Path, contents: SavedRun) -> None:
        """Replace a file, all at once. Collective."""

    @abstractmethod
    def _read(self, comm: MPI.Comm, path: Path) -> SavedRun:
        """What a file holds. Collective."""
