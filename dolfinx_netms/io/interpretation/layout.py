"""Where the nodes are, and which of them each edge joins."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices, how_to_choose
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table
from dolfinx_netms.io.parsing.ids import end_columns, positions


def take_coordinates(nodes: Table, columns: list[str]) -> Floats:
    """Remove the coordinates from the table."""
    parts = [np.atleast_1d(nodes.numbers(name)) for name in columns]
    if len({len(part) for part in parts}) > 1 or max(part.ndim for part in parts) > 2:
        raise InputError(f"the coordinates have shapes {[part.shape for part in parts]}")
    x = np.column_stack(parts)
    reject_any(
        ~np.isfinite(x).all(axis=1),
        "nodes",
        lambda i: f"{nodes.place(i)}: the coordinates {x[i]} are missing or not finite",
    )
    for name in columns:
        nodes.columns.pop(name, None)
    return x


def take_ends(contents: Contents, num_nodes: int, choices: Choices) -> Column:
    """Remove the edges' ends from the table, and count them from 0."""
    edges = contents.edges
    by_ids = choices.columns.keys() & {"id", "source", "target", "conns"}
    if contents.ends is not None:
        if by_ids:
            contents.warn(f"{names.listed(sorted(by_ids))} not used: this format lists its edges")
        return contents.ends
    if not choices.columns.keys() & {"source", "target"} and (
        name := edges.named("conns", choices)
    ):
        pairs = edges.numbers(name)
        del edges.columns[name]
        if (rows := _pairs_by_id(contents, name, pairs, choices)) is not None:
            return rows
        if "id" in by_ids:
            contents.warn(f"the id is not used: {name!r} counts the nodes' rows from 0")
        if contents.may_count_from_one:
            return pairs - _first_in_matlab(contents, name, pairs, num_nodes)
        return pairs
    source, target = end_columns(edges, choices)
    id_name = contents.nodes.named("id", choices)
    ends: Column
    if id_name is None:
        ends = np.column_stack([edges.numbers(source), edges.numbers(target)])
        ends -= _first_number(ends, num_nodes, contents.notes)
    else:
        ids = contents.nodes.columns.pop(id_name)
        ends = positions(contents, ids, edges.columns[source], edges.columns[target])
    for name in (source, target):
        edges.columns.pop(name, None)
    return ends


def _first_number(ends: Floats, num_nodes: int, notes: list[str]) -> int:
    """Whether rows without an id are counted from 0 or from 1."""
    if not ends.size or (ends == 0).any():
        first = 0
    elif (ends >= num_nodes).any():
        first = 1
    else:
        raise InputError(
            f"the nodes have no id column, and no edge names node 0 or node {num_nodes}, so they "
            "could be counted from 0 or from 1; add a column 'id' to the nodes"
        )
    notes.append(f"the nodes have no id column: their rows are counted from {first}")
    return first


def _pairs_by_id(contents: Contents, name: str, pairs: Floats, choices: Choices) -> Indices | None:
    """The rows of pairs of ids, if the nodes have ids of their own and the pairs name only those.

    OpenPNM's pairs are always rows.
    """
    nodes = contents.nodes
    own = [column for column in nodes.columns if names.key(column) in ("id", "ids")]
    own = [str(nodes.named("id", choices))] if "id" in choices.columns else own
    if contents.kind == "pores" or contents.finished or len(own) != 1 or pairs.shape[1:] != (2,):
        return None
    ids = nodes.columns[own[0]]
    if ids.ndim != 1 or ids.dtype.kind not in "iuf" or not np.isin(pairs, ids).all():
        return None
    are_rows = (ids == np.arange(len(ids))).all()
    if are_rows or len(np.unique(ids)) < len(ids) or (ids != np.round(ids)).any():
        return None
    if pairs.max(initial=0) < len(ids) and "id" not in choices.columns:
        contents.warn(
            f"{name!r} is taken to name the nodes by {own[0]!r}, though it could count their rows; "
            f"confirm that with {how_to_choose('id', own[0])}"
        )
    return positions(contents, ids.astype(np.int64), *pairs.astype(np.int64).T)


def _first_in_matlab(contents: Contents, name: str, pairs: Floats, count: int) -> int:
    """OpenPNM counts pores from 0, and MATLAB's users count them from 1."""
    numbering = contents.nodes.columns.get("index", np.empty(0))
    if not pairs.size or pairs.min() < 1 or 0 in numbering:
        return 0
    if pairs.max() < count and count not in numbering:
        contents.warn(
            f"no edge names node 0 or node {count}, so {name!r} could count from 0 or from 1; it "
            "is taken to count from 0, as OpenPNM does"
        )
        return 0
    contents.notes.append(f"{name!r} counts the nodes from 1")
    return 1
