"""The line, plane or space that a network fills, and the faces of its box."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask

#: A direction is flat if the nodes spread less along it than this share of their widest extent.
FLATNESS = 5e-7

FACES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


@dataclass(frozen=True)
class Frame:
    """The box around the nodes: ``origin + s @ axes`` for s between 0 and ``extent``.

    Attributes:
        origin: Its lowest corner.
        axes: Orthonormal rows, one for each direction that is not flat. They are coordinate axes
            unless the network is a tilted line or plane.
        extent: Its length along each axis.
    """

    origin: Floats
    axes: Floats
    extent: Floats

    def coordinates(self, x: Floats) -> Floats:
        """Points of shape (n, 3) in the frame's own coordinates."""
        return (x - self.origin) @ self.axes.T

    def seen_from(self, x: Floats, gdim: int) -> Floats:
        """The points as a mesh with ``gdim`` coordinates sees them.

        A network that is level in the remaining coordinates may lie at any height in them.
        """
        if gdim == 3 or np.abs(self.axes[:, gdim:]).max() > FLATNESS:
            return x
        return np.pad(x[:, :gdim], ((0, 0), (0, 3 - gdim)))


def fit_frame(x: Floats) -> Frame:
    """The frame of a cloud of points."""
    offsets = x - x[0]
    spread = np.ptp(offsets, axis=0)
    flat = FLATNESS * spread.max() + 8 * np.spacing(np.abs(x).max())
    if spread.max() <= flat:
        return Frame(x[0].copy(), np.eye(3)[:1], np.zeros(1))
    axes = np.eye(3)[spread > flat]
    principal = np.linalg.eigh(offsets.T @ offsets)[1].T
    normals = principal[np.ptp(offsets @ principal.T, axis=0) <= flat]
    if 3 - len(normals) < len(axes):
        axes = _axes_across(normals)
    along = offsets @ axes.T
    return Frame(x[0] + along.min(axis=0) @ axes, axes, np.ptp(along, axis=0))


def _axes_across(normals: Floats) -> Floats:
    """Axes of a tilted line or plane that follow x, y and z as closely as it allows."""
    found = normals
    for direction in np.eye(3):
        rest = direction - found.T @ (found @ direction)
        if np.linalg.norm(rest) > 0.1:
            found = np.vstack([found, rest / np.linalg.norm(rest)])
    return found[len(normals) :]


def face_labels(frame: Frame, x: Floats, edges: Indices) -> dict[str, Mask]:
    """The nodes at each face of the box.

    In a lattice these are the outermost layer. Elsewhere they are the nodes within half a typical
    edge of the face, since hardly any lie exactly on it.
    """
    along = frame.coordinates(x)
    sample = edges[:: max(1, len(edges) // 200_000)]
    steps = np.abs(along[sample[:, 0]] - along[sample[:, 1]])
    labels = {}
    for axis, (low, high) in enumerate(FACES[len(frame.axes)]):
        depth = FLATNESS * frame.extent[axis]
        crossing = steps[(steps.argmax(axis=1) == axis) & (steps[:, axis] > depth)]
        if len(crossing) and np.median(crossing.sum(axis=1) / crossing[:, axis]) > 1 + 1e-3:
            depth = min(0.49 * float(np.median(crossing[:, axis])), 0.25 * frame.extent[axis])
        labels[low] = along[:, axis] <= depth
        labels[high] = along[:, axis] >= frame.extent[axis] - depth
    return labels
