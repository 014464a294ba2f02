"""Reading a MATLAB or HDF5 file, in the process that ``parsing.child`` starts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

TITLE = "the reader of MATLAB and HDF5 files"

_Named = Iterator[tuple[str, Any]]


def _hdf5(path: str, *, matlab: bool) -> _Named:
    import h5py

    with h5py.File(path, "r") as file:
        items = [("", file)]
        # This follows no links to other files.
        file.visititems(lambda name, item: items.append((name, item)))
        for name, item in items:
            if name.startswith("#"):
                continue
            if not isinstance(item, h5py.Dataset):
                yield from ((key, item.attrs[key]) for key in item.attrs if "unit" in key.lower())
            elif item.shape is not None and not item.external and not item.is_virtual:
                is_text = h5py.check_string_dtype(item.dtype)
                values = np.asarray(item.asstr()[()], dtype=str) if is_text else item[()]
                if item.attrs.get("MATLAB_class") == b"char":
                    values = "".join(map(chr, np.ravel(values)))
                # MATLAB stores by columns.
                yield name, np.transpose(values) if matlab else values


def _fields(name: str, values: Any) -> _Named:
    """A variable, or the fields of a struct under their full names."""
    if getattr(getattr(values, "dtype", None), "names", None) and values.size == 1:
        for field in values.dtype.names:
            yield from _fields(f"{name}/{field}", values.flat[0][field])
    else:
        yield name, values


def _matlab(path: str) -> _Named:
    from scipy.io import loadmat

    for name, values in loadmat(path, appendmat=False).items():
        if not name.startswith("__"):
            yield from _fields(name, values)


def read(kind: str, path: str) -> dict[str, Any]:
    """The arrays of numbers and text, their ``titles``, and the names of what was ``skipped``."""
    arrays: dict[str, Any] = {}
    titles: list[str] = []
    skipped: list[str] = []
    for name, values in _matlab(path) if kind == "matlab" else _hdf5(path, matlab=kind != "hdf5"):
        array = np.asarray(values)
        if array.dtype.kind in "biufUS":
            arrays[f"data{len(titles)}"] = array.astype(str) if array.dtype.kind == "S" else array
            titles.append(name)
        else:
            skipped.append(name)
    return arrays | {"titles": np.array(titles, dtype=str), "skipped": np.array(skipped, dtype=str)}
