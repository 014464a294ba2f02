"""Reading a network from any file or object that holds one."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.parallel import on_root
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.dolfinx_mesh import gather_mesh
from dolfinx_netms.io.formats.recognition import file_contents, object_contents
from dolfinx_netms.io.formats.statoil import statoil_files
from dolfinx_netms.io.interpretation.pipeline import interpret
from dolfinx_netms.io.legacy import interpret_as_release_0_1
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.io.sliced_reading import read_in_slices
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.graph import Network

_Rules = Callable[[Contents, Choices], NetworkData]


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
    """Read a network and share it among the ranks. Collective.

    Rank 0 reads it whole, unless it is an npz file from :func:`~dolfinx_netms.io.write_network`.
    What was used or assumed is in the network's ``notes``. Where the source leaves a choice open,
    the error lists the candidates.

    Args:
        source: A file, whose format is recognised: npz, Statoil (any of the four files, or their
            prefix), CSV and other tables, VTK, DGF, Avizo, JSON, GraphML, Secomb's, SWC, RSML,
            gmsh, Matrix Market, MATLAB or HDF5. Or an OpenPNM network, phase or algorithm, a
            dictionary of arrays, a NetworkX graph, a matrix, a list of edges or a DOLFINx mesh of
            intervals.
        viscosity: For flow, in Pa s: a number, one for each edge, the name of a column, or
            ``"in-vivo"`` for blood. By default the source's own, or else 1e-3.
        diffusivity: For diffusion, in m²/s, likewise. By default the source's own, or else 1e-9.
        law: ``"hagen-poiseuille"``, ``"shape-factor"`` or ``"diffusion"``. By default the source's
            own conductances are used, or if it has none, the law that its geometry fits.
        physics: Which conductances are wanted: ``"hydraulic"``, ``"diffusive"``, ``"thermal"`` or
            ``"electrical"``. A law, a viscosity or a diffusivity implies it. By default it is
            flow, if the source has anything for that.
        columns: The column for a role, such as ``{"diameter": "throat.inscribed_diameter"}``.
            The roles ``conductance``, ``capacity``, ``radius``, ``diameter``, ``length``, ``area``,
            ``shape_factor`` and ``hematocrit`` also take a number, an array, or a function on a
            mesh. The others are ``id``, ``x``, ``y``, ``z``, ``coords``, ``source``, ``target``
            and ``conns``.
        length_unit: The source's unit: ``"m"``, ``"cm"``, ``"mm"``, ``"um"``, ``"nm"``, a
            multiple such as ``"8 nm"``, or a size in metres. Lengths, areas and volumes are
            converted to metres; conductances are not.
        only: Values that an edge, or both of its nodes, must have for it to conduct, such as
            ``{"ThroatDomainType": 0}``.
        throat_volume: Whether each pore's capacity includes half of its throats. By default it
            does not, with a warning if they hold much of the volume.
        edges: The table of edges, if the source is a table of nodes.
        coordinates: The nodes' coordinates, for a matrix or a graph that has none. Without
            them they are made from the graph, as for ``Network(None, ...)``.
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
    rules = interpret_as_release_0_1 if legacy_reading else interpret
    cautions: list[str] = []

    def choose() -> Choices:
        return Choices(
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
        )

    def read() -> NetworkData:
        choices = choose()
        # Overflow and 0/0 are reported by the checks on the result, with their place.
        with np.errstate(all="ignore"):
            if isinstance(source, str | os.PathLike):
                contents, data = _read_path(Path(source), choices, rules)
            else:
                contents = object_contents(source, choices)
                data = rules(contents, choices)
        cautions.extend(contents.cautions)
        return data

    # As for any other source, it is rank 0's arguments that count.
    job = comm.bcast(on_root(comm, lambda: None if legacy_reading else _for_all(source, choose())))
    sliced = read_in_slices(job[0], job[1], comm) if job and comm.size > 1 else None
    if sliced is None:
        network = Network.from_root(read, comm)
    else:
        network, cautions = Network.from_blocks(sliced[0], comm), sliced[1]
    for message in comm.bcast(cautions):
        warn(message)
    return network


def _for_all(source: Any, choices: Choices) -> tuple[Path, Choices] | None:
    """A file and its options, if none of these is an array over the whole network."""
    given = (*choices.columns.values(), choices.viscosity, choices.diffusivity)
    is_simple = all(each is None or isinstance(each, str | Real) for each in given)
    has_more = choices.only or choices.edges is not None or choices.coordinates is not None
    if isinstance(source, str | os.PathLike) and is_simple and not has_more:
        return Path(source), replace(choices, columns=dict(choices.columns), only={})
    return None


def _gathered(
    mesh: Mesh, columns: Mapping[str, Any], comm: MPI.Comm
) -> tuple[Contents | None, dict[str, Any]]:
    """A mesh on rank 0, with the functions among the columns under the names of their roles."""
    if mesh.comm.size > 1 and MPI.Comm.Compare(mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("the mesh lives on another communicator; pass comm=mesh.comm")
    functions = {role: value for role, value in columns.items() if isinstance(value, fem.Function)}
    return gather_mesh(mesh, functions), {**columns, **{role: role for role in functions}}


def _read_path(path: Path, choices: Choices, rules: _Rules) -> tuple[Contents, NetworkData]:
    try:
        contents = file_contents(path, choices)
        return contents, rules(contents, choices)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from error
    except InputError as error:
        if str(error).startswith(("cannot read", str(path), *map(str, statoil_files(path) or []))):
            raise
        raise type(error)(f"{path}: {error}") from None
