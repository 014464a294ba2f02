"""Saved response spaces: a zip of NumPy arrays, with nodes and edges in the user's order.

The members of version 2:

``header.json``
    ``format`` ("dolfinx-netms response space"), ``version``, ``nodes``, the network's ``box`` and
    ``fingerprint``, ``time_scale``, ``tol``, the numbers of ``loads`` and ``vectors``, the
    ``pole``, the first of the last vectors (``tail``), ``patterns``, each with its ``load`` and its
    ``kind``, and the names of the ``records``. Also whether the network alone has a ``flow``,
    whether the vectors are ``diagonal``, and the ``lines`` of a continuum, or null.
``fixed.npy``
    The Dirichlet nodes.
``pattern0.npy``, ...
    Each pattern's Dirichlet values, sources or initial values.
``record0.npy``, ...
    Each record's weights.
``vector0.npy``, ...
    The vectors V. They are orthonormal in L + r + pole × C if ``diagonal``, and else in the 2-norm.
``mass.npy``, ``gram.npy``
    Vᵀ C V and Vᵀ V, if ``diagonal``.
``reaction.npy``, ``flow.npy``
    For the network alone: the reaction coefficients, and any flow along the edges.
``probe.npy``, ``product0.npy``, ...
    For a coupled problem: some random values, and their products with the reaction, the couplings,
    the edges, the form a and the mass form.
``continuum_keys.npy``, ``continuum_fixed.npy``, ...
    The continuum's share of each array over the nodes, in any order, and the key of each line.

Version 1 has no records, flow or continuum, and is always diagonal.
"""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike, writing
from dolfinx_netms.base.parallel import collective_errors, global_any, on_root
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import require_memory, single_threaded
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.unknowns import Unknown, Unknowns
from dolfinx_netms.io.stored.archive import (
    Archive,
    create_archive,
    require_finite,
    require_same_network,
    write_array,
)
from dolfinx_netms.io.stored.slices import read_rows, write_rows
from dolfinx_netms.long_runs.rows import rows_of
from dolfinx_netms.long_runs.variables import Variable
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.base import Problem
from dolfinx_netms.problems.response import continuum_of, equations_of
from dolfinx_netms.spaces import response_terms
from dolfinx_netms.spaces.multiscale.fingerprint import fingerprint
from dolfinx_netms.spaces.response import ResponseSpace
from dolfinx_netms.spaces.response_inputs import GivenPattern
from dolfinx_netms.spaces.response_modes import KrylovVectors
from dolfinx_netms.terms.edges import Edges
from dolfinx_netms.terms.nodes import reaction_term, storage_term

FORMAT = "dolfinx-netms response space"
VERSION = 2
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
#: The keys that version 1 lacks, and what they would say of it.
_NEWER: dict[str, Any] = {"records": [], "flow": False, "diagonal": True, "lines": None}


class _Arrays:
    """Arrays over the nodes and any continuum's dofs. All methods are collective.

    Attributes:
        lines: Those of the continuum on all ranks, if there is one.
    """

    def __init__(self, network: Network, continuum: fem.FunctionSpace | None) -> None:
        self._network = network
        self._comm = comm = network.comm
        self._rows = continuum and rows_of(comm, Variable("the continuum", space=continuum))
        counts = comm.allgather(len(self._rows.keys) if self._rows else 0)
        self._numbers = sum(counts[: comm.rank]) + np.arange(counts[comm.rank])
        self._count = sum(counts)
        self._keys: Any = None
        self.lines = self._count if self._rows else None

    def write(self, archive: zipfile.ZipFile | None, name: str, values: np.ndarray) -> None:
        network = self._network
        on_nodes, on_dofs = np.split(values, [len(network.x)])
        write_rows(self._comm, archive, name, on_nodes, network.node_ids, network.num_nodes)
        if self._rows is None:
            return
        lines = {name: self._rows.table(on_dofs.astype(float))}
        if self._keys is None:
            lines["keys"] = self._keys = self._rows.keys
        for key, each in lines.items():
            write_rows(self._comm, archive, f"continuum_{key}", each, self._numbers, self._count)

    def read(self, archive: Archive | None, name: str) -> Floats:
        network = self._network
        ids, nodes = network.node_ids, network.num_nodes
        on_nodes = read_rows(self._comm, archive, name, ids, nodes, tail=(), finite=True)
        if self._rows is None:
            return on_nodes.astype(float, copy=False)
        where = (self._numbers, self._count)
        if self._keys is None:
            self._keys = read_rows(self._comm, archive, "continuum_keys", *where, tail=())
        lines = read_rows(self._comm, archive, f"continuum_{name}", *where, finite=True)
        if (table := self._rows.fetched(self._keys, lines)) is None:
            raise InputError("the problem's function space is not its response space's")
        return np.append(on_nodes, self._rows.rows(table))


