"""Reading one of our npz files so that no rank holds all of it.

Each rank gets a block of every array, and interprets its edges a piece at a time by the ordinary
rules. The result stands if the nodes stay as the file has them, and all pieces were read alike.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import (
    collective_errors,
    global_any,
    global_box,
    global_sum,
    on_root,
)
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.base.routing import Blocks
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.arrays import from_arrays
from dolfinx_netms.io.interpretation.labels import with_own_faces
from dolfinx_netms.io.interpretation.pipeline import interpret_columns
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.parsing.format import Head
from dolfinx_netms.io.parsing.limits import require_bytes
from dolfinx_netms.io.parsing.names import key
from dolfinx_netms.io.stored.archive import Members, read_array_header
from dolfinx_netms.io.stored.slices import read_rows
from dolfinx_netms.network.data import NetworkData, checked_coordinates, checked_edges, network_data
from dolfinx_netms.network.sample import long_edges

_log = logging.getLogger(__name__)
_X, _CAPACITY, _ENDS = "pore.coords", "pore.volume", "throat.conns"
_EDGES_IN_A_PIECE = 2**17
_MOST_BYTES_OF_PARAMETERS = 2**24

Arrays = dict[str, Column]


@dataclass(frozen=True)
class _Index:
    """An archive's arrays over nodes and edges with their rows, their bytes, and all the others."""

    rows: dict[str, int]
    size: int
    parameters: Arrays


@dataclass(frozen=True)
class _Reading:
    """What the rules made of a piece, and whether the file's own box and void volume hold."""

    empty: NetworkData
    cautions: list[str]
    has_box: bool
    has_volume: bool

    def __str__(self) -> str:
        data = self.empty
        return repr(
            [
                *(data.notes, self.cautions, data.physics, data.viscosity, data.diffusivity),
                *(list(data.labels), list(data.node_data), list(data.edge_data)),
                self.has_volume,
            ]
        )


def read_in_slices(
    path: Path, choices: Choices, comm: MPI.Comm
) -> tuple[NetworkData, list[str]] | None:
    """This rank's block of a network and the warnings; None if rank 0 must read it. Collective."""
    if not comm.bcast(on_root(comm, lambda: _is_zip(path))):
        return None
    size = 0
    try:
        with ExitStack() as files:
            archive = on_root(comm, lambda: Members(path, files))
            index: _Index = comm.bcast(on_root(comm, lambda: archive and _index(archive)))
            size = index.size
            require_memory(comm, 2 * size / comm.size, "reading it", "use more machines")
            arrays = {
                name: read_rows(comm, archive, name, Blocks.even(comm, rows).numbers(), rows)
                for name, rows in index.rows.items()
            }
        return _interpret(arrays, index.parameters, choices, comm)
    except InputError as reason:
        # The ordinary reader has the last word, so that errors do not depend on the ranks either.
        _log.info("%s is read whole on rank 0: %s", path, reason)
        try:
            on_root(comm, lambda: require_bytes(path, size))
        except InputError as error:
            raise InputError(f"{error}. It cannot be read in slices: {reason}") from None
        return None


def _is_zip(path: Path) -> bool:
    try:
        return Head(path).raw.startswith(b"PK\3\4")
    except OSError:
        return False


def _index(archive: Members) -> _Index:
    """Files of other programs serve only if they have no more than ours must have."""
    sizes = archive.sizes()
    if not {_X, _CAPACITY, _ENDS} <= sizes.keys():
        raise InputError(f"it lacks one of {_X}, {_CAPACITY} and {_ENDS}")
    is_ours = "param.netms_version" in sizes
    rows, parameters = {}, {}
    for name, size in sizes.items():
        with archive.reading(name), archive.open(name) as member:
            shape, _, dtype = read_array_header(member)
            if is_ours and name.startswith("param.") and size < _MOST_BYTES_OF_PARAMETERS:
                parameters[name] = archive.array(name)
                continue
            if not shape or member.tell() + math.prod(shape) * dtype.itemsize != size:
                raise ValueError(f"its size does not fit the shape {shape}")
        is_plain = dtype.kind == "b" or name in (_X, _CAPACITY, _ENDS, "throat.conductance")
        if not name.startswith(("pore.", "throat.")) or not (is_ours or is_plain):
            raise InputError(f"it has {name!r}, and was not written by write_network")
        rows[name] = shape[0]
    for name, count in rows.items():
        if count != rows[_X if name.startswith("pore.") else _ENDS]:
            raise InputError(f"{name!r} has {count} rows")
    return _Index(rows, sum(sizes.values()), parameters)


