"""A network as plain arrays, whole or in a block on each rank, checked as it is made."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.base.parallel import collective_errors, global_any, global_box, on_root
from dolfinx_netms.base.routing import Blocks, Route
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

    def with_rows(
        self, at_nodes: Callable[[Any], Any], at_edges: Callable[[Any], Any], **given: Any
    ) -> Self:
        """The same with a function of each array over nodes or edges, but for those given.

        :meta private:
        """
        for change, names in (
            (at_nodes, ("x", "capacity", "labels", "node_data")),
            (at_edges, ("edges", "conductance", "edge_data")),
        ):
            for name in (name for name in names if name not in given):
                old = getattr(self, name)
                is_named = isinstance(old, dict)
                given[name] = {k: change(v) for k, v in old.items()} if is_named else change(old)
        return replace(self, **given)

    def without_rows(self) -> Self:
        """A block of the same kind, with no nodes and no edges.

        :meta private:
        """
        return self.with_rows(lambda values: values[:0].copy(), lambda values: values[:0].copy())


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
    comm: MPI.Comm = MPI.COMM_SELF,
) -> NetworkData:
    """Check this rank's block of a network, and bring it to one form. Collective.

    The arguments are those of ``Network.from_distributed``. On one rank the block is the whole.
    """
    has_coordinates = global_any(comm, x is not None)
    if has_coordinates:
        points = checked_coordinates([] if x is None else x, comm)
        nodes = Blocks(comm, len(points))
    else:
        nodes = Blocks(comm, _count_nodes(edges, capacity, comm))
    pairs = checked_edges([] if edges is None and comm.size > 1 else edges, nodes.total, comm)
    links = Blocks(comm, len(pairs))
    if not has_coordinates:
        if global_any(comm, box is not None):
            raise InputError("a network without coordinates has no box")
        points, notes = _embedded(pairs, nodes), (*notes, embedding.NOTE)
    return NetworkData(
        points,
        pairs,
        _coefficient("conductance", conductance, "edge", links, pairs),
        _coefficient("capacity", capacity, "node", nodes),
        _labels(labels or {}, nodes),
        _box(box, points, comm),
        _further_data(node_data, "node", nodes),
        _further_data(edge_data, "edge", links),
        tuple(notes),
        viscosity,
        physics=None if viscosity is None else "hydraulic",
        has_coordinates=has_coordinates,
    )


def _count_nodes(
    edges: npt.ArrayLike | None, capacity: npt.ArrayLike | None, comm: MPI.Comm
) -> int:
    """One for each of this rank's capacities, or else its share of those that the edges count."""
    with collective_errors(comm):
        capacities = real_array("the capacity", 0 if capacity is None else capacity)
        ends = real_array("the edges", [] if edges is None else edges)
    highest = comm.allreduce(ends.max(initial=-1, where=np.isfinite(ends)), MPI.MAX)
    if global_any(comm, capacities.ndim):
        count = len(capacities) if capacities.ndim else 0
    elif highest < max(10 * comm.allreduce(ends.size), 10_000):
        count = Blocks.even(comm, int(highest) + 1).count
    else:
        raise InputError(
            f"the edges name node {highest:.0f}, so nearly all nodes would be isolated. Count them "
            "from 0, or give a capacity for each; read_network(edges) takes any ids"
        )
    if not global_any(comm, count):
        raise InputError("the network has no nodes")
    return count


def _embedded(pairs: Indices, nodes: Blocks) -> Floats:
    """Coordinates from the graph, for which rank 0 needs all edges."""
    comm = nodes.comm
    whole = Route(comm, np.zeros(len(pairs), dtype=np.int32)).send(pairs)
    x = on_root(comm, lambda: embedding.embed(whole, nodes.total))
    x = np.zeros((0, 3)) if x is None else x
    return Route(comm, nodes.ranks_of(np.arange(len(x)))).send(x)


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


def checked_coordinates(x: npt.ArrayLike | None, comm: MPI.Comm = MPI.COMM_SELF) -> Floats:
    """Finite coordinates of shape (nodes, 3), padded with zeros. Collective."""
    with collective_errors(comm):
        given = real_array("the coordinates", x)
        given = given[:, None] if given.ndim == 1 else given
        if given.ndim != 2 or not 1 <= given.shape[1] <= 3:
            raise InputError(
                f"the coordinates must have shape (nodes, 1 to 3), not {given.shape}{_here(comm)}"
            )
    widths = set(comm.allgather(given.shape[1] if len(given) else 0)) - {0}
    if not widths:
        raise InputError("the network has no nodes")
    if len(widths) > 1:
        raise InputError(f"the ranks' nodes have {min(widths)} and {max(widths)} coordinates")
    Blocks(comm, len(given)).reject(
        ~np.isfinite(given).all(axis=1),
        "nodes",
        lambda i, number: f"node {number} has coordinates {given[i]}, which are not finite",
    )
    return np.pad(given, ((0, 0), (0, 3 - given.shape[1])))


