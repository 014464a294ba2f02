"""NumPy archives with OpenPNM's keys."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_netms.base.files import replacing
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.stored.facts import NPZ_VERSION, facts_of
from dolfinx_netms.io.writing.export import Export


def openpnm_arrays(export: Export) -> dict[str, Column]:
    """A network and its fields under OpenPNM's keys."""
    data = export.data
    nodes = export.node_columns({"coords": data.x, "volume": data.capacity})
    edges = export.edge_columns({"conns": data.edges, "conductance": data.conductance})
    return {f"pore.{name}": values for name, values in nodes.items()} | {
        f"throat.{name}": values for name, values in edges.items()
    }


def write_npz(path: Path, export: Export) -> None:
    """Write an archive that reads back whole."""
    arrays: dict[str, Any] = openpnm_arrays(export)
    arrays["param.box"] = export.data.box
    arrays["param.notes"] = np.array(export.data.notes, dtype=str)
    arrays["param.netms_version"] = NPZ_VERSION
    arrays |= {f"param.{name}": value for name, value in facts_of(export.data).items()}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
