"""MATLAB and HDF5 files that hold a network's arrays under OpenPNM's keys, or under plain names."""

import re
from pathlib import Path

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats import containers_child
from dolfinx_netms.io.formats.arrays import from_arrays
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.child import read_in_child
from dolfinx_netms.io.parsing.contents import Column, Contents
from dolfinx_netms.io.parsing.layout import coordinate_columns

_KEY = re.compile(r"(?:(.*?)[._/|]+)??(pore|throat)[._/|]+(.+)", re.DOTALL)
_CATEGORY = re.compile(r"[._/|]+(properties|labels)$")
#: The first releases of OpenPNM wrote ``pcoords``, ``tconnections`` and so on.
_EARLY_NAMES = {"connections": "conns", "numbering": "index", "type": "label"}


def read_container(path: Path, kind: str, choices: Choices) -> Contents:
    """Read a file of the kind "hdf5", "matlab" or "matlab-hdf5"."""
    found = read_in_child(containers_child, [kind, str(path)], size=path.stat().st_size)
    arrays = {title: found[f"data{k}"] for k, title in enumerate(found["titles"].tolist())}
    arrays = _with_openpnm_keys(arrays)
    if kind != "hdf5":
        arrays = {name: _as_in_numpy(name, values) for name, values in arrays.items()}
    skipped = found["skipped"].tolist()
    try:
        contents = from_arrays(arrays, choices)
    except InputError as error:
        raise InputError(
            f"this {'HDF5' if kind == 'hdf5' else 'MATLAB'} file holds no network that we know: "
            f"{error}. Save the arrays as pore_coords, throat_conns and so on"
            + f"; objects such as {names.listed(skipped)} are not read"
            * bool(skipped)
        ) from None
    if skipped:
        contents.notes.append(f"dropped {names.listed(skipped)}, which are no plain arrays")
    if kind != "hdf5":
        _count_from_zero(contents, choices)
    return contents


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


def _count_from_zero(contents: Contents, choices: Choices) -> None:
    """OpenPNM counts pores from 0, and MATLAB's users count them from 1."""
    contents.typed = False
    name = contents.edges.named("conns", choices)
    if name is None or not (ends := contents.edges.numbers(name)).size or ends.min() < 1:
        return
    count = len(contents.nodes.columns[coordinate_columns(contents.nodes, choices)[0]])
    numbering = contents.nodes.columns.get("index", np.empty(0))
    if 0 in numbering:
        return
    if ends.max() < count and count not in numbering:
        contents.warn(
            f"no edge names node 0 or node {count}, so {name!r} could count from 0 or from 1; it "
            "is taken to count from 0, as OpenPNM does"
        )
        return
    contents.edges.columns[name] = ends - 1
    contents.notes.append(f"{name!r} counts the nodes from 1")
