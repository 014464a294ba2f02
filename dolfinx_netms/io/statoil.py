"""The four files of the Statoil (Imperial College) format."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.limits import require_file, require_items
from dolfinx_netms.io.text import Line, filled_lines, number_rows, read_text, to_number
from dolfinx_netms.network import laws
from dolfinx_netms.network.data import NetworkData, network_data

_PARTS = ("node1", "node2", "link1", "link2")
_NAME = re.compile(r"(.*)(?:node|link)[12](\.\w+)?", re.IGNORECASE)
_INLET, _OUTLET = -1, 0


def statoil_files(path: Path) -> list[Path] | None:
    """The four files, if the path is one of them or their prefix."""
    if match := _NAME.fullmatch(path.name):
        prefixes, suffix = [match[1]], match[2] or ""
    elif not path.is_file():
        prefixes, suffix = [f"{path.name}_", path.name], ".dat"
    else:
        return None
    present = {file.name.lower(): file for file in path.parent.glob("*[12]*")}
    for prefix in prefixes:
        files = [path.parent / f"{prefix}{part}{suffix}" for part in _PARTS]
        files = [file if file.exists() else present.get(file.name.lower(), file) for file in files]
        found = sum(file.exists() for file in files)
        if found > (0 if suffix.lower() == ".dat" else 2):
            return files
    return None


@dataclass(frozen=True)
class _Rows:
    """The records of one file, which follow line ``start``."""

    path: Path
    start: int
    values: Floats

    def reject(self, bad: Mask, fault: str) -> None:
        def describe(row: int) -> str:
            return f"{self.path}, line {_body(self.path, self.start)[row][0]}: {fault}"

        reject_any(bad, "lines", describe)


def _body(path: Path, start: int) -> list[Line]:
    lines = filled_lines(read_text(path))
    return [line for line in lines if line[0] > start and not line[1].lstrip().startswith("#")]


def _first_numbers(path: Path) -> Line:
    """The first line that starts with a number; titles may stand above it."""
    for number, line in filled_lines(read_text(path, 2**16)):
        if to_number(line.split()[0]) is not None:
            return number, line
    raise InputError(f"{path}, line 1: expected numbers, found none")


def _header(path: Path, width: int, plural: str) -> tuple[int, int, Floats]:
    number, line = _first_numbers(path)
    place = f"{path}, line {number}"
    values = number_rows(path, [(number, line)], width, ragged=True)[0]
    count = require_items(place, values[0], plural)
    if count > path.stat().st_size:
        raise InputError(f"{place}: claims {count:,} {plural}, but the file is cut short of them")
    return number, count, values[1:]


def _records(
    path: Path, count: int, width: int, *, start: int | None = None, ragged: bool = False
) -> _Rows:
    start = _first_numbers(path)[0] - 1 if start is None else start
    try:
        # NumPy reads a clean file directly. Anything else goes line by line.
        with warnings.catch_warnings(action="ignore"):
            columns = range(width) if ragged else None
            values = np.loadtxt(path, skiprows=start, ndmin=2, usecols=columns, encoding="ascii")
    except ValueError:
        values = np.empty((0, 0))
    if values.shape[1] < width:
        values = number_rows(path, _body(path, start), width, ragged=ragged)
    rows = _Rows(path, start, values)
    if len(values) < count:
        last = max((number for number, _ in _body(path, start)), default=start)
        raise InputError(
            f"{path}, line {last}: the file is cut short, with {len(values):,} of the "
            f"{count:,} records that the header claims"
        )
    rows.reject(np.arange(len(values)) >= count, f"the header claims only {count:,} records")
    rows.reject(values[:, 0] != np.arange(1, count + 1), "records must be numbered 1, 2, 3, ...")
    if not np.isfinite(values).all():
        rows.reject(~np.isfinite(values).all(axis=1), "a number is not finite")
    return rows


def _require_whole_last_line(path: Path) -> None:
    """A pore's line lists its neighbours and throats. They are not read, but they show a cut."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**16))
        last = file.read().replace(b"\0", b"").rstrip().splitlines()[-1:]
    words = b"".join(last).split()
    if len(words) > 4 and words[4].isdigit() and len(words) < 7 + 2 * float(words[4]):
        raise InputError(f"{path}, line {_body(path, 0)[-1][0]}: the last pore's line is cut short")


def _per_length(law: str, radius: Floats, shape: Floats, choices: Choices) -> Floats:
    """The conductance of a unit length of each element."""
    if law == "hagen-poiseuille":
        return laws.hagen_poiseuille(radius, 1.0, choices.viscosity)
    area = laws.duct_area(radius, shape)
    if law == "diffusion":
        return laws.diffusion(area, 1.0, choices.diffusivity)
    return laws.shape_factor(area, shape, 1.0, choices.viscosity)


