"""Reading a network from any file or object that holds one."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy import sparse

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.columns import Contents
from dolfinx_netms.io.dgf import read_dgf
from dolfinx_netms.io.graphs import from_networkx, read_json
from dolfinx_netms.io.interpret import interpret
from dolfinx_netms.io.limits import require_coordinates, require_file
from dolfinx_netms.io.matrix import from_matrix
from dolfinx_netms.io.npz import from_arrays, from_dictionary, load_arrays, load_matrix
from dolfinx_netms.io.openpnm_objects import openpnm_columns
from dolfinx_netms.io.pergeos import read_pergeos
from dolfinx_netms.io.statoil import read_statoil, statoil_files
from dolfinx_netms.io.tables import read_tables
from dolfinx_netms.io.text import read_text
from dolfinx_netms.io.vtk_reader import read_vtk
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.graph import Network

_TEXT_FORMATS = (
    (r"<VTKFile\b|\A\s*# vtk DataFile", read_vtk),
    (r"(?im)^[ \t]*DGF[ \t]*(%|$)", read_dgf),
    (r"\A\s*# *(Avizo|AmiraMesh)|(?m:^define VERTEX)", read_pergeos),
)
_REFUSED = {
    b"\x80": "a pickle, which could run code and is never loaded; save its arrays with numpy.savez",
    b"\x93NUMPY": "a single array; save the network's arrays together with numpy.savez",
    b"\x1f\x8b": "a gzip file; unpack it first",
    b"\x89HDF": "an HDF5 file; load it yourself, and pass its arrays as a dictionary",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save its sheets as CSV",
}


def read_network(
    source: Any,
    *,
    viscosity: float = 1e-3,
    diffusivity: float = 1e-9,
    law: str | None = None,
    columns: Mapping[str, str | npt.ArrayLike] | None = None,
    length_unit: str | float | None = None,
    only: Mapping[str, str | float] | None = None,
    edges: PathLike | None = None,
    coordinates: npt.ArrayLike | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Network:
    """Read a network on rank 0 and share it among the ranks. Collective.

    What was used or assumed is in the network's ``notes``. Where the source leaves a choice open,
    the error lists the candidates.

    Args:
        source: A file, whose format is recognised: npz, Statoil (any of the four files, or their
            prefix), CSV and other tables, VTK, DGF, PerGeos or JSON. Or an OpenPNM network, phase
            or algorithm, a dictionary of arrays, a NetworkX graph or a SciPy sparse matrix.
        viscosity: For the flow laws, in Pa s.
        diffusivity: For the diffusion law, in m²/s.
        law: ``"hagen-poiseuille"``, ``"shape-factor"`` or ``"diffusion"``. By default the source's
            own conductances are used, or if it has none, the flow law that its geometry fits.
        columns: The column for a role, such as ``{"diameter": "throat.inscribed_diameter"}``.
            The roles ``conductance``, ``capacity``, ``radius``, ``diameter``, ``length``, ``area``
            and ``shape_factor`` also take a number or an array. The others are ``id``, ``x``,
            ``y``, ``z``, ``coords``, ``source``, ``target`` and ``conns``.
        length_unit: The source's unit: ``"m"``, ``"cm"``, ``"mm"``, ``"um"``, ``"nm"`` or a size
            in metres. Lengths, areas and volumes are converted to metres; conductances are not.
        only: Values that an edge must have to conduct, such as ``{"ThroatDomainType": 0}``.
        edges: The table of edges, if the source is a table of nodes.
        coordinates: The nodes' coordinates, for a matrix or a graph that has none.
        comm: The communicator.
    """

    def read() -> NetworkData:
        choices = Choices(
            law, columns or {}, length_unit, viscosity, diffusivity, only or {}, edges, coordinates
        )
        # Overflow and 0/0 are reported by the checks on the result, with their place.
        with np.errstate(all="ignore"):
            if isinstance(source, str | os.PathLike):
                data = _read_file(Path(source), choices)
            else:
                data = interpret(_object_contents(source, choices), choices)
        require_coordinates(data.x)
        return data

    return Network.from_root(read, comm)


def _read_file(path: Path, choices: Choices) -> NetworkData:
    try:
        if files := statoil_files(path):
            return read_statoil(files, choices)
        require_file(path)
        return interpret(_file_contents(path, choices), choices)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from error
    except InputError as error:
        if str(error).startswith(("cannot read", str(path), *map(str, files or []))):
            raise
        raise type(error)(f"{path}: {error}") from None


def _file_contents(path: Path, choices: Choices) -> Contents:
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(b"PK"):
        arrays = load_arrays(path)
        if "format" in arrays and "shape" in arrays:
            return from_matrix(load_matrix(path), choices)
        return from_arrays(arrays, choices)
    for start, advice in _REFUSED.items():
        if magic.startswith(start):
            raise InputError(f"this is {advice}")
    head = read_text(path, 2**16)
    for mark, reader in _TEXT_FORMATS:
        if re.search(mark, head):
            choices.require_unused()
            return reader(path)
    if re.match(r'\s*\{\s*["}]', head) or path.suffix.lower() == ".json":
        return read_json(path, choices)
    if "\0" in head or path.suffix.lower() in (".npz", ".vtp", ".vtu", ".vtk", ".dgf", ".am"):
        raise InputError("the format is not recognised: the file is damaged, or holds no network")
    return read_tables(path, choices)


def _object_contents(source: Any, choices: Choices) -> Contents:
    if sparse.issparse(source):
        return from_matrix(source, choices)
    if hasattr(source, "is_multigraph"):
        return from_networkx(source, choices)
    if isinstance(source, Mapping | list) and hasattr(source, "network"):
        return from_arrays(openpnm_columns(source), choices)
    if isinstance(source, Mapping):
        return from_dictionary(source, choices)
    raise InputError(
        f"cannot read a network from a {type(source).__name__}: give a path, an OpenPNM object, "
        "a dictionary of arrays, a NetworkX graph or a SciPy sparse matrix"
    )