def checked_edges(
    edges: npt.ArrayLike | None, num_nodes: int, comm: MPI.Comm = MPI.COMM_SELF
) -> Indices:
    """Node numbers of shape (edges, 2), all in range. Collective."""
    with collective_errors(comm):
        given = real_array("the edges", edges)
        given = given.reshape(0, 2) if given.size == 0 else given
        if given.ndim != 2 or given.shape[1] != 2:
            raise InputError(
                f"the edges must have shape (edges, 2), not {given.shape}{_here(comm)}"
            )
    valid = (given >= 0) & (given < num_nodes) & (given == np.floor(given))
    Blocks(comm, len(given)).reject(
        ~(valid[:, 0] & valid[:, 1]),
        "edges",
        lambda e, number: (
            f"edge {number} joins nodes {given[e, 0]:.15g} and {given[e, 1]:.15g}, but a node "
            f"index must be a whole number in the range 0 to {num_nodes - 1}"
        ),
    )
    return given.astype(np.int32 if num_nodes < 2**31 else np.int64, order="C")


def _here(comm: MPI.Comm) -> str:
    return f", on rank {comm.rank}" if comm.size > 1 else ""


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


def _labels(labels: Mapping[str, npt.ArrayLike], nodes: Blocks) -> dict[str, Mask]:
    """Masks over this rank's block, from such masks or from the numbers of any rank's nodes."""
    comm, own = nodes.comm, {str(name): members for name, members in labels.items()}
    masks = {}
    numbers: Indices
    for name in dict.fromkeys(comm.allreduce(list(own))):
        with collective_errors(comm):
            given = np.atleast_1d(own.get(name, []))
            if given.dtype == bool and given.shape == (nodes.count,):
                masks[name], numbers = given.copy(), np.zeros(0, dtype=np.int64)
            else:
                masks[name] = np.zeros(nodes.count, dtype=bool)
                is_block = given.dtype == bool and given.shape != (nodes.total,)
                count = nodes.count if is_block else nodes.total
                numbers = item_numbers(given, count, f"label {name!r}{_here(comm) * is_block}")
        masks[name][Route(comm, nodes.ranks_of(numbers)).send(numbers) - nodes.first] = True
    return masks


def _coefficient(
    name: str, values: npt.ArrayLike | None, item: str, rows: Blocks, ends: Indices | None = None
) -> Floats:
    with collective_errors(rows.comm):
        is_left_out = values is None and not rows.count and rows.comm.size > 1
        given = real_array(f"the {name}", [] if is_left_out else values)
        if given.shape not in ((), (rows.count,)):
            raise InputError(
                f"the {name} must be one number or one per {item} ({rows.count}), not of shape "
                f"{given.shape}{_here(rows.comm)}"
            )
    full = np.broadcast_to(given, rows.count).copy()

    def describe(i: int, number: int) -> str:
        return bad_coefficient(name, full[i], number, None if ends is None else ends[i])

    rows.reject(~(np.isfinite(full) & (full >= 0)), f"{item}s", describe)
    return full


def bad_coefficient(name: str, value: float, number: int, ends: Indices | None) -> str:
    """What is wrong with the coefficient of a node, or of an edge between two nodes."""
    item = f"node {number}" if ends is None else f"edge {number} (nodes {ends[0]} and {ends[1]})"
    return f"{item} has {name} {value:g}; it must be finite and not negative"


def _box(box: npt.ArrayLike | None, points: Floats, comm: MPI.Comm) -> Floats:
    """The one that any rank gives, or else that of the points."""
    with collective_errors(comm):
        own = [] if box is None else [_checked_box(box)]
    boxes = comm.allreduce(own)
    if any((other != boxes[0]).any() for other in boxes):
        raise InputError("the ranks give different boxes; it is that of the whole sample")
    return boxes[0] if boxes else global_box(comm, points)


def _checked_box(box: npt.ArrayLike) -> Floats:
    corners = real_array("the box", box)
    if corners.ndim != 2 or len(corners) != 2 or corners.shape[1] > 3:
        raise InputError(f"the box must be a lower and an upper corner, not shape {corners.shape}")
    if not (np.isfinite(corners).all() and (corners[0] <= corners[1]).all()):
        raise InputError(f"the box's corners {corners[0]} and {corners[1]} are not lower and upper")
    return np.pad(corners, ((0, 0), (0, 3 - corners.shape[1])))


def _further_data(
    data: Mapping[str, npt.ArrayLike] | None, item: str, rows: Blocks
) -> dict[str, npt.NDArray[Any]]:
    """The arrays, with the same names, types and widths on every rank."""
    comm = rows.comm
    with collective_errors(comm):
        arrays = {str(name): np.asarray(values) for name, values in (data or {}).items()}
        for name, array in arrays.items():
            if array.shape[:1] != (rows.count,):
                raise InputError(
                    f"{item} data {name!r} has shape {array.shape} for {rows.count} {item}s"
                    f"{_here(comm)}"
                )
    own = {name: array[:0] for name, array in arrays.items() if rows.count or not rows.total}
    kinds = comm.allreduce([own] if own or rows.count else [])
    agreed = {}
    for name in dict.fromkeys(name for kind in kinds for name in kind):
        empties = [kind.get(name) for kind in kinds]
        forms = {
            None if each is None else (each.shape, each.dtype.kind in "SU") for each in empties
        }
        if len(forms) > 1:
            raise InputError(
                f"every rank with {item}s must give the {item} data {name!r}, with rows of one kind"
            )
        empty = np.concatenate(empties)
        agreed[name] = arrays[name].astype(empty.dtype, copy=False) if rows.count else empty
    return agreed
