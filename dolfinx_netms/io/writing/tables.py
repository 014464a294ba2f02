"""A table of nodes and one of edges, as CSV."""

import csv
import re
from pathlib import Path

import numpy as np

from dolfinx_netms.base.files import replacing
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.stored.tables import (
    MARKER,
    OWN_COLUMNS,
    VERSION,
    edges_path,
    escaped_name,
    escaped_text,
)
from dolfinx_netms.io.writing.export import Export

_BLOCK_ROWS = 10_000
_PLAIN_NAME = re.compile(r"(?a)(?!column\d)[A-Za-z]\w*( \w+)*")


def write_tables(path: Path, export: Export) -> None:
    """Write the nodes to the path, and the edges beside it."""
    data = export.data
    at_nodes = [np.arange(len(data.x)), *data.x.T, data.capacity]
    at_edges = [np.arange(len(data.edges)), *data.edges.T, data.conductance]
    nodes = export.node_columns(dict(zip(OWN_COLUMNS["node"], at_nodes, strict=True)))
    edges = export.edge_columns(dict(zip(OWN_COLUMNS["edge"], at_edges, strict=True)))
    is_plain = _is_plain(nodes, "node") and _is_plain(edges, "edge")
    with replacing(path) as node_file, replacing(edges_path(path)) as edge_file:
        _write_table(node_file, nodes, is_plain=is_plain)
        _write_table(edge_file, edges, is_plain=is_plain)


def _is_plain(columns: dict[str, Column], item: str) -> bool:
    """Whether the reader of any table gives these columns back as they are."""
    for name, values in columns.items():
        if name in OWN_COLUMNS[item]:
            continue
        is_literal = _PLAIN_NAME.fullmatch(name) and escaped_name(name) == name != MARKER
        if not is_literal or names.is_reserved(name, item) or values.dtype.kind in "Uu":
            return False
        is_flag = values.dtype.kind == "i" and np.isin(values, (0, 1)).all()
        gives_labels = is_flag or (values.dtype != bool and names.key(name) in names.LABEL_KEYS)
        if item == "node" and gives_labels:
            return False
    return True


def _write_table(path: Path, columns: dict[str, Column], *, is_plain: bool) -> None:
    flat = []
    for name, values in columns.items():
        if values.ndim == 1:
            flat.append((escaped_name(name), values))
        else:
            parts = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
            flat += [(f"{escaped_name(name)}[{k}]", part) for k, part in enumerate(parts)]
    count = len(columns["id"])
    flat += [] if is_plain else [(MARKER, np.full(count, VERSION))]
    # Excel reads UTF-8 only after a byte-order mark, which other programs stumble over.
    texts = [list(columns), *(values.tolist() for _, values in flat if values.dtype.kind == "U")]
    is_ascii = all("".join(text).isascii() for text in texts)
    with path.open("w", newline="", encoding="utf-8" if is_ascii else "utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(heading for heading, _ in flat)
        for start in range(0, count, _BLOCK_ROWS):
            block = [values[start : start + _BLOCK_ROWS] for _, values in flat]
            cells = [
                map(escaped_text, v.tolist()) if v.dtype.kind == "U" else v.tolist() for v in block
            ]
            writer.writerows(zip(*cells, strict=True))
