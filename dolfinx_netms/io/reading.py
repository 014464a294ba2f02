"""Reading a network from any file or object that holds one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy import sparse

from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.arrays import from_dictionary
from dolfinx_netms.io.formats.graphs import from_networkx
from dolfinx_netms.io.formats.matrix import from_matrix
from dolfinx_netms.io.formats.meshes import gather_mesh
from dolfinx_netms.io.formats.openpnm_objects import from_openpnm
from dolfinx_netms.io.formats.recognition import read_file
from dolfinx_netms.io.formats.statoil import read_statoil, statoil_files
from dolfinx_netms.io.interpretation.pipeline import interpret
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.io.parsing.limits import require_coordinates, require_file
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.graph import Network


def read_network(
    source: Any,
    *,
    viscosity: float | str | npt.ArrayLike | None = None,
    diffusivity: float | str | npt.ArrayLike | None = None,
    law: str | None = None,
    physics: str | None = None,
    columns: Mapping[str, Any] | None = None,
    length_unit: str | float | None = None,
    only: Mapping[str, str | float] | None = None,
    throat_volume: bool | None = None,
    edges: PathLike | None = None,
    coordinates: npt.ArrayLike | None = None,
    legacy_reading: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Network:
    """Read a network on rank 0 and share it among the ranks. Collective.

    What was used or assumed is in the network's ``notes``. Where the source leaves a choice open,
    the error lists the candidates.

    Args:
        source: A file, whose format is recognised: npz, Statoil (any of the four files, or their
            prefix), CSV and other tables, VTK, DGF, Avizo, JSON, GraphML, Secomb's, SWC, RSML,
            gmsh, MATLAB or HDF5. Or an OpenPNM network, phase or algorithm, a dictionary of arrays,
            a NetworkX graph, a SciPy sparse matrix or a DOLFINx mesh of intervals.
        viscosity: For flow, in Pa s: a number, one for each edge, the name of a column, or
            ``"in-vivo"`` for blood. By default the source's own, or else 1e-3.
        diffusivity: For diffusion, in m²/s, likewise. By default the source's own, or else 1e-9.
        law: ``"hagen-poiseuille"``, ``"shape-factor"`` or ``"diffusion"``. By default the source's
            own conductances are used, or if it has none, the law that its geometry fits.
        physics: Which conductances are wanted: ``"hydraulic"``, ``"diffusive"``, ``"thermal"`` or
            ``"electrical"``. A law, a viscosity or a diffusivity implies it.
        columns: The column for a role, such as ``{"diameter": "throat.inscribed_diameter"}``.
            The roles ``conductance``, ``capacity``, ``radius``, ``diameter``, ``length``, ``area``,
            ``shape_factor`` and ``hematocrit`` also take a number, an array, or a function on a
            mesh. The others are ``id``, ``x``, ``y``, ``z``, ``coords``, ``source``, ``target``
            and ``conns``.
        length_unit: The source's unit: ``"m"``, ``"cm"``, ``"mm"``, ``"um"``, ``"nm"`` or a size
            in metres. Lengths, areas and volumes are converted to metres; conductances are not.
        only: Values that an edge, or both of its nodes, must have for it to conduct, such as
            ``{"ThroatDomainType": 0}``.
        throat_volume: Whether each pore's capacity includes half of its throats. By default it
            does not, with a warning if they hold much of the volume.
        edges: The table of edges, if the source is a table of nodes.
        coordinates: The nodes' coordinates, for a matrix or a graph that has none.
        legacy_reading: Make the network that release 0.1.0 made, for a basis saved with that.
        comm: The communicator.

    Example:
        >>> import dolfinx_netms as netms
        >>> tube = {"coords": [0, 100], "edges": [[0, 1]], "radius": [5]}
        >>> network = netms.read_network(tube, length_unit="um", diffusivity=2e-9)
        >>> print(network.physics, f"{network.gather_edges(network.conductance)[0]:.3g}")
        diffusive 1.57e-15
    """
    if isinstance(source, Mesh):
        source, columns = _gathered(source, columns or {}, comm)
    cautions: list[str] = []

    def read() -> NetworkData:
        choices = Choices(
            law=law,
            columns=columns or {},
            length_unit=length_unit,
            viscosity=viscosity,
            diffusivity=diffusivity,
            only=only or {},
            edges=edges,
            coordinates=coordinates,
            physics=physics,
            throat_volume=throat_volume,
            legacy=legacy_reading,
        )
        # Overflow and 0/0 are reported by the checks on the result, with their place.
        with np.errstate(all="ignore"):
            if isinstance(source, str | os.PathLike):
                contents, data = _read_path(Path(source), choices)
            else:
                contents = _object_contents(source, choices)
                data = interpret(contents, choices)
        require_coordinates(data.x)
        cautions.extend(contents.cautions)
        return data

    network = Network.from_root(read, comm)
    for message in comm.bcast(cautions):
        warn(message)
    return network


def _gathered(
    mesh: Mesh, columns: Mapping[str, Any], comm: MPI.Comm
) -> tuple[Contents | None, dict[str, Any]]:
    """A mesh on rank 0, with the functions among the columns under the names of their roles."""
    if mesh.comm.size > 1 and MPI.Comm.Compare(mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("the mesh lives on another communicator; pass comm=mesh.comm")
    functions = {role: value for role, value in columns.items() if isinstance(value, fem.Function)}
    return gather_mesh(mesh, functions), {**columns, **{role: role for role in functions}}


def _read_path(path: Path, choices: Choices) -> tuple[Contents, NetworkData]:
    files = None
    try:
        if files := statoil_files(path):
            choices.require_unused()
            contents = read_statoil(files, needs_shapes=choices.law != "hagen-poiseuille")
        else:
            require_file(path)
            contents = read_file(path, choices)
        return contents, interpret(contents, choices)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from error
    except InputError as error:
        if str(error).startswith(("cannot read", str(path), *map(str, files or []))):
            raise
        raise type(error)(f"{path}: {error}") from None


def _object_contents(source: Any, choices: Choices) -> Contents:
    if isinstance(source, Contents):
        choices.require_unused()
        return source
    if sparse.issparse(source):
        return from_matrix(source, choices)
    if hasattr(source, "is_multigraph"):
        return from_networkx(source, choices)
    if isinstance(source, Mapping | list) and hasattr(source, "network"):
        return from_openpnm(source, choices)
    if isinstance(source, Mapping):
        return from_dictionary(source, choices)
    raise InputError(
        f"cannot read a network from a {type(source).__name__}: give a path, an OpenPNM object, "
        "a dictionary of arrays, a NetworkX graph, a SciPy sparse matrix or a DOLFINx mesh"
    )
