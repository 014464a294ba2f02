"""A table of nodes and one of edges, as CSV."""

import csv
from pathlib import Path

import numpy as np

from dolfinx_netms.base.files import replacing
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.tables.cells import RISKY_START
from dolfinx_netms.io.writing.export import Export

_BLOCK_ROWS = 10_000


def _guarded(text: str) -> str:
    return f"'{text}" if RISKY_START.match(text) else text


def _write_table(path: Path, columns: dict[str, Column]) -> None:
    flat = {}
    for name, values in columns.items():
        if values.ndim == 1:
            flat[name] = values
        else:
            parts = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
            flat |= {f"{name}[{k}]": part for k, part in enumerate(parts)}
    # Excel reads UTF-8 only after a byte-order mark, which other programs stumble over.
    texts = [list(flat), *(values.tolist() for values in flat.values() if values.dtype.kind == "U")]
    plain = all("".join(text).isascii() for text in texts)
    with path.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(map(_guarded, flat))
        for start in range(0, len(flat["id"]), _BLOCK_ROWS):
            block = [values[start : start + _BLOCK_ROWS] for values in flat.values()]
            cells = [
                map(_guarded, v.tolist()) if v.dtype.kind == "U" else v.tolist() for v in block
            ]
            writer.writerows(zip(*cells, strict=True))


def write_tables(path: Path, export: Export) -> None:
    """Write the nodes to the path, and the edges beside it."""
    data = export.data
    nodes = {"id": np.arange(len(data.x)), **dict(zip("xyz", data.x.T, strict=True))}
    edges = {
        "id": np.arange(len(data.edges)),
        "source": data.edges[:, 0],
        "target": data.edges[:, 1],
    }
    with (
        replacing(path) as node_file,
        replacing(path.with_name(f"{path.stem}_edges{path.suffix}")) as edge_file,
    ):
        _write_table(node_file, export.node_columns(nodes | {"capacity": data.capacity}))
        _write_table(edge_file, export.edge_columns(edges | {"conductance": data.conductance}))