def save_response(path: PathLike, space: ResponseSpace) -> None:
    """Write a response space, a slice of one vector at a time. Collective."""
    network = space.network
    comm = network.comm
    equations = space.equations
    arrays = _Arrays(network, space.continuum)
    drift = None if space.continuum else equations.stiffness.on_graph(equations.first).drift
    header = _header(space) | {"flow": drift is not None, "lines": arrays.lines}
    with ExitStack() as files:
        archive = on_root(comm, lambda: create_archive(path, header, files))
        with writing(path):
            for name, values in _arrays_of(space):
                arrays.write(archive, name, values)
            if drift is not None:
                flow = drift[: len(network.edges)]
                write_rows(comm, archive, "flow", flow, network.edge_ids, network.num_edges)
        with collective_errors(comm):
            for name in ("mass", "gram") if header["diagonal"] else ():
                if archive:
                    write_array(archive, name, getattr(space.vectors, name))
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
        "records": list(map(str, space.record_names)),
        "vectors": len(space.vectors.rows),
        "diagonal": space.vectors.mass is not None,
        "pole": space.vectors.pole,
        "tail": space.vectors.tail,
    }


def _arrays_of(space: ResponseSpace) -> Iterator[tuple[str, np.ndarray]]:
    equations = space.equations
    unknowns = equations.unknowns
    yield "fixed", equations.fixed
    if space.continuum:
        yield "probe", (probe := response_terms.new_probe(unknowns))
        products = response_terms.products(unknowns, equations.terms, probe)
        yield from ((f"product{k}", products[name]) for k, name in enumerate(response_terms.NAMES))
    else:
        blocks = response_terms.named_blocks(equations.terms)["reaction"]
        yield "reaction", Operator.of(unknowns, blocks) @ np.ones(equations.size)
    for number, given in enumerate(space.given):
        yield f"pattern{number}", given.pattern.dense(equations.size)
    for number, weights in enumerate(space.record_weights.values()):
        yield f"record{number}", weights.dense(equations.size)
    for number, vector in enumerate(space.vectors.rows):
        yield f"vector{number}", vector


@single_threaded
def load_response(
    path: PathLike, archive: Archive | None, network: Network, problem: Problem[Any] | None
) -> ResponseSpace:
    """The response space in an archive that rank 0 has opened. Collective.

    One that is coupled takes its terms from a problem.
    """
    comm = network.comm
    header = comm.bcast(on_root(comm, lambda: archive and _checked_header(archive)))
    require_same_network(path, header, np.array(header["box"]), network)
    steady = header["time_scale"] is None
    continuum = continuum_of(problem) if problem and header["lines"] is not None else None
    arrays = _Arrays(network, continuum)
    if header["lines"] is None:
        equations = _network_equations(archive, arrays, network, header["flow"], steady=steady)
    elif problem is None or continuum is None:
        raise InputError(
            f"{path} holds the response space of a coupled problem; give load_basis such a problem "
            "in the network's place"
        )
    elif arrays.lines != header["lines"]:
        raise InputError("the problem's function space is not its response space's")
    else:
        equations = equations_of(problem, steady=steady)
        _require_same_terms(archive, arrays, equations)

    def pattern(name: str) -> Pattern:
        return Pattern.of(arrays.read(archive, name))

    given = [
        GivenPattern(entry["load"], entry["kind"], pattern(f"pattern{number}"))
        for number, entry in enumerate(header["patterns"])
    ]
    records = {name: pattern(f"record{number}") for number, name in enumerate(header["records"])}
    count = header["vectors"]
    require_memory(comm, 8.0 * count * equations.size, f"loading {path}", "use more machines")
    rows = np.empty((count, equations.size))
    for number, row in enumerate(rows):
        row[:] = arrays.read(archive, f"vector{number}")
    matrices = [
        comm.bcast(on_root(comm, partial(_matrix, archive, name, count)))
        for name in (("mass", "gram") if header["diagonal"] else ())
    ]
    return ResponseSpace(
        equations,
        given,
        records,
        KrylovVectors(rows, header["pole"], header["tail"], *matrices),
        num_loads=header["loads"],
        time_scale=header["time_scale"],
        tol=header["tol"],
        continuum=continuum,
    )


def _network_equations(
    archive: Archive | None, arrays: _Arrays, network: Network, has_flow: bool, *, steady: bool
) -> Equations:
    comm = network.comm
    reaction = arrays.read(archive, "reaction")
    flow = None
    if has_flow:
        edges = (network.edge_ids, network.num_edges)
        flow = read_rows(comm, archive, "flow", *edges, tail=(), finite=True)
    nodes = Unknown.on_nodes(network)
    terms = [
        storage_term(nodes),
        Edges(nodes, flow, None),
        reaction_term(nodes, reaction if global_any(comm, reaction) else None),
    ]
    return Equations(Unknowns(nodes), terms, arrays.read(archive, "fixed") != 0, steady=steady)


def _require_same_terms(archive: Archive | None, arrays: _Arrays, equations: Equations) -> None:
    fixed = arrays.read(archive, "fixed") != 0
    response_terms.require_same_fixed(equations.network, fixed, equations.fixed)
    names = response_terms.NAMES
    expected = {name: arrays.read(archive, f"product{k}") for k, name in enumerate(names)}
    probe = arrays.read(archive, "probe")
    response_terms.require_products(
        equations.unknowns, equations.terms, probe, expected, steady=equations.steady
    )


def _matrix(archive: Archive | None, name: str, count: int) -> Floats:
    assert archive is not None
    with archive.reading(name):
        return require_finite(archive.array(name), (count, count))


def _checked_header(archive: Archive) -> dict[str, Any]:
    with archive.reading("its header"):
        header = archive.header if archive.header["version"] > 1 else archive.header | _NEWER
        return {key: header[key] for key in (*_KEYS, *_NEWER)}
