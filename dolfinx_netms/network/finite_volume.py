"""The two-point finite-volume scheme on a regular grid, as a network."""

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, reject_any, require_positive
from dolfinx_netms.network.data import NetworkData, network_data, real_array

#: One array over the grid, or a tuple of them with one for each axis.
Permeability = npt.ArrayLike | tuple[npt.ArrayLike, ...]


def harmonic_mean(first: Floats, second: Floats) -> Floats:
    """2ab / (a + b), which is zero where either is."""
    total = first + second
    return 2 * first * np.divide(second, total, out=np.zeros_like(total), where=total > 0)


def finite_volume_data(
    permeability: Permeability,
    porosity: npt.ArrayLike,
    spacing: npt.ArrayLike,
    *,
    viscosity: float = 1.0,
    notes: tuple[str, ...] = (),
) -> NetworkData:
    """A node at each cell's centre and an edge through each inner face.

    The arguments are those of :func:`dolfinx_netms.gallery.finite_volume`.
    """
    viscosity = require_positive("the viscosity", viscosity)
    along_axes, porosity = _grid_fields(permeability, porosity)
    shape = porosity.shape
    sizes = _cell_sizes(spacing, shape)
    volume = _product(sizes)
    index = np.arange(porosity.size).reshape(shape)
    edges, conductance = [], []
    for axis, values in enumerate(along_axes):
        lower, upper = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
        area = _product([np.ones(len(h)) if a == axis else h for a, h in enumerate(sizes)])
        # From a cell's centre to its face is half its width; two such halves are in series.
        half = (values * area * 2 * area / volume / viscosity).ravel()
        edges.append(np.column_stack([lower, upper]))
        conductance.append(harmonic_mean(half[lower], half[upper]) / 2)
    centres = np.meshgrid(*(np.cumsum(h) - h / 2 for h in sizes), indexing="ij")
    return network_data(
        np.column_stack([centre.ravel() for centre in centres]),
        np.concatenate(edges),
        np.concatenate(conductance),
        (porosity * volume).ravel(),
        box=[np.zeros(len(shape)), np.array([h.sum() for h in sizes])],
        notes=notes,
        viscosity=viscosity,
    )


def _product(factors: list[Floats]) -> Floats:
    return np.prod(np.meshgrid(*factors, indexing="ij", copy=False), axis=0)


def _grid_fields(
    permeability: Permeability, porosity: npt.ArrayLike
) -> tuple[list[Floats], Floats]:
    """The permeability along each axis, and the porosity, all with the grid's shape."""
    if isinstance(permeability, tuple):
        given = {f"permeability along axis {axis}": k for axis, k in enumerate(permeability)}
    else:
        given = {"permeability": permeability}
    fields = {name: cell_field(name, f) for name, f in (given | {"porosity": porosity}).items()}
    shapes = {field.shape for field in fields.values()} - {()}
    shape = max(shapes, default=())
    if len(shapes) != 1 or len(shape) > 3 or 0 in shape:
        found = ", ".join(f"{name} has {field.shape}" for name, field in fields.items())
        raise InputError(
            f"permeability and porosity must share one shape of 1 to 3 axes, but {found}; give an "
            "anisotropic permeability as a tuple (kx, ky, kz)"
        )
    *along_axes, pores = (np.broadcast_to(field, shape) for field in fields.values())
    if not isinstance(permeability, tuple):
        return along_axes * len(shape), pores
    if len(along_axes) != len(shape):
        raise InputError(f"{len(along_axes)} permeabilities were given for {len(shape)} axes")
    return along_axes, pores


def cell_field(name: str, values: object) -> Floats:
    """The values as an array, if all are finite and none is negative."""
    field = real_array(f"the {name}", values)

    def describe(i: int) -> str:
        cell = tuple(map(int, np.unravel_index(i, field.shape)))
        place = f" in cell {cell}" if cell else ""
        return f"the {name} is {field.flat[i]:g}{place}; it must be finite and not negative"

    reject_any(~(np.isfinite(field) & (field >= 0)).ravel(), "cells", describe)
    return field


def _cell_sizes(spacing: npt.ArrayLike, shape: tuple[int, ...]) -> list[Floats]:
    """The width of every layer of cells, for each axis."""
    listed = isinstance(spacing, list | tuple) or np.ndim(spacing) > 0
    entries = list(spacing) if listed else [spacing] * len(shape)  # type: ignore[arg-type]
    if len(entries) != len(shape):
        raise InputError(f"the spacing has {len(entries)} entries for a grid of shape {shape}")
    sizes = []
    for axis, (entry, count) in enumerate(zip(entries, shape, strict=True)):
        widths = real_array("the spacing", entry)
        if widths.shape not in ((), (count,)) or not (np.isfinite(widths) & (widths > 0)).all():
            raise InputError(
                f"the spacing along axis {axis} must be one positive number or {count} of them, "
                f"not {np.array2string(widths, threshold=8)}"
            )
        sizes.append(np.broadcast_to(widths, count))
    return sizes
