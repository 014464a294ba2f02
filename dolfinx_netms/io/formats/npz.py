"""NumPy's archives, of a network's arrays or of a sparse matrix."""

import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.arrays import from_arrays
from dolfinx_netms.io.formats.matrix import from_matrix
from dolfinx_netms.io.parsing.contents import Column, Contents
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.limits import require_bytes

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, SyntaxError, TokenError, OverflowError, MemoryError),
)


def _load_arrays(path: Path) -> dict[str, Column]:
    """The arrays of an archive. Nothing is ever unpickled."""
    arrays, member = {}, None
    try:
        with zipfile.ZipFile(path) as archive:
            require_bytes(path, sum(entry.file_size for entry in archive.infolist()))
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as file:
                        arrays[member[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
    except InputError:
        raise
    except _DAMAGE as error:
        if member and "allow_pickle" in str(error):
            raise InputError(
                f"{member[:-4]!r} holds pickled objects, which could run code and are never "
                "loaded; save it as an array of numbers"
            ) from None
        place = f" at {member[:-4]!r}" if member else ""
        raise InputError(f"the archive is damaged or cut short{place}: {error}") from error
    if not arrays:
        raise InputError(
            "this zip archive holds no NumPy arrays; unpack it, or save a spreadsheet as CSV"
        )
    return arrays


def _load_matrix(path: Path) -> Any:
    """The matrix in an archive from ``scipy.sparse.save_npz``."""
    try:
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    except (*_DAMAGE, KeyError, TypeError) as error:
        raise InputError(f"the sparse matrix is damaged: {error}") from error
    return matrix


def read_npz(path: Path, choices: Choices) -> Contents:
    """The contents of an archive."""
    arrays = _load_arrays(path)
    if "format" in arrays and "shape" in arrays:
        return from_matrix(_load_matrix(path), choices)
    return from_arrays(arrays, choices)


FORMAT = Format(
    "npz",
    lambda head, _: head.raw.startswith((b"PK\3\4", b"PK\5\6")),
    read_npz,
    (".npz",),
    second_source="coordinates",
)
