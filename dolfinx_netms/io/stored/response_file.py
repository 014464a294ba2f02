"""Saved response spaces: a zip of NumPy arrays, with nodes in the user's order.

The members of version 1:

``header.json``
    ``format`` ("dolfinx-netms response space"), ``version``, ``nodes``, the network's ``box`` and
    ``fingerprint``, ``time_scale``, ``tol``, the numbers of ``loads`` and ``vectors``, the
    ``pole``, the first of the last vectors (``tail``), and ``patterns``, each with its ``load``
    and its ``kind``.
``fixed.npy``, ``reaction.npy``
    The Dirichlet nodes, and the reaction coefficients.
``pattern0.npy``, ...
    Each pattern's Dirichlet values, sources or initial values.
``vector0.npy``, ...
    The vectors V, orthonormal in L + r + pole × C.
``mass.npy``, ``gram.npy``
    Vᵀ C V and Vᵀ V.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.parallel import collective_errors, global_any, on_root
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.io.stored.archive import (
    Archive,
    create_archive,
    require_finite,
    require_same_network,
    write_array,
)
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.sharing import own_values
from dolfinx_netms.spaces.multiscale.fingerprint import fingerprint
from dolfinx_netms.spaces.response import ResponseSpace, diffusion_equations
from dolfinx_netms.spaces.response_modes import GivenPattern, KrylovVectors

FORMAT = "dolfinx-netms response space"
VERSION = 1
_KEYS = (
    "nodes",
    "box",
    "fingerprint",
    "time_scale",
    "tol",
    "loads",
    "patterns",
    "vectors",
    "pole",
    "tail",
)


def save_response(path: PathLike, space: ResponseSpace) -> None:
    """Write a response space, one vector at a time. Collective."""
    network = space.network
    comm = network.comm
    header = _header(space)
    with ExitStack() as files:
        archive = on_root(comm, lambda: create_archive(path, header, files))
        for name, values in _nodal_arrays(space):
            whole = network.gather(values, root=0)
            with collective_errors(comm):
                if archive:
                    write_array(archive, name, whole)
        with collective_errors(comm):
            if archive:
                write_array(archive, "mass", space.vectors.mass)
                write_array(archive, "gram", space.vectors.gram)
            files.close()


def _header(space: ResponseSpace) -> dict[str, Any]:
    network = space.network
    return {
        "format": FORMAT,
        "version": VERSION,
        "nodes": network.num_nodes,
        "box": network.box.tolist(),
        "fingerprint": fingerprint(network, network.box),
        "time_scale": space.time_scale,
        "tol": space.tol,
        "loads": space.num_loads,
        "patterns": [{"load": given.load, "kind": given.kind} for given in space.given],
        "vectors": space.num_functions,
        "pole": space.vectors.pole,
        "tail": space.vectors.tail,
    }


def _nodal_arrays(space: ResponseSpace) -> Iterator[tuple[str, np.ndarray]]:
    equations = space.equations
    yield "fixed", equations.fixed
    yield "reaction", np.zeros(equations.size) if space.reaction is None else space.reaction
    for number, given in enumerate(space.given):
        yield f"pattern{number}", given.pattern.dense(equations.size)
    for number, vector in enumerate(space.vectors.rows):
        yield f"vector{number}", vector


def load_response(path: PathLike, archive: Archive | None, network: Network) -> ResponseSpace:
    """The response space in an archive that rank 0 has opened. Collective."""
    comm = network.comm

    def read(name: str, shape: tuple[int, ...]) -> Any:
        with collective_errors(comm):
            if archive is None:
                return None
            with archive.reading(name):
                return require_finite(archive.array(name), shape)

    def nodal(name: str) -> Floats:
        return own_values(comm, read(name, (network.num_nodes,)), network.node_ids, name, "node")

    header = comm.bcast(on_root(comm, lambda: archive and _checked_header(archive)))
    require_same_network(path, header, np.array(header["box"]), network)
    count = header["vectors"]
    require_memory(comm, 8.0 * count * len(network.x), f"loading {path}", "use more machines")
    reaction = nodal("reaction")
    equations = diffusion_equations(
        network,
        reaction if global_any(comm, reaction) else None,
        nodal("fixed") != 0,
        steady=header["time_scale"] is None,
    )
    given = [
        GivenPattern(entry["load"], entry["kind"], Pattern.of(nodal(f"pattern{number}")))
        for number, entry in enumerate(header["patterns"])
    ]
    rows = np.empty((count, len(network.x)))
    for number, row in enumerate(rows):
        row[:] = nodal(f"vector{number}")
    mass, gram = (comm.bcast(read(name, (count, count))) for name in ("mass", "gram"))
    return ResponseSpace(
        equations,
        given,
        KrylovVectors(rows, mass, gram, header["pole"], header["tail"]),
        num_loads=header["loads"],
        time_scale=header["time_scale"],
        tol=header["tol"],
    )


def _checked_header(archive: Archive) -> dict[str, Any]:
    with archive.reading("its header"):
        return {key: archive.header[key] for key in _KEYS}
