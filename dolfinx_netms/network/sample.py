"""The sample that a network stands for: its size, its faces, and the edges that wrap around it."""

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.base.parallel import global_box, global_median, global_sum
from dolfinx_netms.network.frame import FLATNESS
from dolfinx_netms.network.graph import Network

#: The nodes of a lattice's layer may stray this far, as a share of the spacing.
_LAYER_THICKNESS = 0.6
#: A diluted lattice has a node at no less than this share of its sites.
_OCCUPIED = 0.2
_FACE_PAIRS = (("left", "right"), ("front", "back"), ("bottom", "top"))


def _steps(x: Floats, edges: Indices) -> Floats:
    return np.abs(x[edges[:, 0]] - x[edges[:, 1]])


def _typical_step(comm: MPI.Comm, steps: Floats, axis: int) -> float:
    """The median extent of the edges that run mainly along an axis, or 0 if none does."""
    return global_median(comm, steps[(steps.argmax(axis=1) == axis) & (steps[:, axis] > 0), axis])


def long_edges(x: Floats, edges: Indices, extent: Floats, axis: int) -> Mask:
    """The edges that are long enough to wrap around along an axis."""
    return np.abs(x[edges[:, 0], axis] - x[edges[:, 1], axis]) > 0.6 * extent[axis]


def periods(x: Floats, edges: Indices, network: Network | None = None) -> Floats:
    """The length of the periodic cell along each axis, or infinity where there is none.

    A network is periodic if about as many edges join two opposite faces as cross its middle.
    An edge wraps around if it spans more than half of the period.

    With a network it is collective, and takes a rank's nodes with their ghosts, and its own edges.
    """
    comm = MPI.COMM_SELF if network is None else network.comm
    touching = edges if network is None else network.touching_edges
    found = np.full(3, np.inf)
    lower, upper = global_box(comm, x)
    extent = upper - lower
    for axis in np.flatnonzero(extent > FLATNESS * extent.max()).tolist():
        is_long = long_edges(x, touching, extent, axis)
        long = is_long[: len(edges)]
        if global_sum(comm, long.sum()) < 3:
            continue
        position = x[:, axis][edges]
        span = np.abs(position[:, 0] - position[:, 1])
        step = _typical_step(comm, _steps(x, edges[~long]), axis)
        middle = lower[axis] + 0.501 * extent[axis]
        crossing = ~long & ((position[:, 0] < middle) != (position[:, 1] < middle))
        # In a bundle of tubes, an edge from face to face is the only one at its nodes.
        inner = np.bincount(touching[~is_long].ravel(), minlength=len(x)) > 0
        inner = inner if network is None else network.with_ghosts(inner[: len(network.x)])
        wrapping = long & (span >= extent[axis] - 2 * step) & inner[edges].all(axis=1)
        wraps, crosses, longs = global_sum(comm, [wrapping.sum(), crossing.sum(), long.sum()])
        if step and wraps >= max(3, 0.4 * crosses, 0.8 * longs):
            found[axis] = global_median(comm, span[wrapping]) + step
    return found


def wrapping_edges(network: Network) -> Mask:
    """For each edge that touches this rank and each axis, whether it wraps around. Collective."""
    x = network.with_ghosts(network.x)
    return _steps(x, network.touching_edges) > periods(x, network.edges, network) / 2


def sample_size(network: Network) -> Floats:
    """The sides of the sample. Collective.

    They are the source's or the box's, unless the nodes form a lattice and the box only fits them.
    Each node of a lattice stands for a cell, so the outer half cells belong to the sample.
    """
    if network.sides is not None:
        return network.sides
    sides, around = np.ptp(network.box, axis=0), global_box(network.comm, network.x)
    fits = np.allclose(sides, np.ptp(around, axis=0), rtol=1e-6, atol=0)
    lattice = _lattice_size(network, around) if fits and network.num_edges else None
    return sides if lattice is None else lattice


