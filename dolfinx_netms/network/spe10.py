"""Model 2 of the Tenth SPE Comparative Solution Project (Christie and Blunt, 2001)."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import PathLike
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.finite_volume import cell_field, finite_volume_data

NUM_LAYERS = 85
LAYER_SHAPE = (220, 60)
#: 20 × 10 × 2 ft, in metres.
CELL_SIZE = (6.096, 3.048, 0.6096)
MILLIDARCY = 9.869233e-16

_PERMEABILITY_FILE, _POROSITY_FILE, _ARCHIVES = "spe_perm.dat", "spe_phi.dat", "spe10_*.npz"
# A least-squares line through layers 1, 4-8, 84 and 85, with a correlation of 0.81.
_POROSITY_AT_1_MD, _POROSITY_PER_DECADE = 0.103, 0.0589

#: For each field (kx, ky, kz, phi), the layers that were found, by number.
_Layers = dict[str, dict[int, Floats]]


@dataclass(frozen=True)
class Reservoir:
    """Fields indexed [x, y, z], with z upwards: the first layer has the last index.

    Attributes:
        permeability: kx, ky and kz in mD.
        porosity: As read, or derived in the layers that have none.
        notes: Which layers those are.
    """

    permeability: tuple[Floats, ...]
    porosity: Floats
    notes: tuple[str, ...]


def derived_porosity(millidarcy: Floats) -> Floats:
    """The porosity that goes with a horizontal permeability in this reservoir, on average."""
    decades = np.log10(np.maximum(millidarcy, 1e-30))
    return np.clip(_POROSITY_AT_1_MD + _POROSITY_PER_DECADE * decades, 0.0, 0.5)


def spe10_data(path: PathLike, layers: int | Iterable[int] | None, viscosity: float) -> NetworkData:
    """The finite-volume network of some layers, in SI units."""
    reservoir = read_reservoir(path, layers)
    return finite_volume_data(
        tuple(MILLIDARCY * k for k in reservoir.permeability),
        reservoir.porosity,
        CELL_SIZE,
        viscosity=viscosity,
        notes=reservoir.notes,
    )


def read_reservoir(path: PathLike, layers: int | Iterable[int] | None) -> Reservoir:
    """Read consecutive layers, counted from 1 at the top, from a file and its companions."""
    wanted = _layer_numbers(layers)
    found: _Layers = {"kx": {}, "ky": {}, "kz": {}, "phi": {}}
    for file in _files(Path(path)):
        read = _read_archive if file.suffix.lower() == ".npz" else _read_text
        for name, by_number in read(file, wanted).items():
            found[name].update(by_number)
    if missing := [n for n in wanted if n not in found["kx"] or n not in found["kz"]]:
        raise InputError(f"no SPE10 permeability for layers {_spans(missing)} in or beside {path}")
    notes: tuple[str, ...] = ()
    if derived := [n for n in wanted if n not in found["phi"]]:
        found["phi"].update({n: derived_porosity(found["kx"][n]) for n in derived})
        notes = (
            f"SPE10 porosity was not found for layers {_spans(derived)}; it is derived from "
            f"permeability as {_POROSITY_AT_1_MD} + {_POROSITY_PER_DECADE} log10(kx / mD), "
            "kept between 0 and 0.5",
        )
    found["ky"] = found["kx"] | found["ky"]
    *permeability, porosity = (
        np.stack([field[n].T for n in reversed(wanted)], axis=2) for field in found.values()
    )
    return Reservoir(tuple(permeability), porosity, notes)


def _layer_numbers(layers: int | Iterable[int] | None) -> range:
    if layers is None:
        return range(1, NUM_LAYERS + 1)
    numbers = list(layers) if isinstance(layers, Iterable) else [layers]
    if numbers and all(isinstance(n, Integral) and 1 <= n <= NUM_LAYERS for n in numbers):
        span = range(min(numbers), max(numbers) + 1)
        if sorted(numbers) == list(span):
            return span
    raise InputError(f"SPE10 layers must be consecutive, from 1 to {NUM_LAYERS}, not {layers!r}")


def _spans(numbers: list[int]) -> str:
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def _files(path: Path) -> list[Path]:
    """What to read. A file that the user named comes last, so that its values win."""
    if not path.exists():
        raise InputError(f"cannot read SPE10 from {path}: there is no such file or folder")
    folder = path if path.is_dir() else path.parent
    official = [f for name in (_PERMEABILITY_FILE, _POROSITY_FILE) if (f := folder / name).exists()]
    archives = sorted(folder.glob(_ARCHIVES))
    if not path.is_dir():
        companions = archives if path.suffix.lower() == ".npz" else official
        return [*(file for file in companions if file != path), path]
    if not official + archives:
        raise InputError(f"the folder {path} holds neither {_PERMEABILITY_FILE} nor {_ARCHIVES}")
    return archives + official


def _read_text(file: Path, wanted: range) -> _Layers:
    """An official file: kx, ky and kz in turn, or porosity, with x running fastest."""
    try:
        with file.open(encoding="ascii") as lines:
            values = np.fromiter((word for line in lines for word in line.split()), np.float64)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {file} as an SPE10 list of numbers: {error}") from error
    cells = NUM_LAYERS * LAYER_SHAPE[0] * LAYER_SHAPE[1]
    # A permeability file cut after kx has the length of a porosity file, but not its values.
    is_porosity = values.size == cells and not values.max() > 1
    if not is_porosity and values.size != 3 * cells:
        raise InputError(
            f"{file} holds {values.size:,} numbers, but SPE10 has {3 * cells:,} permeabilities, "
            f"or {cells:,} porosities of at most 1"
        )
    names = ["phi"] if is_porosity else ["kx", "ky", "kz"]
    fields = values.reshape(len(names), NUM_LAYERS, *LAYER_SHAPE)
    return _select(file, dict(zip(names, fields, strict=True)), range(1, NUM_LAYERS + 1), wanted)


def _read_archive(file: Path, wanted: range) -> _Layers:
    """An npz of ``layers`` and any of kx, ky, kz and phi, each indexed [layer, y, x]."""
    try:
        with np.load(file, allow_pickle=False) as archive:
            numbers = [int(number) for number in archive["layers"]]
            names = {"kx", "ky", "kz", "phi"} & set(archive) if set(numbers) & set(wanted) else ()
            fields = {name: archive[name] for name in sorted(names)}
    except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {file} as an npz of SPE10 layers: {error}") from error
    for name, field in fields.items():
        if field.shape != (expected := (len(numbers), *LAYER_SHAPE)):
            raise InputError(f"{name} in {file} has shape {field.shape}, not {expected}")
    return _select(file, fields, numbers, wanted)


def _select(
    file: Path, fields: dict[str, Floats], numbers: Iterable[int], wanted: range
) -> _Layers:
    return {
        name: {
            number: cell_field(f"{name} of layer {number} in {file}", layer)
            for number, layer in zip(numbers, field, strict=True)
            if number in wanted
        }
        for name, field in fields.items()
    }