def _interpret(
    arrays: Arrays, parameters: Arrays, choices: Choices, comm: MPI.Comm
) -> tuple[NetworkData, list[str]]:
    x = arrays[_X] = checked_coordinates(arrays[_X], comm)
    nodes = Blocks(comm, len(x))
    ends = arrays[_ENDS] = checked_edges(arrays[_ENDS], nodes.total, comm)
    box = global_box(comm, x)
    readings, conductances, edge_data, long, is_derived = [], [], [], np.zeros(3), False
    for piece in _pieces(arrays, nodes, box):
        with collective_errors(comm), np.errstate(all="ignore"):
            if len(piece[_ENDS]):
                data, reading = _interpret_piece(piece, parameters, choices)
                readings.append(reading)
                conductances.append(data.conductance)
                edge_data.append(data.edge_data)
                long += [long_edges(data.x, data.edges, box[1] - box[0], k).sum() for k in range(3)]
                is_derived |= _has_new_edge_values(piece, data)
    readings = comm.allreduce(list({str(each): each for each in readings}.values()))
    if len(set(map(str, readings))) != 1:
        raise InputError("the rules that make its coefficients need to see all edges")
    if global_any(comm, is_derived) and global_sum(comm, long).max() >= 3:
        raise InputError("it may be periodic, and the edges' values are still to be derived")

    reading = readings[0]
    empty = reading.empty
    block = network_data(
        x,
        ends,
        np.concatenate([empty.conductance, *conductances]),
        arrays[_CAPACITY],
        labels={name: arrays[f"pore.{name}"] for name in empty.labels},
        box=empty.box if reading.has_box else None,
        node_data={name: arrays[f"pore.{name}"] for name in empty.node_data},
        edge_data={
            name: np.concatenate([none, *(each.pop(name) for each in edge_data)])
            for name, none in empty.edge_data.items()
        },
        comm=comm,
    )
    rows = ("x", "edges", "conductance", "capacity", "labels", "box", "node_data", "edge_data")
    block = replace(empty, **{name: getattr(block, name) for name in rows})
    if not reading.has_volume:
        block = replace(block, void_volume=float(global_sum(comm, block.capacity.sum())))
    return with_own_faces(block, "pores", comm), reading.cautions


def _pieces(arrays: Arrays, nodes: Blocks, box: Floats) -> Iterator[Arrays]:
    """Some of this rank's edges at a time, with the nodes that they join. Collective.

    Two further nodes at the corners of the whole network keep the piece from looking periodic.
    """
    for first in range(0, nodes.comm.allreduce(len(arrays[_ENDS]), MPI.MAX), _EDGES_IN_A_PIECE):
        span = slice(first, first + _EDGES_IN_A_PIECE)
        numbers, ends = np.unique(arrays[_ENDS][span], return_inverse=True)
        fetch = nodes.fetching(np.append(numbers, np.repeat(numbers[:1], 2)))
        piece = {
            name: fetch(values) if name.startswith("pore.") else values[span]
            for name, values in arrays.items()
        }
        piece[_ENDS] = ends.reshape(-1, 2)
        if len(numbers):
            piece[_X][-2:] = box
        yield piece


def _interpret_piece(
    piece: Arrays, parameters: Arrays, choices: Choices
) -> tuple[NetworkData, _Reading]:
    contents = from_arrays(piece | parameters, choices)
    data = interpret_columns(contents, choices)
    at_nodes = {"coords": data.x, "volume": data.capacity, **data.labels, **data.node_data}
    for name, values in at_nodes.items():
        if not _are_same(piece.get(f"pore.{name}"), values):
            raise InputError(f"reading changes the nodes' {name!r}")
    has_volume = contents.void_volume is not None and _are_same(
        np.array(contents.void_volume), np.array(data.void_volume)
    )
    if not (has_volume or _volume_is_the_nodes(data)):
        raise InputError("the volume of its pore space is still to be found")
    empty = data.without_rows()
    return data, _Reading(empty, contents.cautions, contents.box is not None, has_volume)


def _volume_is_the_nodes(data: NetworkData) -> bool:
    """Whether the pore space is the sum of the capacities, in this piece and so in the whole."""
    has_throats = any(key(name) in ("volume", "vol") for name in data.edge_data)
    return not has_throats and data.void_volume == data.capacity.sum()


def _has_new_edge_values(piece: Arrays, data: NetworkData) -> bool:
    at_edges = {"conductance": data.conductance, **data.edge_data}
    return not all(_are_same(piece.get(f"throat.{name}"), new) for name, new in at_edges.items())


def _are_same(old: Column | None, new: Column) -> bool:
    if old is None or old.shape != new.shape:
        return False
    if new.dtype.kind == "f" and old.dtype.kind in "biuf":
        return np.allclose(old, new, rtol=1e-14, atol=0, equal_nan=True)
    return np.array_equal(old, new)
