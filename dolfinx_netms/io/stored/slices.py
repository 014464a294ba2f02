"""Arrays whose rows are spread over the ranks, as members of a zip of NumPy arrays.

They pass through rank 0 a slice at a time. So no rank holds one whole, no other rank needs to see
the file, and ``numpy.load`` reads them like any others.
"""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import IO, Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.parallel import collective_errors, global_max, unlimited
from dolfinx_netms.io.stored.archive import Members, read_array_header

_SLICE_BYTES = 2**21


def write_rows(
    comm: MPI.Comm,
    archive: zipfile.ZipFile | None,
    name: str,
    values: npt.NDArray[Any],
    ids: Indices,
    count: int,
    *,
    transposed: bool = False,
) -> None:
    """Add a member with all ranks' rows, in the order of their numbers. Collective.

    Args:
        comm: The communicator.
        archive: The open file on rank 0, and None elsewhere.
        name: The member, without ``.npy``.
        values: This rank's rows.
        ids: Their numbers, such as ``network.node_ids``. These may have gaps, which take no room,
            and several ranks may have the same row.
        count: How many different numbers there are in all.
        transposed: Whether the rows are to be the member's columns.
    """
    comm = unlimited(comm)
    kinds = comm.allgather((len(values) > 0, values.dtype, values.shape[1:]))
    kinds = [kind for kind in kinds if kind[0]] or kinds
    dtype, tail = np.result_type(*(kind[1] for kind in kinds)), kinds[0][2]
    header = {
        "descr": np.lib.format.dtype_to_descr(dtype),
        "fortran_order": transposed,
        "shape": (*tail[::-1], count) if transposed else (count, *tail),
    }
    slices = _Slices(comm, ids, count, dtype.itemsize * math.prod(tail))
    with ExitStack() as files:
        with collective_errors(comm):
            if len(values) != len(ids) or (len(ids) and values.shape[1:] != tail):
                raise ValueError(f"{name} has shape {values.shape} for {len(ids)} rows of {tail}")
            if archive is not None:
                member = files.enter_context(archive.open(f"{name}.npy", "w", force_zip64=True))
                np.lib.format.write_array_header_1_0(member, header)
        written = 0
        for own, places, size in slices:
            pieces = comm.gather(values[own])
            written += size
            with collective_errors(comm):
                if pieces is not None:
                    rows = np.empty((size, *tail), dtype)
                    for place, piece in zip(places, pieces, strict=True):
                        rows[place] = piece.reshape(len(piece), *tail)
                    member.write(rows.reshape(-1).view(np.uint8).data)
        with collective_errors(comm):
            files.close()
            if archive is not None and written != count:
                raise ValueError(f"{name} has {written} rows, not {count}")


def read_rows(
    comm: MPI.Comm,
    archive: Members | None,
    name: str,
    ids: Indices,
    count: int,
    *,
    tail: tuple[int, ...] | None = None,
    finite: bool = False,
    transposed: bool = False,
) -> npt.NDArray[Any]:
    """This rank's rows of a member. Together the ranks must ask for all. Collective.

    The arguments are those of :func:`write_rows`. A member is refused as damaged if its checksum
    fails, if a row's shape is not ``tail``, or if its values should be ``finite`` and are not.
    """
    comm = unlimited(comm)

    @contextmanager
    def reading() -> Iterator[None]:
        with collective_errors(comm), ExitStack() as naming:
            if archive is not None:
                naming.enter_context(archive.reading(name))
            yield

    with ExitStack() as files:
        header = None
        with reading():
            if archive is not None:
                member = files.enter_context(archive.open(name))
                shape, by_columns, dtype = read_array_header(member)
                shape, by_columns = (
                    (shape[::-1], not by_columns) if transposed else (shape, by_columns)
                )
                if shape[:1] != (count,) or tail not in (None, shape[1:]):
                    raise ValueError(f"expected {count} rows, found the shape {shape}")
                header = shape[1:], by_columns, dtype
        tail, by_columns, dtype = comm.bcast(header)
        values = np.empty((len(ids), *tail), dtype)
        # In Fortran's order, the file has all of one column before the next.
        columns = (
            [values[:, *at[::-1]] for at in np.ndindex(tail[::-1])] if by_columns else [values]
        )
        for column in columns:
            row_bytes = dtype.itemsize * math.prod(column.shape[1:])
            for own, places, size in _Slices(comm, ids, count, row_bytes):
                pieces = None
                with reading():
                    if archive is not None:
                        rows = _next_rows(member, (size, *column.shape[1:]), dtype, finite=finite)
                        pieces = [rows[place] for place in places]
                column[own] = pieces[0] if pieces and comm.size == 1 else comm.scatter(pieces)
        with reading():
            # The checksum is verified at the member's end.
            if archive is not None and member.read(1):
                raise ValueError("it has more rows than expected")
    return values


def _next_rows(
    member: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any], *, finite: bool
) -> npt.NDArray[Any]:
    rows = np.frombuffer(member.read(dtype.itemsize * math.prod(shape)), dtype).reshape(shape)
    if finite and not np.isfinite(rows).all():
        raise ValueError("expected finite values")
    return rows


class _Slices:
    """Ranges of numbers with two megabytes of rows each. Making and iterating are collective.

    Each gives this rank's rows in it. Rank 0 also gets every rank's places in it, and its size.
    """

    def __init__(self, comm: MPI.Comm, ids: Indices, count: int, row_bytes: int) -> None:
        self._comm = comm
        self._order = None if (ids[1:] > ids[:-1]).all() else np.argsort(ids, kind="stable")
        self._ids = ids if self._order is None else ids[self._order]
        rows = max(_SLICE_BYTES // max(row_bytes, 16), 1)
        end = int(global_max(comm, self._ids[-1:] + 1))
        self._has_gaps = end != count
        if self._has_gaps:
            step = max(rows // comm.size, 1)
            samples = np.sort(np.concatenate(comm.allgather(self._ids[step::step])))
            self._bounds = [0, *samples[comm.size - 1 :: comm.size].tolist(), end]
        else:
            self._bounds = [*range(0, end, rows), end]

    def __iter__(self) -> Iterator[tuple[slice | Indices, list[Any], int]]:
        for first, stop in pairwise(self._bounds):
            span = slice(*np.searchsorted(self._ids, np.array([first, stop], self._ids.dtype)))
            own = span if self._order is None else self._order[span]
            if self._comm.size == 1 and self._order is None:
                yield own, [slice(None)], span.stop - span.start
            elif (asked := self._comm.gather(self._ids[span])) is None:
                yield own, [], 0
            elif self._has_gaps:
                present = np.unique(np.concatenate(asked))
                yield own, [np.searchsorted(present, each) for each in asked], len(present)
            else:
                yield own, [each - first for each in asked], stop - first
