"""The line, plane or space that a network fills, and the faces of its box."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_box, global_median, global_sum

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


def fit_frame(x: Floats, comm: MPI.Comm = MPI.COMM_SELF) -> Frame:
    """The frame of a cloud of points, of which each rank has a block. Collective."""
    start = np.concatenate(comm.allgather(x[:1]))[0]
    offsets = x - start
    box = global_box(comm, x)
    spread = np.ptp(box - start, axis=0)
    flat = FLATNESS * spread.max() + 8 * np.spacing(np.abs(box).max())
    if spread.max() <= flat:
        return Frame(start, np.eye(3)[:1], np.zeros(1))
    axes = np.eye(3)[spread > flat]
    principal = comm.bcast(np.linalg.eigh(global_sum(comm, offsets.T @ offsets))[1].T)
    normals = principal[np.ptp(global_box(comm, offsets @ principal.T), axis=0) <= flat]
    if 3 - len(normals) < len(axes):
        axes = _axes_across(normals)
    lower, upper = global_box(comm, offsets @ axes.T)
    return Frame(start + lower @ axes, axes, upper - lower)


def _axes_across(normals: Floats) -> Floats:
    """Axes of a tilted line or plane that follow x, y and z as closely as it allows."""
    found = normals
    for direction in np.eye(3):
        rest = direction - found.T @ (found @ direction)
        if np.linalg.norm(rest) > 0.1:
            found = np.vstack([found, rest / np.linalg.norm(rest)])
    return found[len(normals) :]


def face_labels(comm: MPI.Comm, frame: Frame, x: Floats, sample: Indices) -> dict[str, Mask]:
    """The nodes at each face of the box, given a sample of this rank's edges. Collective.

    In a lattice these are the outermost layer. Elsewhere they are the nodes within half a typical
    edge of the face, since hardly any lie exactly on it.
    """
    along = frame.coordinates(x)
    steps = np.abs(along[sample[:, 0]] - along[sample[:, 1]])
    labels = {}
    for axis, (low, high) in enumerate(FACES[len(frame.axes)]):
        depth = FLATNESS * frame.extent[axis]
        crossing = steps[(steps.argmax(axis=1) == axis) & (steps[:, axis] > depth)]
        if global_median(comm, crossing.sum(axis=1) / crossing[:, axis]) > 1 + 1e-3:
            depth = min(0.49 * global_median(comm, crossing[:, axis]), 0.25 * frame.extent[axis])
        labels[low] = along[:, axis] <= depth
        labels[high] = along[:, axis] >= frame.extent[axis] - depth
    return labels
