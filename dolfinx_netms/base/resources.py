"""Threads, memory and progress."""

import functools
import logging
import os
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

from dolfinx_netms.base.cgroups import memory_limits
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors

progress_log = logging.getLogger("dolfinx_netms.progress")

_SURELY_FITS = 50e6


def report_progress(stage: str, done: int, total: int) -> None:
    """Log how far a long stage has come. The command line draws these records."""
    progress_log.debug("%s: %d of %d", stage, done, total)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Run with one BLAS thread: the cores belong to the MPI ranks.

    Even on one rank the blocks are too small to gain from threads, and NumPy's and SciPy's
    separate pools spin against each other.
    """

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited


def machine_memory() -> int:
    """Bytes of memory in this machine, or in this job or container if that is less."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *memory_limits(Path("/proc/self"))])


def require_memory(comm: MPI.Comm, bytes_per_rank: float, what: str, advice: str) -> None:
    """Refuse work whose ranks together need more than their machine has. Collective."""
    machine = MPI.Get_processor_name()
    requests = comm.allgather((machine, float(bytes_per_rank)))
    needed = sum(size for name, size in requests if name == machine)
    with collective_errors(comm):
        # Reading the limits takes longer than a small run does.
        if needed > _SURELY_FITS and needed > machine_memory():
            raise InputError(
                f"{what} needs about {needed / 1e9:,.1f} GB of memory on one machine, where this "
                f"job has {machine_memory() / 1e9:.1f} GB: {advice}"
            )
