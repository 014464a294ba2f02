"""MATLAB and HDF5 files: arrays under OpenPNM's keys or plain names, or a sparse matrix."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats import containers_child
from dolfinx_netms.io.formats.arrays import from_arrays, parameters_among
from dolfinx_netms.io.formats.matrix import from_adjacency
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.child import read_in_child
from dolfinx_netms.io.parsing.contents import Column, Contents
from dolfinx_netms.io.parsing.format import Format, Head

_KEY = re.compile(r"(?:(.*?)[._/|]+)??(pore|throat)[._/|]+(.+)", re.DOTALL)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_CATEGORY = re.compile(r"[._/|]+(properties|labels)$")
#: The first releases of OpenPNM wrote ``pcoords``, ``tconnections`` and so on.
_EARLY_NAMES = {"connections": "conns", "numbering": "index", "type": "label"}


def _kind_of(head: Head) -> str | None:
    if head.raw.startswith(b"MATLAB") and b"MAT-file" in head.raw[:24]:
        return "matlab-hdf5" if head.raw[512:] == _HDF5 else "matlab"
    return "hdf5" if head.raw.startswith(_HDF5) else None


def read_container(path: Path, choices: Choices) -> Contents:
    """Read the arrays, or a sparse matrix if there is no list of edges."""
    kind = str(_kind_of(Head(path)))
    found = read_in_child(containers_child, [kind, str(path)], size=path.stat().st_size)
    arrays, matrices, attributes = _sorted_out(found)
    empty = [name for name, values in arrays.items() if not values.size and not _is_layout(name)]
    stored = {name: values for name, values in arrays.items() if name not in empty}
    arrays = _with_openpnm_keys(stored)
    if kind != "hdf5":
        arrays = {name: _as_in_numpy(name, values) for name, values in arrays.items()}
    skipped = found["skipped"].tolist()
    if matrices and not _lists_edges(arrays, choices):
        contents = from_adjacency(matrices, arrays, choices)
    else:
        skipped += matrices
        contents = _from_lists(arrays, skipped, "HDF5" if kind == "hdf5" else "MATLAB", choices)
    if not contents.finished:
        _add_parameters(contents, stored, attributes, skipped)
    if skipped:
        contents.notes.append(f"dropped {names.listed(skipped)}, which are no plain arrays")
    if empty:
        has_values = any(not _is_layout(name) for name in contents.edges.columns)
        tell = (
            contents.notes.append
            if has_values or not _lists_edges(arrays, choices)
            else contents.warn
        )
        tell(f"dropped {names.listed(empty)}, which are empty")
    if kind != "hdf5":
        contents.typed = False
        contents.may_count_from_one = True
    return contents


def _sorted_out(
    found: dict[str, Column],
) -> tuple[dict[str, Column], dict[str, Any], dict[str, Column]]:
    """The plain arrays, the sparse matrices and the attributes."""
    arrays, matrices, attributes = {}, {}, {}
    for k, title in enumerate(found["titles"].tolist()):
        values = found[f"data{k}"]
        if f"shape{k}" in found:
            shape = tuple(found[f"shape{k}"])
            matrices[title] = sparse.coo_array((values, tuple(found[f"places{k}"])), shape=shape)
        elif "@" in title:
            attributes[title] = values
        else:
            arrays[title] = values
    return arrays, matrices, attributes


def _is_layout(name: str) -> bool:
    """Whether an array lists edges, which a network may well have none of."""
    key = names.key(name.rpartition("/")[2])
    return any(key in names.USUAL[role] for role in ("conns", "source", "target"))


def _lists_edges(arrays: dict[str, Column], choices: Choices) -> bool:
    listed = any(
        values.size and _is_layout(name.rpartition(".")[2]) for name, values in arrays.items()
    )
    return listed or bool(choices.columns.keys() & {"conns", "source", "target"})


def _from_lists(
    arrays: dict[str, Column], skipped: list[str], kind: str, choices: Choices
) -> Contents:
    try:
        return from_arrays(arrays, choices)
    except InputError as error:
        raise InputError(
            f"this {kind} file holds no network that we know: {error}. Save the arrays as "
            "pore_coords, throat_conns and so on"
            + f"; objects such as {names.listed(skipped)} are not read"
            * bool(skipped)
        ) from None


def _add_parameters(
    contents: Contents, stored: dict[str, Column], attributes: dict[str, Column], skipped: list[str]
) -> None:
    """What the file says of units, in whichever group or struct it does so."""
    for name, values in parameters_among(stored).items():
        # A struct of units names in its fields what each is for.
        *above, last = name.split("/")
        is_field = above and names.is_about_units(above[-1])
        contents.parameters[f"{above[-1]} {last}" if is_field else last] = values
    for name in filter(names.is_about_units, skipped):
        contents.parameters["unit"] = f"{name}: save it with char()"
    for title, value in attributes.items():
        owner, _, name = title.rpartition("@")
        if not owner or not re.fullmatch("(?i)units?", name) or value.size != 1:
            contents.parameters[name] = value
            continue
        column = _with_openpnm_keys({"pore.coords": value, owner: value}).popitem()[0]
        for table, other in ((contents.nodes, "throat."), (contents.edges, "pore.")):
            short = re.split("[./]", column)[-1]
            if short in table.columns and other not in column:
                table.units[short] = str(value.item())


def _with_openpnm_keys(arrays: dict[str, Column]) -> dict[str, Column]:
    if {"pcoords", "tconnections"} <= arrays.keys():
        items = {"p": "pore", "t": "throat"}
        return {
            f"{items[name[0]]}.{_EARLY_NAMES.get(name[1:], name[1:])}"
            if name[0] in items
            else name: values
            for name, values in arrays.items()
        }
    keyed = {}
    for name, values in arrays.items():
        if match := _KEY.fullmatch(name.replace(" | ", "|")):
            owner = _CATEGORY.sub("", match[1] or "").replace("/", "_")
            name = f"{owner}{owner and '.'}{match[2]}.{match[3].replace('/', '.')}"
        keyed[name] = values
    if any(name.endswith("pore.coords") for name in keyed):
        return keyed
    short = {name.rpartition("/")[2]: values for name, values in arrays.items()}
    return short if len(short) == len(arrays) else arrays


def _as_in_numpy(name: str, values: Column) -> Column:
    """MATLAB has no vectors, only matrices; and it saves booleans as bytes."""
    if names.key(name.rpartition(".")[2]) in names.USUAL["conns"] | names.USUAL["coords"]:
        return values
    if values.ndim == 2 and 1 in values.shape:
        values = values.reshape(-1) if values.size > 1 else values.reshape(())
    is_flag = values.dtype == np.uint8 and values.max(initial=0) <= 1
    is_sized = names.length_power(name) or any(names.usual(role, [name]) for role in names.USUAL)
    return values != 0 if is_flag and not is_sized else values


FORMAT = Format(
    "MATLAB, HDF5",
    lambda head, _: _kind_of(head) is not None,
    read_container,
    (".mat", ".h5"),
    second_source="coordinates",
)
