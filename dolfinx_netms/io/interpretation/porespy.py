"""The image behind a PoreSpy network, which its boundary pores lie outside of."""

from collections.abc import Mapping

import numpy as np

from dolfinx_netms.io.parsing.contents import Column, Contents


def read_image_size(contents: Contents, arrays: Mapping[str, Column]) -> None:
    """Take the padding off the sample, if the network has boundary pores and a voxel size.

    PoreSpy pads the image, makes a boundary pore of each region in the padding, and counts
    coordinates from the centre of the first voxel. So the first layer of those pores shows how
    thick the padding is.
    """
    nodes = contents.nodes.columns
    voxel = arrays.get("param.voxel_size", np.empty(0))
    padding = nodes.get("boundary", np.empty(0))
    if voxel.size != 1 or voxel.dtype.kind not in "iuf" or padding.dtype != bool:
        return
    if "coords" not in nodes or (x := contents.nodes.numbers("coords")).shape != (padding.size, 3):
        return
    sides = np.ptp(x, axis=0)
    for axis, letter in enumerate("xyz"):
        low, high = (nodes.get(letter + end, np.empty(0)) for end in ("min", "max"))
        if any(face.shape != padding.shape or not face.any() for face in (low, high)):
            continue
        first = x[low != 0, axis]
        last = x[high != 0, axis]
        thickness = 2 * np.median(first) + voxel.item()
        side = np.median(last) - np.median(first) - thickness
        # A network that was moved or cropped since no longer shows it.
        if not (0 < thickness < side and np.ptp(first) < 0.01 * voxel.item()):
            return
        sides[axis] = side
    if (sides != np.ptp(x, axis=0)).any():
        contents.sides = sides
        contents.padding = padding
        contents.notes.append("the sample is PoreSpy's image, without its boundary pores")
