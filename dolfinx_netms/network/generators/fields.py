"""A window of SPE10, or a log-normal stand-in for it, on a lattice in the unit box."""

import numpy as np
from scipy import ndimage

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.finite_volume import finite_volume_data
from dolfinx_netms.network.spe10 import derived_porosity, read_reservoir

Range = tuple[float, float]

#: Cells per side of the window: all the model's width in 2D, and the paper's lattice in 3D.
_WINDOW = {2: 60, 3: 25}


def field_data(
    side: int,
    dim: int,
    rng: np.random.Generator,
    spe10: PathLike | None,
    *,
    capacity: Range,
    conductance: Range,
) -> NetworkData:
    """The finite-volume network of the window, resampled and stretched to the given ranges."""
    decades, porosity, notes = _stand_in(dim, rng) if spe10 is None else _window(dim, spe10)
    permeability = 10 ** _stretch(_resample(decades, side), *np.log10(conductance))
    return finite_volume_data(
        permeability * side ** (dim - 2),
        _stretch(_resample(porosity, side), *capacity) * side**dim,
        1 / side,
        notes=(*notes, "log permeability and porosity are stretched to the paper's ranges"),
    )


def _window(dim: int, path: PathLike) -> tuple[Floats, Floats, tuple[str, ...]]:
    size = _WINDOW[dim]
    reservoir = read_reservoir(path, 1 if dim == 2 else range(1, size + 1))
    kx, porosity = (
        f[:size, :size].squeeze() for f in (reservoir.permeability[0], reservoir.porosity)
    )
    if not kx.all():
        raise InputError(f"{path} has cells of zero permeability, which SPE10 does not")
    layers = "layer 1" if dim == 2 else f"layers 1-{size}"
    note = f"the field is kx in the first {size} x {size} cells of SPE10 {layers} (a guess)"
    return np.log10(kx), porosity, (note, *reservoir.notes)


def _stand_in(dim: int, rng: np.random.Generator) -> tuple[Floats, Floats, tuple[str, ...]]:
    noise = ndimage.gaussian_filter(rng.standard_normal((_WINDOW[dim],) * dim), 2.0, mode="wrap")
    decades = 1.2 + 1.1 * noise / noise.std()
    note = "no SPE10 file was named: a log-normal field stands in for it"
    return decades, derived_porosity(10**decades), (note,)


def _resample(field: Floats, side: int) -> Floats:
    return ndimage.zoom(field, side / len(field), order=1, mode="nearest", grid_mode=True)


def _stretch(field: Floats, low: float, high: float) -> Floats:
    return np.interp(field, (field.min(), field.max()), (low, high))
