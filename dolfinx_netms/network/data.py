"""A whole network as plain arrays on one process, checked as it is made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.network import embedding

DEFAULT_VISCOSITY = 1e-3
DEFAULT_DIFFUSIVITY = 1e-9


@dataclass(frozen=True)
class NetworkData:
    """What readers and generators make, and writers take.

    Attributes:
        x: Coordinates, shape (nodes, 3).
        edges: The two nodes of each edge, as given: loops and repeats are still there.
        conductance: One value per edge.
        capacity: One value per node.
        labels: Named sets of nodes.
        box: The lower and upper corner of the sample, shape (2, 3).
        node_data: Further values per node, such as radii.
        edge_data: Further values per edge.
        notes: What was assumed or derived on the way here, for the user to read.
        viscosity: The viscosity in the conductances, if it is known.
        diffusivity: The diffusivity in them, likewise.
        physics: What they are for, if that is known: ``"hydraulic"``, ``"diffusive"``, ...
        void_volume: The volume of pores and throats together. It is NaN if a reader found none,
            and None if there was no reader.
        sides: The sample's sides, if the source shows that it is smaller than the box.
        has_coordinates: False if ``x`` is made from the graph.
    """

    x: Floats
    edges: Indices
    conductance: Floats
    capacity: Floats
    labels: dict[str, Mask]
    box: Floats
    node_data: dict[str, npt.NDArray[Any]] = field(default_factory=dict)
    edge_data: dict[str, npt.NDArray[Any]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    viscosity: float | None = None
    diffusivity: float | None = None
    physics: str | None = None
    void_volume: float | None = None
    sides: Floats | None = None
    has_coordinates: bool = True


def network_data(
    x: npt.ArrayLike | None,
    edges: npt.ArrayLike | None,
    conductance: npt.ArrayLike | None,
    capacity: npt.ArrayLike | None,
    *,
    labels: Mapping[str, npt.ArrayLike] | None = None,
    box: npt.ArrayLike | None = None,
    node_data: Mapping[str, npt.ArrayLike] | None = None,
    edge_data: Mapping[str, npt.ArrayLike] | None = None,
    notes: tuple[str, ...] = (),
    viscosity: float | None = None,
) -> NetworkData:
    """Check a network's arrays and bring them to one form. The arguments are ``Network``'s."""
    if x is None:
        if box is not None:
            raise InputError("a network without coordinates has no box")
        count = _count_nodes(edges, capacity)
        pairs = checked_edges(edges, count)
        points, notes = embedding.embed(pairs, count), (*notes, embedding.NOTE)
    else:
        points = checked_coordinates(x)
        pairs = checked_edges(edges, len(points))
    corners = np.array([points.min(axis=0), points.max(axis=0)]) if box is None else _box(box)
    return NetworkData(
        points,
        pairs,
        _coefficient("conductance", conductance, "edge", len(pairs), pairs),
        _coefficient("capacity", capacity, "node", len(points)),
        {
            str(name): node_mask(nodes, len(points), f"label {name!r}")
            for name, nodes in (labels or {}).items()
        },
        corners,
        _further_data(node_data, "node", len(points)),
        _further_data(edge_data, "edge", len(pairs)),
        tuple(notes),
        viscosity,
        physics=None if viscosity is None else "hydraulic",
        has_coordinates=x is not None,
    )


def _count_nodes(edges: npt.ArrayLike | None, capacity: npt.ArrayLike | None) -> int:
    """One for each capacity, or else as many as the edges count up to."""
    capacities, ends = real_array("the capacity", capacity), real_array("the edges", edges)
    highest = ends.max(initial=-1, where=np.isfinite(ends))
    count = len(capacities) if capacities.ndim else int(highest) + 1
    if not count:
        raise InputError("the network has no nodes")
    if not capacities.ndim and count > max(10 * ends.size, 10_000):
        raise InputError(
            f"the edges name node {highest:.0f}, so nearly all nodes would be isolated. Count them "
            "from 0, or give a capacity for each; read_network(edges) takes any ids"
        )
    return count


def real_array(name: str, values: object) -> Floats:
    """The values as float64, if they are real numbers."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a regular array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        found = repr(values) if array.ndim == 0 else f"an array of {array.dtype}"
        raise InputError(f"{name} must be real numbers, not {found}")
    return array.astype(np.float64, copy=False)


