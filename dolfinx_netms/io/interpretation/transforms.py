"""Putting the points where a transformation matrix, or voxels that are no cubes, say they are."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import HOW_TO_GIVE_UNIT, Choices
from dolfinx_netms.io.interpretation.metres import length_powers, sized_columns
from dolfinx_netms.io.interpretation.stated_units import stated_unit
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.network.data import checked_coordinates

#: A rotation is written with about six digits.
_RIGID = 1e-4


def apply_stated_scales(contents: Contents, axes: list[str], choices: Choices) -> None:
    """Leave the contents with one unit of length, and no transform."""
    if contents.transform is not None:
        _transform(contents, axes, choices, contents.transform)
    if (sizes := stated_unit(contents, axes, choices)) is None:
        return
    contents.unit = smallest = min(sizes)
    is_given = choices.length_unit is not None
    if len(sizes) == 1 or (is_given and not np.isclose(choices.metres, smallest, 1e-9, 0)):
        return
    stretch = np.array([*sizes, smallest][:3]) / smallest
    _move_points(contents, axes, np.column_stack([np.diag(stretch), np.zeros(3)]))
    said = f"the voxels are {' x '.join(f'{size:g}' for size in sizes)} m"
    has_sizes = len(sized_columns(contents, axes, choices)) > len(axes)
    has_sizes |= bool(contents.centrelines and length_powers(contents.centrelines.values, choices))
    if is_given or not has_sizes:
        contents.notes.append(said)
    else:
        contents.warn(
            f"{said}, and radii and other sizes are taken in the smallest of these; confirm that "
            f"by giving {smallest:g} with {HOW_TO_GIVE_UNIT}"
        )


def _transform(contents: Contents, axes: list[str], choices: Choices, matrix: Floats) -> None:
    stretches = np.linalg.svd(matrix[:, :3], compute_uv=False)
    smallest = stretches[-1]
    if not smallest > 1e-12 * stretches[0]:
        raise InputError("the transformation matrix is singular: it flattens the network")
    if (matrix == np.eye(3, 4)).all():
        return
    _move_points(contents, axes, matrix)
    contents.notes.append("the points are moved by the source's transformation matrix")
    if np.allclose(stretches, 1, rtol=_RIGID, atol=0):
        return
    for each in sized_columns(contents, axes, choices):
        if each.name not in axes and each.unit is None:
            with suppress(InputError):
                each.scale(smallest)
    if contents.centrelines is not None:
        values = contents.centrelines.values
        for name, power in length_powers(values, choices).items():
            values[name] = values[name] * smallest**power
    said = f"radii and other sizes are scaled by {smallest:g}"
    if stretches[0] > (1 + _RIGID) * smallest:
        contents.warn(f"the transformation stretches some directions more than others; {said}")
    else:
        contents.notes.append(f"{said}, like the points")


def _move_points(contents: Contents, axes: list[str], matrix: Floats) -> None:
    def moved(points: Floats) -> Floats:
        return checked_coordinates(points) @ matrix[:, :3].T + matrix[:, 3]

    nodes = contents.nodes
    parts = [nodes.numbers(name) for name in axes]
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"the coordinates have shapes {[part.shape for part in parts]}")
    x = moved(np.column_stack(parts))
    nodes.columns |= {axes[0]: x} if len(axes) == 1 else dict(zip(axes, x.T, strict=False))
    if (lines := contents.centrelines) is not None and lines.x is not None:
        contents.centrelines = replace(lines, x=moved(lines.x))
