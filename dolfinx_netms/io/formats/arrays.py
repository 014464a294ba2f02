"""Arrays with OpenPNM's keys, or with plain names such as ``coords`` and ``edges``."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table, as_column, from_openpnm_keys
from dolfinx_netms.io.parsing.ids import coordinate_columns, end_columns
from dolfinx_netms.io.parsing.unplaced import from_edges, lacks_coordinates
from dolfinx_netms.io.stored.facts import NPZ_VERSION, read_facts
from dolfinx_netms.network.data import real_array

_OWN_COLUMNS = {"node": ("coords", "volume"), "edge": ("conns", "conductance")}


def from_dictionary(source: Mapping[Any, Any], choices: Choices) -> Contents:
    """The contents of a dictionary of arrays or lists, such as PoreSpy makes."""
    nested = {str(name): value for name, value in source.items() if isinstance(value, Mapping)}
    arrays = {
        str(name): as_column(values)
        if isinstance(values, list | tuple | np.ndarray)
        else np.asarray(values)
        for name, values in source.items()
    }
    contents = from_arrays(arrays, choices)
    if not contents.finished:
        contents.parameters |= nested
    return contents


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
        contents.own_columns = _OWN_COLUMNS
        read_facts(contents, {name.removeprefix("param."): value for name, value in arrays.items()})
    else:
        contents.parameters = parameters_among(arrays)
    if "param.box" in arrays:
        contents.box = real_array("the box", arrays["param.box"])
    return contents


def parameters_among(arrays: Mapping[str, Column]) -> dict[str, Column]:
    """The arrays that may be about the whole network: a value, or one for each axis."""
    return {
        name: values
        for name, values in arrays.items()
        if values.size <= 3 and not re.search(r"(^|[./])(pore|throat)[./]", name)
    }


def _from_plain_names(arrays: Mapping[str, Column], choices: Choices) -> Contents:
    """Give each array to the nodes or to the edges, by its length."""
    everything = Table("edge", {name: values for name, values in arrays.items() if values.ndim})
    if _lists_edges_alone(everything, choices):
        return from_edges(everything, choices)
    axes = coordinate_columns(Table("node", everything.columns), choices)
    ends = everything.named("conns", choices) or end_columns(everything, choices)[0]
    num_nodes, num_edges = len(arrays[axes[0]]), len(arrays[ends])
    contents = Contents(Table("node", {}), Table("edge", {}))
    for name, values in everything.columns.items():
        on_nodes = len(values) == num_nodes
        if on_nodes and num_nodes == num_edges:
            on_nodes = values.dtype == bool or name in axes or _belongs_to_nodes(name, choices)
        if values.size <= 3 and names.is_about_units(name):
            continue
        if on_nodes or len(values) == num_edges:
            (contents.nodes if on_nodes else contents.edges).columns[name] = values
        elif any(names.usual(role, [name]) for role in names.USUAL):
            raise InputError(
                f"{name!r} has {len(values)} values for {num_nodes} nodes and {num_edges} edges"
            )
        else:
            contents.notes.append(f"dropped {name!r}, which fits neither the nodes nor the edges")
    return contents


def _lists_edges_alone(table: Table, choices: Choices) -> bool:
    """Whether every array is about the edges, and none could be the nodes' coordinates."""
    roles = ("conns", "source", "target", "conductance", "radius", "diameter", "length")
    known = {name for role in roles for name in names.usual(role, table.columns)}
    rest = {
        name: values
        for name, values in table.columns.items()
        if name not in known and names.key(name) not in ("weight", "resistance")
    }
    return (
        bool(known)
        and len({len(values) for values in table.columns.values()}) == 1
        and lacks_coordinates(Table("node", rest), choices)
    )


def _belongs_to_nodes(name: str, choices: Choices) -> bool:
    chosen = [choices.columns.get(role) for role in ("capacity", "id")]
    return (
        name.lower().startswith(("node", "pore", "vertex"))
        or names.key(name) in names.USUAL["capacity"] | names.USUAL["id"]
        or any(isinstance(choice, str) and choice == name for choice in chosen)
    )
