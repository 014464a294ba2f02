"""Reading a network from any file or object that holds one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.columns import Contents
from dolfinx_netms.io.interpret import interpret
from dolfinx_netms.io.limits import require_file
from dolfinx_netms.io.npz import from_arrays, load_arrays
from dolfinx_netms.io.statoil import read_statoil, statoil_files
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.graph import Network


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
                return _read_file(Path(source), choices)
            return interpret(_object_contents(source, choices), choices)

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
    return from_arrays(load_arrays(path), choices)


def _object_contents(source: Any, choices: Choices) -> Contents:
    return from_arrays({name: np.asarray(values) for name, values in source.items()}, choices)