def read_statoil(files: list[Path], choices: Choices) -> NetworkData:
    """The file's pores in order, then one node on the box's face for each reservoir throat."""
    if choices.columns or choices.only:
        raise InputError(f"{files[0]}: the Statoil format has fixed columns; none can be chosen")
    choices.require_unused()
    for file in files:
        require_file(file)
    start, num_pores, size = _header(files[0], 4, "pores")
    if not num_pores or not ((size > 0) & np.isfinite(size)).all():
        raise InputError(f"{files[0]}, line {start}: expected a count and three sides, above zero")
    link_start, num_throats, _ = _header(files[2], 1, "throats")
    node1 = _records(files[0], num_pores, 7, start=start, ragged=True)
    _require_whole_last_line(files[0])
    node2 = _records(files[1], num_pores, 4)
    link1 = _records(files[2], num_throats, 6, start=link_start)
    link2 = _records(files[3], num_throats, 7)

    ends = link1.values[:, 1:3]
    unknown = (ends < _INLET) | (ends > num_pores) | (ends != np.floor(ends))
    link1.reject(unknown[:, 0] | unknown[:, 1], f"a pore is outside the range -1 to {num_pores}")
    differ = ends != link2.values[:, 1:3]
    link2.reject(differ[:, 0] | differ[:, 1], f"the pores are not those of {files[2].name}")
    for rows, span, names in (
        (node2, slice(1, 4), "volume, radius or shape factor"),
        (link1, slice(3, 5), "radius or shape factor"),
        (link2, slice(3, 7), "length or volume"),
    ):
        if rows.values[:, span].min(initial=0.0) < 0:
            rows.reject((rows.values[:, span] < 0).any(axis=1), f"a {names} is negative")
    return _assemble(node1, node2, link1, link2, size, choices)


def _assemble(
    node1: _Rows, node2: _Rows, link1: _Rows, link2: _Rows, size: Floats, choices: Choices
) -> NetworkData:
    law, unit, num_pores = choices.law or "shape-factor", choices.metres, len(node1.values)
    ends = link1.values[:, 1:3].astype(np.int64)
    reservoir = ends <= _OUTLET
    throats, sides = np.nonzero(reservoir)
    is_inlet = ends[throats, sides] == _INLET
    edges = ends - 1
    edges[throats, sides] = num_pores + np.arange(len(throats))

    pores = node1.values[:, 1:4]
    neighbour = ends[throats, 1 - sides]
    added = np.where(neighbour[:, None] > 0, pores[np.maximum(neighbour, 1) - 1], size / 2)
    added[:, 0] = np.where(is_inlet, 0.0, size[0])

    def padded(values: Floats) -> Floats:
        return np.pad(values, (0, len(added)))

    pore_radius, pore_shape = unit * node2.values[:, 2], node2.values[:, 3]
    radius, shape = unit * link1.values[:, 3], link1.values[:, 4].copy()
    length = unit * link2.values[:, 5]
    if law != "hagen-poiseuille":
        node2.reject((pore_shape == 0) & (pore_radius > 0), "the shape factor is zero")
        link1.reject((shape == 0) & (radius > 0), "the shape factor is zero")
    with np.errstate(all="ignore"):
        # An element without a radius blocks the way; a reservoir has no resistance.
        in_pore = padded(1 / np.nan_to_num(_per_length(law, pore_radius, pore_shape, choices)))
        in_throat = 1 / np.nan_to_num(_per_length(law, radius, shape, choices))
        resistance = np.where(length > 0, length * in_throat, 0.0)
        for side in (0, 1):
            half = unit * link2.values[:, 3 + side]
            resistance += np.where(half > 0, half * in_pore[edges[:, side]], 0.0)
        link2.reject(resistance == 0, "the edge has length zero, and the law divides by length")
        conductance = 1 / resistance

    return network_data(
        unit * np.concatenate([pores, added]),
        edges,
        conductance,
        padded(unit**3 * node2.values[:, 1]),
        labels={
            "inlet": num_pores + np.flatnonzero(is_inlet),
            "outlet": num_pores + np.flatnonzero(~is_inlet),
        },
        box=[np.zeros(3), unit * size],
        node_data={"radius": padded(pore_radius), "shape_factor": padded(pore_shape)},
        edge_data={
            "radius": radius,
            "length": length,
            "shape_factor": shape,
            "volume": unit**3 * link2.values[:, 6],
        },
        notes=(
            f"Statoil network of {num_pores:,} pores; {len(added):,} nodes were added on the "
            "box's faces, where throats reach the inlet or the outlet",
            f"conductance: {choices.describe_law(law)}; pore, throat and pore in series",
            "capacity: the pore volume, without throats and clay",
            f"length unit: {unit:g} m",
        ),
        viscosity=choices.viscosity_in(law),
    )
