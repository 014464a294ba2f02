"""Limits on size, checked before anything large is allocated."""

from pathlib import Path

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.base.resources import machine_memory

MAX_ITEMS = 2_000_000_000
MAX_COLUMNS = 2_000
MAX_COORDINATE = 1e100
MAX_BYTES = 100 * 10**9


def require_items(place: str, count: float, plural: str) -> int:
    """A count that a file claims, if it is a whole number within the limit."""
    if count > MAX_ITEMS:
        raise InputError(f"{place}: claims {count:,.0f} {plural}; the limit is {MAX_ITEMS:,}")
    if not count >= 0 or count != int(count):
        raise InputError(f"{place}: {count:g} is not a number of {plural}")
    return int(count)


def require_columns(count: int) -> None:
    """Refuse more columns than any network has."""
    if count > MAX_COLUMNS:
        raise InputError(f"there are {count:,} columns; the limit is {MAX_COLUMNS:,}")


def require_coordinates(x: Floats) -> None:
    """Refuse coordinates whose squares and cubes would overflow."""
    reject_any(
        (np.abs(x) > MAX_COORDINATE).any(axis=1),
        "nodes",
        lambda i: f"node {i} has coordinates {x[i]}; the limit is {MAX_COORDINATE:g}",
    )


def require_bytes(path: Path, size: int) -> None:
    """Refuse data that pass the limit, or could not fit in this machine's memory."""
    limit = min(MAX_BYTES, machine_memory() // 2)
    if size > limit:
        raise InputError(
            f"{path} holds {size / 1e9:,.1f} GB of data; the limit is {MAX_BYTES / 1e9:.0f} GB "
            f"or half of the machine's memory, which makes {limit / 1e9:.1f} GB here"
        )


def require_file(path: Path) -> None:
    """Refuse what is not an ordinary file of a size that can be read."""
    if not path.exists():
        raise InputError(f"cannot read {path}: no such file")
    if not path.is_file():
        raise InputError(f"cannot read {path}: it is a folder, or not an ordinary file")
    if not path.stat().st_size:
        raise InputError(f"cannot read {path}: the file is empty")
    require_bytes(path, path.stat().st_size)
