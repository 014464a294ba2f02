"""NumPy archives with OpenPNM's keys, or with plain names such as ``coords`` and ``edges``."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation.porespy import read_image_size
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table, as_column, from_openpnm_keys
from dolfinx_netms.io.parsing.layout import coordinate_columns, end_columns
from dolfinx_netms.io.parsing.limits import require_bytes
from dolfinx_netms.io.stored.facts import NPZ_VERSION, read_facts
from dolfinx_netms.network.data import real_array

_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, SyntaxError, TokenError, OverflowError, MemoryError),
)


def load_arrays(path: Path) -> dict[str, Column]:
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


def load_matrix(path: Path) -> Any:
    """The matrix in an archive from ``scipy.sparse.save_npz``."""
    try:
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    except (*_DAMAGE, KeyError, TypeError) as error:
        raise InputError(f"the sparse matrix is damaged: {error}") from error
    return matrix


def from_dictionary(source: Mapping[Any, Any], choices: Choices) -> Contents:
    """The contents of a dictionary of arrays or lists, such as PoreSpy makes."""
    arrays = {
        str(name): as_column(values)
        if isinstance(values, list | tuple | np.ndarray)
        else np.asarray(values)
        for name, values in source.items()
    }
    return from_arrays(arrays, choices)


def from_arrays(arrays: Mapping[str, Column], choices: Choices) -> Contents:
    """The contents of an archive or a dictionary."""
    choices.require_unused()
    contents = from_openpnm_keys(arrays) or _from_plain_names(arrays, choices)
    if "param.netms_version" in arrays:
        version = arrays["param.netms_version"].tolist()
        if version != NPZ_VERSION:
            raise InputError(
                f"the file has format version {version}; this release reads {NPZ_VERSION}"
            )
        contents.notes = [str(note) for note in np.ravel(arrays.get("param.notes", []))]
        contents.finished = True
        read_facts(contents, {name.removeprefix("param."): value for name, value in arrays.items()})
    else:
        contents.read_unit(arrays)
        read_image_size(contents, arrays)
    if "param.box" in arrays:
        contents.box = real_array("the box", arrays["param.box"])
    return contents


def _from_plain_names(arrays: Mapping[str, Column], choices: Choices) -> Contents:
    """Give each array to the nodes or to the edges, by its length."""
    everything = Table("edge", {name: values for name, values in arrays.items() if values.ndim})
    axes = coordinate_columns(Table("node", everything.columns), choices)
    ends = everything.named("conns", choices) or end_columns(everything, choices)[0]
    num_nodes, num_edges = len(arrays[axes[0]]), len(arrays[ends])
    contents = Contents(Table("node", {}), Table("edge", {}))
    for name, values in everything.columns.items():
        on_nodes = len(values) == num_nodes
        if on_nodes and num_nodes == num_edges:
            on_nodes = values.dtype == bool or name in axes or _belongs_to_nodes(name, choices)
        if on_nodes or len(values) == num_edges:
            (contents.nodes if on_nodes else contents.edges).columns[name] = values
        elif any(names.usual(role, [name]) for role in names.USUAL):
            raise InputError(
                f"{name!r} has {len(values)} values for {num_nodes} nodes and {num_edges} edges"
            )
        else:
            contents.notes.append(f"dropped {name!r}, which fits neither the nodes nor the edges")
    return contents


def _belongs_to_nodes(name: str, choices: Choices) -> bool:
    chosen = [choices.columns.get(role) for role in ("capacity", "id")]
    return (
        name.lower().startswith(("node", "pore", "vertex"))
        or names.key(name) in names.USUAL["capacity"] | names.USUAL["id"]
        or any(isinstance(choice, str) and choice == name for choice in chosen)
    )