def _lattice_size(network: Network, box: Floats) -> Floats | None:
    comm, x, own_nodes = network.comm, network.with_ghosts(network.x), len(network.x)
    size = np.ptp(box, axis=0)
    filled = size > FLATNESS * size.max()
    steps = _steps(x, network.edges)
    spacings = []
    sites = 1
    for axis in np.flatnonzero(filled).tolist():
        lows = _layers(comm, network.x[:, axis], _typical_step(comm, steps, axis))
        if lows is None:
            return None
        layer = np.searchsorted(lows, x[:, axis], side="right") - 1
        first, second = layer[network.edges].T
        sums, counts, within = global_sum(
            comm,
            [
                sum_by(layer[:own_nodes], network.x[:, axis], len(lows)),
                np.bincount(layer[:own_nodes], minlength=len(lows)),
                np.bincount(first[first == second], minlength=len(lows)),
            ],
        )
        sites *= len(lows)
        # Boundary pores hang on the lattice from outside, and have no edges within their layer.
        own = (sums / counts)[(within > 0) | (filled.sum() == 1)]
        if len(own) > 1:
            gaps = np.diff(own)
            size[axis] = own[-1] - own[0] + (gaps[0] + gaps[-1]) / 2
            spacings.append(np.median(gaps))
    if network.num_nodes < _OCCUPIED * sites or not spacings:
        return None
    for axis in np.flatnonzero(~filled).tolist():
        # OpenPNM puts a single layer in the middle of its cells, which shows their thickness.
        if np.isclose(spacings, 2 * box[0, axis], rtol=1e-6, atol=0).any():
            size[axis] = 2 * box[0, axis]
    return size


def _layers(comm: MPI.Comm, position: Floats, step: float) -> Floats | None:
    """Where each layer of nodes begins along an axis; None if there are none. Collective."""
    own = _joined(np.column_stack([position, position]), 0.2 * step)
    spans = np.concatenate(comm.allgather(own))
    step = step or np.diff(np.sort(spans[:, 0])).max()
    lows, highs = _joined(spans, 0.2 * step).T
    return None if len(lows) == 1 or (highs - lows).max() > _LAYER_THICKNESS * step else lows


def _joined(spans: Floats, gap: float) -> Floats:
    """Intervals, merged where they are no more than a gap apart."""
    lows, highs = np.sort(spans, axis=0).T
    is_first = lows - np.append(-np.inf, highs)[:-1] > gap
    return np.column_stack([lows[is_first], highs[np.roll(is_first, -1)]])


def centre_of(network: Network, nodes: Mask) -> Floats:
    """The mean position of a set of nodes. Collective."""
    comm = network.comm
    return global_sum(comm, network.x[nodes].sum(axis=0)) / global_sum(comm, nodes.sum())


def face_pairs(network: Network) -> list[tuple[str, str, int]]:
    """Labels of opposite faces and the axis between them, the source's own first. Collective."""
    comm = network.comm
    spelled = {
        name.casefold().replace("_", ""): name
        for name, nodes in reversed(network.labels.items())
        if global_sum(comm, nodes.sum())
    }
    wanted = [("inlet", "outlet"), ("inlets", "outlets"), ("inflow", "outflow")]
    for letter, usual in zip("xyz", _FACE_PAIRS, strict=True):
        own = (f"{letter}min", f"{letter}max")
        labels = [network.labels[spelled[name]] for name in (*own, *usual) if name in spelled]
        if len(labels) < 4 or global_sum(comm, np.not_equal(labels[:2], labels[2:]).sum()):
            wanted.append(own)
    pairs = []
    for low, high in (*wanted, *_FACE_PAIRS):
        if low in spelled and high in spelled:
            start = centre_of(network, network.labels[spelled[low]])
            end = centre_of(network, network.labels[spelled[high]])
            pairs.append((spelled[low], spelled[high], int(np.argmax(np.abs(end - start)))))
    return pairs
