"""The walls of edges: their conductance, and integrals over them."""

from typing import Any

import numpy as np
from dolfinx.fem import FunctionSpace
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import warn
from dolfinx_netms.base.parallel import global_any, global_range, global_sum, reject_anywhere
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.coupling.algebra import send_to_nodes, sum_rows
from dolfinx_netms.fem.evaluate import evaluate_basis
from dolfinx_netms.network.fields import EdgeField, edge_array
from dolfinx_netms.network.graph import Network

#: Quadrature points per cell width and polynomial degree, and the fewest around a tube.
_PER_CELL, _LEAST_AROUND = 2, 4
_BYTES_PER_POINT = 400
#: The share of all exchange that may be due to lumping long edges' walls, without a warning.
_EXCESS = 0.002


class _OfWalls(np.ndarray):
    """β that knows its edges' walls. Only a problem knows the flow, and so if they are too long."""

    of_edges: Floats | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def wall_conductance(
    network: Network,
    permeability: EdgeField,
    *,
    radius: EdgeField = "radius",
    length: EdgeField | None = None,
) -> Floats:
    """β at this rank's nodes, for edges that are leaky tubes. Collective.

    An edge has the wall conductance 2π r l L_p, and gives half of it to each end. Loops and
    closed edges give nothing. That is accurate for edges shorter than the leakage length, which
    is l √(w / 2π r l L_p) at rest and longer in a flow. Longer ones are warned of.

    Args:
        network: The network.
        permeability: L_p: the flow through the wall per area and pressure difference. Like the
            next two, it is a number, an array over the edges, or a name in ``network.edge_data``.
        radius: The radius r.
        length: The length l. By default ``edge_data["length"]``, or if there is none, the distance
            between the ends.
    """
    if length is None:
        if "length" not in network.edge_data:
            network.require_coordinates("a wall's conductance")
        x = network.with_ghosts(network.x)[network.edges]
        length = network.edge_data.get("length", np.linalg.norm(x[:, 1] - x[:, 0], axis=1))
    walls = 2 * np.pi * edge_values(network, radius, "the radius")
    walls *= edge_values(network, length, "the length")
    walls *= edge_values(network, permeability, "the wall permeability")
    beta = share_out(network, walls)
    if network.physics == "hydraulic":
        _warn_of_long_edges(network, walls, network.conductance, np.zeros(len(walls)), "edge")
        return beta
    marked = beta.view(_OfWalls)
    marked.of_edges = walls
    return marked


def share_out(network: Network, amounts: Floats) -> Floats:
    """At this rank's nodes, the sum of half of each of their edges' amounts. Collective."""
    rows = sparse.csr_array(np.repeat(amounts / 2, 2)[:, None])
    return send_to_nodes(network, _global(network, network.edges.ravel()), rows).toarray()[:, 0]


def check_walls(
    network: Network, given: object, beta: Floats, flow: Floats | None, *, has_radius: bool
) -> None:
    """Warn of walls that the nodes cannot stand for. Collective.

    Args:
        network: The network.
        given: What the user gave as β.
        beta: Its values.
        flow: The rate along each of this rank's edges.
        has_radius: Whether the exchange has one, and so is known to be through walls.
    """
    comm = network.comm
    speed = np.zeros(len(network.edges)) if flow is None else np.abs(flow)
    walls = getattr(given, "of_edges", None)
    if global_any(comm, walls is None or len(walls) != len(speed)):
        if has_radius:
            _warn_of_long_edges(
                network, beta, network.degree / 2, share_out(network, speed), "node"
            )
        return
    assert walls is not None
    now, at_first = global_sum(comm, [beta.sum(), walls.sum()])
    _warn_of_long_edges(network, walls * now / (at_first or 1), network.conductance, speed, "edge")
    if global_any(comm, bare := network.closed & (speed > 0) & (walls == 0)):
        warn(
            f"edge {global_range(comm, network.edge_ids[bare])[0]:.0f} carries flow, but has no "
            "wall, as its conductance of zero closes it; if it only does not diffuse, make the "
            "network by with_conductance(..., closed=[])"
        )


