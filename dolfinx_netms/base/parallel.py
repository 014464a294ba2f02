"""Collective errors and small reductions."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError

#: The values that all ranks together offer in each round of a search.
_SAMPLES = 8192


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what any rank raises in the block. Collective.

    The block itself must not communicate: a rank that fails would leave the others waiting.
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        comm.allgather(_portable(error))
        raise
    for failure in comm.allgather(None):
        if failure is not None:
            raise failure


def _portable(error: BaseException) -> BaseException:
    try:
        return cast(BaseException, pickle.loads(pickle.dumps(error)))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run serial work on rank 0; other ranks get None, or its error. Collective."""
    with collective_errors(comm):
        return work() if comm.rank == 0 else None


_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def private_comm(comm: MPI.Comm) -> MPI.Comm:
    """A duplicate that keeps our messages apart from the user's, and goes with it. Collective."""
    if comm.Get_attr(_PRIVATE) is None:
        comm.Set_attr(_PRIVATE, comm.Dup())
    return cast(MPI.Comm, comm.Get_attr(_PRIVATE))


def unlimited(comm: MPI.Comm) -> MPI.Comm:
    """A private duplicate, for Python objects that may be larger than 2 GiB. Collective."""
    return comm if comm.size == 1 else pkl5.Intracomm(private_comm(comm))


def global_sum(comm: MPI.Comm, values: npt.ArrayLike) -> npt.NDArray[Any]:
    """The elementwise sum over the ranks. Collective."""
    total = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def global_any(comm: MPI.Comm, flags: npt.ArrayLike) -> bool:
    """Whether any flag is set on any rank. Collective."""
    return bool(comm.allreduce(bool(np.any(flags)), MPI.LOR))


def global_max(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """The largest magnitude on any rank, or 0 if there are no values. Collective."""
    return float(np.max(comm.allgather(np.max(np.abs(values), initial=0.0))))


def global_range(comm: MPI.Comm, values: npt.NDArray[Any]) -> tuple[float, float]:
    """The lowest and the highest value on any rank, or zeros if there are none. Collective."""
    own = (values.min(), values.max()) if values.size else (np.inf, -np.inf)
    ranges = np.array(comm.allgather(own))
    lowest, highest = float(ranges[:, 0].min()), float(ranges[:, 1].max())
    return (0.0, 0.0) if lowest > highest else (lowest, highest)


def global_box(comm: MPI.Comm, points: Floats) -> Floats:
    """The lowest and the highest value of each column on any rank, as two rows. Collective."""
    # NumPy is several times slower along the first axis of a narrow array.
    own = [[each.min(initial=np.inf), -each.max(initial=-np.inf)] for each in points.T]
    least = np.array(own).reshape(-1, 2)
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return np.array([least[:, 0], -least[:, 1]])


def global_kth(comm: MPI.Comm, values: Floats, k: int) -> float:
    """The value at position k if all ranks' were sorted together. They stay put. Collective."""
    window = ordered = np.sort(values)
    while True:
        step = 1 + len(window) // max(8, _SAMPLES // comm.size)
        pivots = np.unique(np.concatenate(comm.allgather(window[::-step])))
        counts = [np.searchsorted(ordered, pivots, side) for side in ("left", "right")]
        below, up_to = global_sum(comm, counts)
        j = int(np.searchsorted(up_to, k, side="right"))
        if below[j] <= k:
            return float(pivots[j])
        window = window[(window < pivots[j]) & (window > (pivots[j - 1] if j else -np.inf))]


def global_median(comm: MPI.Comm, values: Floats) -> float:
    """The median of all ranks' values, or 0 if there are none. Collective."""
    if not (count := comm.allreduce(len(values))):
        return 0.0
    if comm.size == 1:
        return float(np.median(values))
    return float(np.mean([global_kth(comm, values, k) for k in {(count - 1) // 2, count // 2}]))


def global_norm(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """The Euclidean norm of a distributed vector. Collective."""
    return float(np.sqrt(comm.allreduce(float(np.sum(np.square(values))))))


def reject_anywhere(
    comm: MPI.Comm, bad: Mask, numbers: Indices, plural: str, describe: Callable[[int], str]
) -> None:
    """Raise one :class:`InputError` on every rank if any has a bad item. Collective.

    The message describes the bad item with the lowest number, whatever the partition.
    ``describe`` is given its local position.
    """
    positions = np.flatnonzero(bad)
    report = None
    if positions.size:
        first = int(positions[np.argmin(numbers[positions])])
        report = (int(numbers[first]), describe(first), positions.size)
    reports = [report for report in comm.allgather(report) if report]
    if reports:
        count = sum(report[2] for report in reports)
        raise InputError(f"{min(reports)[1]} ({plural}: {count})")
