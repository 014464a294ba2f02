"""The sample that a network stands for: its size, its faces, and the edges that wrap around it."""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.base.parallel import global_sum, on_root
from dolfinx_netms.network.frame import FLATNESS
from dolfinx_netms.network.graph import Network

#: The nodes of a lattice's layer may stray this far, as a share of the spacing.
_LAYER_THICKNESS = 0.6
#: A diluted lattice has a node at no less than this share of its sites.
_OCCUPIED = 0.2
_FACE_PAIRS = (("left", "right"), ("front", "back"), ("bottom", "top"))


def _steps(x: Floats, edges: Indices) -> Floats:
    return np.abs(x[edges[:, 0]] - x[edges[:, 1]])


def _typical_step(steps: Floats, axis: int) -> float:
    """The median extent of the edges that run mainly along an axis, or 0 if none does."""
    along = steps[(steps.argmax(axis=1) == axis) & (steps[:, axis] > 0), axis]
    return float(np.median(along)) if len(along) else 0.0


def periods(x: Floats, edges: Indices) -> Floats:
    """The length of the periodic cell along each axis, or infinity where there is none.

    A network is periodic if about as many edges join two opposite faces as cross its middle.
    An edge wraps around if it spans more than half of the period.
    """
    found = np.full(3, np.inf)
    extent = np.ptp(x, axis=0)
    for axis in np.flatnonzero(extent > FLATNESS * extent.max()).tolist():
        position = x[:, axis][edges]
        span = np.abs(position[:, 0] - position[:, 1])
        long = span > 0.6 * extent[axis]
        if np.count_nonzero(long) < 3:
            continue
        step = _typical_step(_steps(x, edges[~long]), axis)
        middle = x[:, axis].min() + 0.501 * extent[axis]
        crossing = np.count_nonzero(
            ~long & ((position[:, 0] < middle) != (position[:, 1] < middle))
        )
        # In a bundle of tubes, an edge from face to face is the only one at its nodes.
        inner = np.bincount(edges[~long].ravel(), minlength=len(x)) > 0
        wrapping = long & (span >= extent[axis] - 2 * step) & inner[edges].all(axis=1)
        if step and np.count_nonzero(wrapping) >= max(3, 0.4 * crossing, 0.8 * long.sum()):
            found[axis] = np.median(span[wrapping]) + step
    return found


def wrapping_edges(network: Network) -> Mask:
    """For each edge that touches this rank and each axis, whether it wraps around. Collective."""
    x = network.gather(network.x, root=0)
    edges = network.gather_edges(network.with_ghosts(network.node_ids)[network.edges], root=0)
    period = network.comm.bcast(on_root(network.comm, lambda: periods(x, edges)))
    return _steps(network.with_ghosts(network.x), network.touching_edges) > period / 2


def sample_size(network: Network) -> Floats:
    """The sides of the sample. Collective.

    They are the source's or the box's, unless the nodes form a lattice and the box only fits them.
    Each node of a lattice stands for a cell, so the outer half cells belong to the sample.
    """
    if network.sides is not None:
        return network.sides
    x = network.gather(network.x, root=0)
    edges = network.gather_edges(network.with_ghosts(network.node_ids)[network.edges], root=0)

    def measure() -> Floats:
        sides = np.ptp(network.box, axis=0)
        around_nodes = np.allclose(sides, np.ptp(x, axis=0), rtol=1e-6, atol=0)
        lattice = _lattice_size(x, edges) if around_nodes and len(edges) else None
        return sides if lattice is None else lattice

    return network.comm.bcast(on_root(network.comm, measure))


def _lattice_size(x: Floats, edges: Indices) -> Floats | None:
    extent = np.ptp(x, axis=0)
    filled = extent > FLATNESS * extent.max()
    steps = _steps(x, edges)
    size = extent.copy()
    spacings = []
    sites = 1
    for axis in np.flatnonzero(filled).tolist():
        layers = _layers(x[:, axis], _typical_step(steps, axis))
        if layers is None:
            return None
        layer, centres = layers
        sites *= len(centres)
        # Boundary pores hang on the lattice from outside, and have no edges within their layer.
        first, second = layer[edges].T
        own = centres[np.unique(first[first == second])] if filled.sum() > 1 else centres
        if len(own) > 1:
            gaps = np.diff(own)
            size[axis] = own[-1] - own[0] + (gaps[0] + gaps[-1]) / 2
            spacings.append(np.median(gaps))
    if len(x) < _OCCUPIED * sites or not spacings:
        return None
    for axis in np.flatnonzero(~filled).tolist():
        # OpenPNM puts a single layer in the middle of its cells, which shows their thickness.
        if np.isclose(spacings, 2 * x[0, axis], rtol=1e-6, atol=0).any():
            size[axis] = 2 * x[0, axis]
    return size


def _layers(position: Floats, step: float) -> tuple[Indices, Floats] | None:
    """Each node's layer along an axis, and where the layers are; None if there are none."""
    ordered = np.sort(position)
    gaps = np.diff(ordered)
    step = step or gaps.max()
    last = np.flatnonzero(gaps > 0.2 * step)
    lows = ordered[np.append(0, last + 1)]
    highs = ordered[np.append(last, -1)]
    if not len(last) or (highs - lows).max() > _LAYER_THICKNESS * step:
        return None
    layer = np.searchsorted(lows, position, side="right") - 1
    return layer, sum_by(layer, position, len(lows)) / np.bincount(layer)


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
