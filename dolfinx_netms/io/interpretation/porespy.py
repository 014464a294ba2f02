"""What PoreSpy's networks mean: the image behind them, and the shape of their conduits."""

from contextlib import suppress

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.io.interpretation.ducts import conduit_lengths
from dolfinx_netms.io.interpretation.quantities import Quantities
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents


def read_image_size(contents: Contents) -> None:
    """Take the padding off the sample, if the network has boundary pores and a voxel size.

    PoreSpy pads the image, makes a boundary pore of each region in the padding, and counts
    coordinates from the centre of the first voxel. So the first layer of those pores shows how
    thick the padding is.
    """
    nodes = contents.nodes.columns
    voxel = _voxel_sides(contents)
    padding = nodes.get("boundary", np.empty(0))
    if voxel is None or padding.dtype != bool:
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
        thickness = 2 * np.median(first) + voxel[axis]
        side = np.median(last) - np.median(first) - thickness
        # A network that was moved or cropped since no longer shows it.
        if not (0 < thickness < side and np.ptp(first) < 0.01 * voxel[axis]):
            return
        sides[axis] = side
    if (sides != np.ptp(x, axis=0)).any():
        contents.sides = sides
        contents.padding = padding
        contents.notes.append("the sample is PoreSpy's image, without its boundary pores")


def _voxel_sides(contents: Contents) -> Floats | None:
    """The voxel's size along each axis. PoreSpy gives one size, or one for each."""
    for name, value in contents.parameters.items():
        if names.key(str(name)) in ("paramvoxelsize", "paramsvoxelsize", "voxelsize"):
            with suppress(TypeError, ValueError):
                return np.broadcast_to(np.ravel(value).astype(float), 3)
    return None


def recognise_conduits(found: Quantities) -> None:
    """Shape PoreSpy's throats as OpenPNM does, unless the file or the user gives their length.

    The inscribed diameter is that of the narrowest place. A tube of that width from centre to
    centre would conduct several times too little.
    """
    edges, nodes = found.edges.columns, found.nodes.columns
    sizes = [name for name in ("diameter", "equivalent_diameter") if name in nodes]
    is_extracted = edges.keys() & {"total_length", "direct_length", "equivalent_diameter"}
    if not (is_extracted and "inscribed_diameter" in edges and sizes):
        return
    if found.is_chosen("length"):
        found.contents.notes.append(
            "with a length given, each throat is one tube of its own width; without it, PoreSpy's "
            "pores would be cones, which conduct several times more"
        )
        return
    if names.usual("length", edges) or conduit_lengths(found) or found.has("shape_factor"):
        return
    found.pore_size = sizes[0]
    if not names.usual("radius", edges) and not names.usual("diameter", edges):
        found.contents.roles["radius"] = "inscribed_diameter"
    found.contents.roles["length"] = "total_length"