def _warn_of_long_edges(
    network: Network, walls: Floats, along: Floats, speed: Floats, item: str
) -> None:
    """Along a tube, u − p decays over the leakage length. Two nodes cannot follow that. Collective.

    Args:
        network: The network.
        walls: The wall conductance of each of this rank's edges, or nodes.
        along: The conductance along the edge, or along a typical one at the node.
        speed: The size of the flow, likewise.
        item: ``edge`` or ``node``.
    """
    comm = network.comm
    # The root of along λ² + speed λ = walls.
    supply = speed / 2 + np.hypot(speed / 2, np.sqrt(along) * np.sqrt(walls))
    lengths = walls / np.where(supply > 0, supply, np.inf)
    long = lengths > 1
    decay = lengths[long]
    if_diffusing = 1 - np.tanh(decay / 2) / (decay / 2)
    if_carried = 1 + decay / (1 + decay) / np.expm1(-decay)
    carried = (speed / np.where(long, supply, 1.0))[long]
    excess = walls[long] @ (carried * if_carried + (1 - carried) * if_diffusing)
    excess, whole = global_sum(comm, np.array([excess, walls.sum()]))
    if excess > _EXCESS * whole:
        ids = network.edge_ids if item == "edge" else network.node_ids
        found = (lengths.max(), ids[lengths.argmax()]) if len(ids) else (0.0, 0)
        longest, where = max(comm.allgather(found))
        warn(
            f"some edges are longer than their leakage length, by {longest:.3g} times at {item} "
            f"{where}, so what their walls pass can be {excess / (whole - excess):.1%} off in all; "
            "split them with network.subdivided, to a third of that length"
        )


def wall_integrals(
    V: FunctionSpace, network: Network, radii: Floats, cell_size: Floats
) -> sparse.csr_array:
    """The integral of each basis function over each node's wall in the mesh. Collective.

    Args:
        V: The space.
        network: The network.
        radii: The radius of each of this rank's edges.
        cell_size: The size of the cell at each of this rank's nodes; infinite to skip the node.
    """
    mesh, degree = V.mesh, max(1, V.element.basix_element.degree)
    radii = np.tile(radii, 2)
    near, far = np.concatenate([network.edges, network.edges[:, ::-1]]).T
    sizes = network.with_ghosts(cell_size)
    halves = np.flatnonzero(np.isfinite(sizes[near]) & (radii > 0))
    near, far, radii = near[halves], far[halves], radii[halves]
    x = network.frame.seen_from(network.with_ghosts(network.x), mesh.geometry.dim)
    axes = (x[far] - x[near]) / 2
    lengths = np.linalg.norm(axes, axis=1)

    spacing = np.minimum(sizes[near], sizes[far]) / (_PER_CELL * degree)
    along = np.ceil(lengths / spacing - 1e-6).clip(min=0)
    around = np.full(len(along), float(mesh.topology.dim))
    if mesh.topology.dim == 3:
        around = _LEAST_AROUND * np.ceil(2 * np.pi * radii / spacing / _LEAST_AROUND)
    require_memory(
        network.comm,
        _BYTES_PER_POINT * degree**2 * (along @ around),
        "averaging over the walls",
        "check that the radii are in the units of the mesh",
    )
    counts = (along * around).astype(np.int64)
    half = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(half)) - (np.cumsum(counts) - counts)[half]
    ring, place = np.divmod(number, around[half])
    points = x[near[half]] + ((ring + 0.5) / along[half])[:, None] * axes[half]
    if mesh.topology.dim > 1:
        first, second = _normals(axes, mesh.topology.dim)
        # Half a spacing keeps a ring's points off a face in which its axis lies.
        place = place + 0.5 * (mesh.topology.dim == 3)
        angle = (2 * np.pi * place / around[half])[:, None]
        points += radii[half, None] * (np.cos(angle) * first[half] + np.sin(angle) * second[half])
        points[:, mesh.geometry.dim :] = 0.0

    areas = (radii * lengths)[half] / counts[half]
    rows = sum_rows(near[half], areas, evaluate_basis(V, points).rows, len(x))
    return send_to_nodes(network, _global(network, np.arange(len(x))), rows)


def _normals(axes: Floats, dim: int) -> tuple[Floats, Floats]:
    """Two unit normals of each axis. In 2D the first lies in the plane."""
    tangents = _unit(axes)
    least = np.abs(tangents).round(6).argmin(axis=1) if dim == 3 else np.full(len(axes), 2)
    first = _unit(np.cross(tangents, np.eye(3)[least]))
    return first, np.cross(tangents, first)


def _unit(vectors: Floats) -> Floats:
    norms = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(norms > 0, norms, 1.0)


def _global(network: Network, positions: Indices) -> Indices:
    return network.index_map.local_to_global(positions.astype(np.int32))


def edge_values(
    network: Network, field: EdgeField, name: str, flow: Floats | None = None
) -> Floats:
    """Values on this rank's edges, finite and not negative; zero where there is no open tube."""
    ids = network.edge_ids
    is_open = ~network.closed if flow is None else ~network.closed | (flow != 0)
    is_tube = is_open & (network.edges[:, 0] != network.edges[:, 1])
    values = np.where(is_tube, edge_array(network, field, name), 0.0)
    reject_anywhere(
        network.comm,
        ~(np.isfinite(values) & (values >= 0)),
        ids,
        "edges",
        lambda i: f"{name} is {values[i]:g} at edge {ids[i]}, but must be finite and not negative",
    )
    return values
