"""Nodes without coordinates, and nodes that only a list of edges names."""

import numpy as np

from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, Table, chosen_names
from dolfinx_netms.io.parsing.ids import end_columns, positions, says_no_coordinates, whole_numbers

#: A column of this name says that the coordinates are made from the graph. Every format that we
#: write can carry one, and it stays with the nodes on their way through other programs.
MARKER = "netms_no_coordinates"


def leave_unplaced(nodes: Table, count: int) -> None:
    """Put the nodes all in one place, from where the interpretation spreads them out."""
    nodes.columns |= {"coords": np.zeros(count), MARKER: np.ones(count, dtype=bool)}


def lacks_coordinates(nodes: Table, choices: Choices) -> bool:
    """Whether the user says so, or no column could be a coordinate under an unknown name."""
    if MARKER in nodes.columns:
        return False
    if choices.columns.keys() & {"coords", "x", "y", "z"}:
        return says_no_coordinates(choices)
    known = names.LABEL_KEYS.union(*(names.USUAL[role] for role in ("id", "capacity")))
    known |= {names.key(name) for name in ("file_id", *chosen_names(choices))}
    return not any(names.usual(role, nodes.columns) for role in ("coords", "x", "y", "z")) and all(
        names.key(name) in known or not _may_be_coordinates(values)
        for name, values in nodes.columns.items()
    )


def _may_be_coordinates(values: Column) -> bool:
    if values.dtype.kind in "biuf":
        return values.ndim > 1 or not np.isin(values, (0, 1)).all()
    return any(character.isdigit() for value in values.flat[:100] for character in str(value))


def from_edges(edges: Table, choices: Choices) -> Contents:
    """The contents of a table of edges alone.

    Numbers that count from 0 stay, and gaps among them are isolated nodes. Other numbers are
    sorted, and names are taken as they come.
    """
    if not choices.columns.keys() & {"source", "target"} and (
        name := edges.named("conns", choices)
    ):
        pairs = edges.columns.pop(name)
        if pairs.shape[1:] != (2,):
            raise InputError(f"the edges must have shape (edges, 2), not {pairs.shape}")
    else:
        ends = [edges.columns.pop(name) for name in end_columns(edges, choices)]
        if ends[0].ndim != 1 or ends[0].shape != ends[1].shape:
            raise InputError(f"the edges' ends have shapes {ends[0].shape} and {ends[1].shape}")
        pairs = np.column_stack(ends)
    if not len(pairs):
        raise InputError("there are no edges, and so no nodes")
    if pairs.dtype.kind == "f":
        reject_any(
            ~((pairs == np.floor(pairs)) & (np.abs(pairs) <= 2**53)).all(axis=1),
            "edges",
            lambda e: f"{edges.place(e)}: its nodes {pairs[e]} are not whole numbers or names",
        )
    pairs = whole_numbers(pairs)
    if pairs.dtype.kind == "i":
        ids = np.unique(pairs)
        ids = np.arange(ids[-1] + 1) if ids[0] == 0 and ids[-1] < 2 * len(ids) else ids
    else:
        ids = np.fromiter(dict.fromkeys(pairs.flat), dtype=object)
    contents = Contents(Table("node", {}), edges, typed=False)
    contents.ends = positions(contents, ids, *pairs.T)
    leave_unplaced(contents.nodes, len(ids))
    return contents
