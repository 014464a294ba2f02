"""Reading a MATLAB or HDF5 file, in the process that ``parsing.child`` starts."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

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
            is_array = isinstance(item, h5py.Dataset)
            for key in item.attrs:
                if re.search("(?i)unit|voxel|pixel", key):
                    yield f"{name}@{key}" if is_array else f"@{key}", item.attrs[key]
            if "MATLAB_sparse" in item.attrs:
                yield name, _sparse_of_matlab(item)
            elif is_array and "MATLAB_sparse" not in item.parent.attrs:
                yield name, _dataset(item, matlab=matlab)


def _dataset(item: Any, *, matlab: bool) -> Any:
    """A dataset's values, or None if they are elsewhere or are no plain array."""
    import h5py

    if (
        item.shape is None
        or item.external
        or item.is_virtual
        or "MATLAB_object_decode" in item.attrs
    ):
        return None
    # MATLAB stores the dimensions of an empty array in its place.
    if item.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        return "".join(map(chr, np.ravel(item[()])))
    is_text = h5py.check_string_dtype(item.dtype)
    values = np.asarray(item.asstr()[()], dtype=str) if is_text else item[()]
    # MATLAB stores by columns.
    return np.transpose(values) if matlab else values


def _sparse_of_matlab(group: Any) -> Any:
    """A matrix of zeros has only the starts of its columns."""
    starts = group["jc"][()].ravel().astype(np.int64)
    values = group["data"][()].ravel()[: starts[-1]] if "data" in group else np.empty(0)
    rows = group["ir"][()].ravel()[: starts[-1]] if "ir" in group else np.empty(0)
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1)
    matrix = sparse.csc_array((values, rows.astype(np.int64), starts), shape=shape)
    matrix.check_format()
    return matrix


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
    """The arrays of numbers and text, their ``titles``, and the names of what was ``skipped``.

    A sparse matrix has a ``shape`` and ``places`` besides. An attribute's title has an @.
    """
    arrays: dict[str, Any] = {}
    titles: list[str] = []
    skipped: list[str] = []
    for name, values in _matlab(path) if kind == "matlab" else _hdf5(path, matlab=kind != "hdf5"):
        if sparse.issparse(values) and values.dtype.kind in "biuf":
            entries = values.tocoo()
            arrays[f"shape{len(titles)}"] = np.array(entries.shape)
            arrays[f"places{len(titles)}"] = np.array([entries.row, entries.col])
            values = entries.data
        array = np.asarray(values)
        if "@" in name and array.dtype.kind == "O":
            array = array.astype(str)
        if array.dtype.kind in "biufUS":
            is_bytes = array.dtype.kind == "S"
            arrays[f"data{len(titles)}"] = (
                np.char.decode(array, "utf-8", "replace") if is_bytes else array
            )
            titles.append(name)
        else:
            skipped.append(name)
    return arrays | {"titles": np.array(titles, dtype=str), "skipped": np.array(skipped, dtype=str)}