def checked_coordinates(x: npt.ArrayLike | None) -> Floats:
    """Finite coordinates of shape (nodes, 3), padded with zeros."""
    given = real_array("the coordinates", x)
    given = given[:, None] if given.ndim == 1 else given
    if given.ndim != 2 or not 1 <= given.shape[1] <= 3:
        raise InputError(f"the coordinates must have shape (nodes, 1 to 3), not {given.shape}")
    if not len(given):
        raise InputError("the network has no nodes")
    bad = ~np.isfinite(given).all(axis=1)
    reject_any(bad, "nodes", lambda i: f"node {i} has coordinates {given[i]}, which are not finite")
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def checked_edges(edges: npt.ArrayLike | None, num_nodes: int) -> Indices:
    """Node numbers of shape (edges, 2), all in range."""
    given = real_array("the edges", edges)
    given = given.reshape(0, 2) if given.size == 0 else given
    if given.ndim != 2 or given.shape[1] != 2:
        raise InputError(f"the edges must have shape (edges, 2), not {given.shape}")
    valid = (given >= 0) & (given < num_nodes) & (given == np.floor(given))
    reject_any(
        ~valid.all(axis=1),
        "edges",
        lambda e: (
            f"edge {e} joins nodes {given[e, 0]:.15g} and {given[e, 1]:.15g}, but a node index "
            f"must be a whole number in the range 0 to {num_nodes - 1}"
        ),
    )
    return given.astype(np.int32 if num_nodes < 2**31 else np.int64)


def item_numbers(items: npt.ArrayLike, count: int, name: str, item: str = "node") -> Indices:
    """Node or edge numbers from a list of them, or from a mask over all."""
    given = np.atleast_1d(items)
    if given.dtype == bool:
        if given.shape != (count,):
            raise InputError(f"{name} is a mask of shape {given.shape} for {count} {item}s")
        return np.flatnonzero(given)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a boolean mask or a list of whole {item} numbers")
    reject_any(
        (given < 0) | (given >= count),
        "entries",
        lambda i: f"{name} names {item} {given[i]}, but the {item}s are 0 to {count - 1}",
    )
    return given.astype(np.int64)


def node_mask(nodes: npt.ArrayLike, num_nodes: int, name: str) -> Mask:
    """A mask over all nodes from a list of node numbers, or from such a mask."""
    mask = np.zeros(num_nodes, dtype=bool)
    mask[item_numbers(nodes, num_nodes, name)] = True
    return mask


def _coefficient(
    name: str, values: npt.ArrayLike | None, item: str, count: int, ends: Indices | None = None
) -> Floats:
    given = real_array(f"the {name}", values)
    if given.shape not in ((), (count,)):
        raise InputError(
            f"the {name} must be one number or one per {item} ({count}), not of shape {given.shape}"
        )
    full = np.broadcast_to(given, count).copy()

    def describe(i: int) -> str:
        return bad_coefficient(name, full[i], i, None if ends is None else ends[i])

    reject_any(~(np.isfinite(full) & (full >= 0)), f"{item}s", describe)
    return full


def bad_coefficient(name: str, value: float, number: int, ends: Indices | None) -> str:
    """What is wrong with the coefficient of a node, or of an edge between two nodes."""
    item = f"node {number}" if ends is None else f"edge {number} (nodes {ends[0]} and {ends[1]})"
    return f"{item} has {name} {value:g}; it must be finite and not negative"


def _box(box: npt.ArrayLike) -> Floats:
    corners = real_array("the box", box)
    if corners.ndim != 2 or len(corners) != 2 or corners.shape[1] > 3:
        raise InputError(f"the box must be a lower and an upper corner, not shape {corners.shape}")
    if not (np.isfinite(corners).all() and (corners[0] <= corners[1]).all()):
        raise InputError(f"the box's corners {corners[0]} and {corners[1]} are not lower and upper")
    return np.pad(corners, ((0, 0), (0, 3 - corners.shape[1])))


def _further_data(
    data: Mapping[str, npt.ArrayLike] | None, item: str, count: int
) -> dict[str, npt.NDArray[Any]]:
    arrays = {str(name): np.asarray(values) for name, values in (data or {}).items()}
    for name, array in arrays.items():
        if array.shape[:1] != (count,):
            raise InputError(f"{item} data {name!r} has shape {array.shape} for {count} {item}s")
    return arrays
