"""Telling which format a file or an object is in."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats import foreign
from dolfinx_netms.io.formats.arrays import from_dictionary
from dolfinx_netms.io.formats.edge_list import from_rows
from dolfinx_netms.io.formats.graphs import from_networkx
from dolfinx_netms.io.formats.matrix import from_matrix
from dolfinx_netms.io.formats.openpnm_objects import from_openpnm
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.io.parsing.format import Format, Head
from dolfinx_netms.io.parsing.limits import require_file
from dolfinx_netms.io.tables.cells import NoTableError
from dolfinx_netms.io.tables.pairs import read_tables

#: The modules that have a ``FORMAT``. The first to recognise a file reads it.
_MODULES = (
    "npz",
    "statoil",
    "containers",
    "matrix_market",
    "literal_tables",
    "vtk",
    "dgf",
    "amira",
    "gmsh",
    "rsml",
    "graphml",
    "json_graphs",
    "secomb",
    "swc",
)
FORMATS: list[Format] = [import_module(f"{__package__}.{name}").FORMAT for name in _MODULES]
FORMAT_NAMES = ", ".join(each.name for each in FORMATS)


def file_contents(path: Path, choices: Choices) -> Contents:
    """The contents of a file. What no format recognises is tried as a table."""
    head = Head(path)
    if head.raw:
        require_file(path)
    if advice := foreign.openpnm_project(head):
        raise InputError(f"this is {advice}")
    _refuse(foreign.by_first_bytes(head))
    for each in FORMATS:
        if each.recognises(head, choices):
            choices.require_unused(but=each.second_source)
            return each.read(path, choices)
    require_file(path)
    _refuse(foreign.by_text(head))
    if any(head.suffix in each.suffixes for each in FORMATS):
        raise InputError(
            f"the format is not recognised: the file does not start as a {head.suffix} file that "
            f"we know does. We read {FORMAT_NAMES}"
        )
    try:
        return read_tables(path, choices)
    except NoTableError as error:
        raise InputError(
            f"the format is not recognised. We read {FORMAT_NAMES}. As a table, {error}"
        ) from None


def _refuse(what: str | None) -> None:
    if what is not None:
        raise InputError(f"this is {what}. We read {FORMAT_NAMES}")


def object_contents(source: Any, choices: Choices) -> Contents:
    """The contents of a Python object."""
    if isinstance(source, Contents):
        choices.require_unused()
        return source
    if sparse.issparse(source):
        return from_matrix(source, choices)
    if hasattr(source, "is_multigraph"):
        return from_networkx(source, choices)
    if isinstance(source, Mapping | list) and hasattr(source, "network"):
        return from_openpnm(source, choices)
    foreign.refuse_geojson(getattr(source, "__geo_interface__", source))
    if isinstance(source, Mapping):
        return from_dictionary(source, choices)
    if isinstance(source, np.ndarray | list | tuple):
        return from_rows(source, choices)
    raise InputError(
        f"cannot read a network from a {type(source).__name__}: give a path, an OpenPNM object, "
        "a dictionary of arrays, a NetworkX graph, a matrix, a list of edges or a DOLFINx mesh"
    )
