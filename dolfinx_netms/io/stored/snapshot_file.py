"""Saved snapshot spaces: a zip of NumPy arrays, which any number of ranks can read.

The members of version 1:

``header.json``
    ``format`` ("dolfinx-netms snapshot space"), ``version``, ``nodes``, the network's ``box`` and
    ``fingerprint``, ``tol``, the numbers of ``runs`` and ``functions``, the longest ``duration``,
    the ``understatements`` of the indicator, the number of unknowns in each of the ``groups``, each
    quantity's ``scales``, the ``shifts`` of the sets of witnesses, and the ``variables``, each with
    its ``name`` and its number of ``lines``. With a coarse mesh also ``modes``, ``cell_type`` and
    ``gdim``.
``coefficients0.npy``, ...
    For each group, the states' coefficients by vector and state.
``keys0.npy``, ``lines0.npy``, ...
    For each variable, its keys as checkpoints have them, and for each key the entries of its
    group's vectors; then for each set of witnesses, 1 where the value is fixed, and their entries.
``vertices.npy``, ``cells.npy``
    The coarse mesh, if there is one.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.base.hashing import Keys
from dolfinx_netms.base.parallel import collective_errors, on_root
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.io.stored.archive import (
    Archive,
    create_archive,
    require_same_network,
    write_array,
)
from dolfinx_netms.io.stored.slices import read_rows, write_rows
from dolfinx_netms.long_runs.rows import rows_of
from dolfinx_netms.long_runs.variables import Variable
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.snapshots import SnapshotSpace
from dolfinx_netms.spaces.multiscale.cover import Cover, locate_nodes
from dolfinx_netms.spaces.multiscale.fingerprint import fingerprint
from dolfinx_netms.spaces.multiscale.grid import CoarseGrid
from dolfinx_netms.spaces.snapshots.basis import SnapshotBasis, Witnesses

FORMAT = "dolfinx-netms snapshot space"
VERSION = 1
_OF_SPACE = ("nodes", "box", "fingerprint", "tol", "runs", "understatements")
_OF_BASIS = ("functions", "duration", "groups", "scales", "shifts", "variables")


@dataclass(frozen=True)
class _Packed:
    """A basis as the file has it, with any share of the lines on this rank."""

    name: str
    network: Network
    header: dict[str, Any]
    coefficients: Sequence[Floats]
    tables: Sequence[tuple[Keys, Floats]]
    grid: CoarseGrid | None

    @property
    def num_functions(self) -> int:
        return int(self.header["functions"])

    @classmethod
    def of(cls, network: Network, basis: SnapshotBasis, variables: Sequence[Variable]) -> "_Packed":
        tables = []
        for variable, group, rows in _places(basis, variables):
            within = slice(
                rows.start - basis.rows[group].start, rows.stop - basis.rows[group].start
            )
            columns = list(basis.compressions[group].vectors[:, within])
            for each in basis.witnesses:
                columns += [1.0 * each.fixed[rows], *each.vectors[:, rows]]
            lines = rows_of(network.comm, variable)
            tables.append((lines.keys, np.stack(list(map(lines.table, columns)), axis=1)))
        header = {
            "functions": basis.num_functions,
            "duration": basis.duration,
            "groups": list(basis.groups),
            "scales": [float(each) for each in basis.scales],
            "shifts": [each.shift for each in basis.witnesses],
            "variables": [
                {"name": variable.name, "lines": network.comm.allreduce(len(keys))}
                for variable, (keys, _) in zip(variables, tables, strict=True)
            ],
        }
        grid = basis.cover.grid if basis.cover else None
        if grid:
            header |= {"modes": basis.modes, "cell_type": grid.cell_type, "gdim": grid.gdim}
        coefficients = [each.coefficients for each in basis.compressions]
        return cls("the space", network, header, coefficients, tables, grid)

    def unpacked(self, equations: Equations, variables: Sequence[Variable]) -> SnapshotBasis:
        header = self.header
        if (len(variables), len(equations.quantities)) != (len(self.tables), len(header["scales"])):
            names = ", ".join(each["name"] for each in header["variables"])
            raise InputError(f"{self.name} is for the unknowns {names}, and the problem has others")
        basis = SnapshotBasis.empty(equations, header["groups"], header["scales"])
        vectors: list[list[Floats]] = [[] for _ in basis.groups]
        others = []
        for (variable, group, _), table in zip(_places(basis, variables), self.tables, strict=True):
            own, rest = np.split(self._columns(variable, *table), [len(self.coefficients[group])])
            vectors[group].append(own)
            others.append(rest)
        compressions = [
            replace(each, vectors=np.hstack(own), coefficients=coefficients)
            for each, own, coefficients in zip(
                basis.compressions, vectors, self.coefficients, strict=True
            )
        ]
        sets = np.split(np.hstack(others), len(header["shifts"]) or 1)
        pairs = zip(sets, header["shifts"], strict=False)
        witnesses = [Witnesses(each[1:], each[0] != 0, shift) for each, shift in pairs]
        cover = None
        if self.grid:
            cover = Cover(self.grid, self.network, locate_nodes(self.grid, self.network))
        return replace(
            basis,
            compressions=compressions,
            duration=header["duration"],
            cover=cover,
            modes=header.get("modes", 0),
            witnesses=witnesses,
        )

    def _columns(self, variable: Variable, keys: Keys, lines: Floats) -> Floats:
        rows = rows_of(self.network.comm, variable)
        own = rows.fetched(keys, lines) if lines.shape[2] == rows.width else None
        if own is None:
            raise InputError(
                f"{self.name} was built for another mesh or function space than that of the "
                f"problem's {variable.name}"
            )
        return np.array([rows.rows(each) for each in own.swapaxes(0, 1)])


def _places(
    basis: SnapshotBasis, variables: Sequence[Variable]
) -> Iterator[tuple[Variable, int, slice]]:
    """Each variable with its group and its rows."""
    stops = np.cumsum(basis.sizes).tolist()
    groups = np.repeat(np.arange(len(basis.groups)), basis.groups).tolist()
    return zip(variables, groups, map(slice, [0, *stops], stops), strict=True)


def _block(network: Network, own: int) -> np.ndarray:
    """The numbers of this rank's lines, if the ranks' follow one another."""
    return sum(network.comm.allgather(own)[: network.comm.rank]) + np.arange(own)


def save_snapshots(path: PathLike, space: SnapshotSpace) -> None:
    """Write a snapshot space. Collective."""
    network = space.network
    comm = network.comm
    packed = space.basis
    if isinstance(packed, SnapshotBasis):
        packed = _Packed.of(network, packed, space.variables)
    assert isinstance(packed, _Packed)
    header: dict[str, Any] = packed.header | {
        "format": FORMAT,
        "version": VERSION,
        "nodes": network.num_nodes,
        "box": network.box.tolist(),
        "fingerprint": fingerprint(network, network.box),
        "tol": space.tol,
        "runs": space.num_runs,
        "understatements": space.understatements,
    }
    small: dict[str, np.ndarray] = {
        f"coefficients{k}": each for k, each in enumerate(packed.coefficients)
    }
    if packed.grid:
        small |= {"vertices": packed.grid.vertices, "cells": packed.grid.cells}
    with ExitStack() as files:
        archive = on_root(comm, lambda: create_archive(path, header, files))
        for number, (table, entry) in enumerate(
            zip(packed.tables, header["variables"], strict=True)
        ):
            ids = _block(network, len(table[0]))
            for name, values in zip(("keys", "lines"), table, strict=True):
                write_rows(comm, archive, f"{name}{number}", values, ids, entry["lines"])
        with collective_errors(comm):
            if archive:
                for name, values in small.items():
                    write_array(archive, name, values)
            files.close()


def load_snapshots(path: PathLike, archive: Archive | None, network: Network) -> SnapshotSpace:
    """The snapshot space in an archive that rank 0 has opened. Collective."""
    comm = network.comm
    header, coefficients, grid = comm.bcast(
        on_root(comm, lambda: archive and _small_parts(archive))
    )
    require_same_network(path, header, np.array(header["box"]), network)
    tables = []
    for number, entry in enumerate(header["variables"]):
        count = entry["lines"]
        ids = np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
        keys = read_rows(comm, archive, f"keys{number}", ids, count, tail=())
        tables.append((keys, read_rows(comm, archive, f"lines{number}", ids, count, finite=True)))
    packed = _Packed(str(path), network, header, coefficients, tables, grid)
    space = SnapshotSpace(network, packed, (), tol=header["tol"], num_runs=header["runs"])
    space.understatements = header["understatements"]
    return space


def _small_parts(archive: Archive) -> tuple[dict[str, Any], list[Floats], CoarseGrid | None]:
    header = archive.header
    with archive.reading("its header"):
        if missing := [key for key in (*_OF_SPACE, *_OF_BASIS) if key not in header]:
            raise KeyError(missing[0])
    with archive.reading("its coefficients"):
        coefficients = [archive.array(f"coefficients{k}") for k in range(len(header["groups"]))]
    if "modes" not in header:
        return header, coefficients, None
    with archive.reading("its coarse mesh"):
        vertices, cells = archive.array("vertices"), archive.array("cells")
        return (
            header,
            coefficients,
            CoarseGrid(vertices, cells, header["cell_type"], header["gdim"]),
        )
