"""Which columns place the nodes and join them, and the rows that edges name by id."""

from decimal import Decimal
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices, how_to_choose
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table
from dolfinx_netms.io.parsing.text import shown, to_number

_NONE = "none"
_RENUMBERED = "nodes are numbered from 0 in the file's order; see 'file_id'"
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "mean", "average"}


def says_no_coordinates(choices: Choices) -> bool:
    """Whether the user has said that the nodes have none."""
    return str(choices.columns.get("coords", "")).lower() == _NONE


def coordinate_columns(nodes: Table, choices: Choices) -> list[str]:
    """The one column of points, or those of x, y and z."""
    if says_no_coordinates(choices):
        return ["coords"]
    if not choices.columns.keys() & {"x", "y", "z"} and (name := nodes.named("coords", choices)):
        return [name]
    x, y, z = (nodes.named(axis, choices) for axis in "xyz")
    if x is None:
        error = nodes.lacks("coordinates ('pore.coords', or 'x', 'y' and 'z')", "x")
        raise InputError(f"{error}. If there are none, say {how_to_choose('coords', _NONE)}")
    if y is None and z is not None:
        raise nodes.lacks("y coordinate", "y")
    return [name for name in (x, y, z) if name is not None]


def end_columns(edges: Table, choices: Choices) -> tuple[str, str]:
    """The columns of the edges' first and second nodes."""
    by_key = {names.key(name): name for name in edges.columns}
    plain = names.usual("source", edges.columns) and names.usual("target", edges.columns)
    if not plain and not choices.columns.keys() & {"source", "target"}:
        for first, second in names.END_PAIRS:
            if first in by_key and second in by_key:
                return by_key[first], by_key[second]
    source, target = edges.named("source", choices), edges.named("target", choices)
    if source is None or target is None:
        role = "source" if source is None else "target"
        raise edges.lacks("two ends ('throat.conns', or 'source' and 'target')", role)
    return source, target


def _value(name: Any) -> Any:
    """One value for 7, "7", "7.0" and "007". Long ids keep all their digits."""
    if not isinstance(name, str):
        return name
    try:
        return int(name)
    except ValueError:
        number = to_number(name)
    if number is None or not abs(number) < 1e300:
        return name
    return number if abs(number) < 2**53 else Decimal(name.lower().translate({44: 46, 100: 101}))


def whole_numbers(ids: Column) -> Column:
    """Ids as integers if all are, and else as objects."""
    if ids.dtype.kind in "if":
        return ids.astype(np.int64)
    values = [_value(name) for name in ids.ravel().tolist()]
    if all(
        isinstance(each, int | float) and abs(each) < 2**63 and each % 1 == 0 for each in values
    ):
        return np.array([int(each) for each in values]).reshape(ids.shape)
    return ids.astype(object)


def positions(contents: Contents, ids: Column, source: Column, target: Column) -> Indices:
    """The rows that edges name by id. Ids other than the row numbers are kept as ``file_id``."""
    if (found := _numbered_positions(contents, ids, source, target)) is not None:
        return found
    kinds = {type(name) for column in (ids, source, target) for name in column.tolist()}
    if kinds & {list, dict}:
        raise InputError("a node's id must be one number or name")
    nodes, edges, keys = contents.nodes, contents.edges, ids.tolist()
    row = {name: i for i, name in enumerate(keys)}
    reject_any(
        np.array([row[name] != i or name == "" for i, name in enumerate(keys)], dtype=bool),
        "nodes",
        lambda i: f"{nodes.place(i)}: the id {shown(keys[i])} is empty or is used again",
    )
    named = np.column_stack([source.astype(object), target.astype(object)]).ravel()
    ends = np.array([row.get(name, -1) for name in named], dtype=np.int64)
    values = [_value(name) for name in keys]
    if (ends < 0).any() and len(by_value := {name: i for i, name in enumerate(values)}) == len(row):
        ends[ends < 0] = [by_value.get(_value(name), -1) for name in named[ends < 0]]
    reject_any(
        ends < 0,
        "ends",
        lambda i: f"{edges.place(i // 2)}: there is no node with the id {shown(named[i])}",
    )
    if keys and str(keys[-1]).lower().rstrip(":") in _TOTALS and len(keys) - 1 not in ends:
        raise InputError(f"{nodes.place(len(keys) - 1)}: remove the row {shown(keys[-1])}")
    if values != list(range(len(values))):
        plain = all(type(value) is int and abs(value) < 2**63 for value in values)
        plain = plain and all(str(a) == str(b) for a, b in zip(keys, values, strict=True))
        text = np.array([str(name) for name in keys], dtype=object)
        nodes.columns["file_id"] = np.array(values) if plain else text
        contents.notes.append(_RENUMBERED)
    return ends.reshape(-1, 2)


def _numbered_positions(
    contents: Contents, ids: Column, source: Column, target: Column
) -> Indices | None:
    """The same without a loop, if all are whole numbers and nothing is wrong with them."""
    if not len(ids) or any(c.dtype.kind != "i" or c.ndim != 1 for c in (ids, source, target)):
        return None
    named = np.column_stack([source, target])
    if (ids == np.arange(len(ids))).all():
        return named if ((named >= 0) & (named < len(ids))).all() else None
    order = np.argsort(ids)
    ends = order[np.searchsorted(ids[order], named).clip(max=len(ids) - 1)]
    if (ids[ends] != named).any() or not np.diff(ids[order]).all():
        return None
    contents.nodes.columns["file_id"] = ids
    contents.notes.append(_RENUMBERED)
    return ends
