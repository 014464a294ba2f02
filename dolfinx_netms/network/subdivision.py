"""Splitting edges into equal pieces."""

from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices, scale_rows, sum_by
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.network.closure import closed_edges
from dolfinx_netms.network.data import NetworkData, real_array


def subdivide(data: NetworkData, parts: npt.ArrayLike | None) -> NetworkData:
    """The network with each edge in some pieces, as ``Network.subdivided`` describes it."""
    first, second = data.edges.T
    closed = closed_edges(data.conductance, data.edge_data, bool(data.conductance.any()))
    is_tube = ~closed & (first != second)
    counts = np.where(is_tube, _checked_parts(parts, len(is_tube)), 1)
    edge = np.repeat(np.arange(len(counts)), counts)
    piece = np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge]
    # Every piece but an edge's first begins at a new node.
    is_new = piece > 0
    starts = np.where(is_new, len(data.x) + np.cumsum(is_new) - 1, first[edge])
    ends = np.where(piece == counts[edge] - 1, second[edge], np.roll(starts, -1))
    parent = edge[is_new]
    along = (piece / counts[edge])[is_new]
    x = scale_rows(1 - along, data.x[first[parent]]) + scale_rows(along, data.x[second[parent]])

    halves = _capacity_of_halves(data, is_tube)
    given_away = halves * (1 - 1 / counts[:, None])
    kept = data.capacity - sum_by(data.edges.ravel(), given_away.ravel(), len(data.x))
    received = (given_away.sum(axis=1) / np.maximum(counts - 1, 1))[parent]
    return replace(
        data,
        x=np.vstack([data.x, x]),
        edges=np.column_stack([starts, ends]).astype(np.int32),
        conductance=(data.conductance * counts)[edge],
        capacity=np.concatenate([np.maximum(kept, 0.0), received]),
        labels={name: np.pad(mask, (0, len(x))) for name, mask in data.labels.items()},
        node_data={name: _padded(values, len(x)) for name, values in data.node_data.items()},
        edge_data={
            name: _per_piece(name, values[edge], counts[edge])
            for name, values in data.edge_data.items()
        },
    )


def _checked_parts(parts: npt.ArrayLike | None, edges: int) -> Indices:
    given = real_array("parts", parts)
    if given.shape not in ((), (edges,)):
        raise InputError(f"parts must be one number or one per edge ({edges}), not {given.shape}")
    counts = np.broadcast_to(given, edges)
    reject_any(
        ~((counts >= 1) & (counts == np.floor(counts))),
        "edges",
        lambda e: f"edge {e} is to have {counts[e]:g} parts, which is no whole number from 1 up",
    )
    if counts.sum() >= 2**31:
        raise InputError(f"{counts.sum():.3g} pieces are too many; check the units behind parts")
    return counts.astype(np.int64)


def _capacity_of_halves(data: NetworkData, is_tube: np.ndarray) -> Floats:
    """Each node's capacity, shared among its edges by their volumes, or else by their lengths."""
    straight = np.linalg.norm(data.x[data.edges[:, 0]] - data.x[data.edges[:, 1]], axis=1)
    size = data.edge_data.get("length", straight) * data.edge_data.get("radius", 1.0) ** 2
    size = np.where(is_tube & (size > 0), size, 0.0)
    around = sum_by(data.edges.ravel(), np.repeat(size, 2), len(data.x))
    return scale_rows(size, (data.capacity / np.where(around > 0, around, np.inf))[data.edges])


def _padded(values: npt.NDArray[Any], count: int) -> npt.NDArray[Any]:
    unknown = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
    if values.dtype.kind == "f":
        unknown[:] = np.nan
    return np.concatenate([values, unknown])


def _per_piece(name: str, values: npt.NDArray[Any], counts: Indices) -> npt.NDArray[Any]:
    if name.endswith(("length", "volume")):
        return scale_rows(1 / counts, values)
    return scale_rows(counts, values) if name.endswith(("_factor", "conductance")) else values
