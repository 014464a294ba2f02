"""Loads MPI, PETSc and DOLFINx in an order that works, or says what to install."""

import importlib
import signal
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

_DOLFINX = "0.11"
_ADVICE = (
    "On Linux x86-64, in an environment with no other DOLFINx, run "
    "`pip install '.[standalone]'` in a clone of dolfinx_netms. Elsewhere run "
    "`conda install -c conda-forge fenics-dolfinx slepc4py 'petsc=*=real*'`, or use the "
    "Docker image."
)


def require_real_scalars(scalar_type: type) -> None:
    """Refuse a PETSc whose scalars are not real doubles."""
    if np.dtype(scalar_type) != np.float64:
        raise ImportError(
            f"dolfinx_netms needs PETSc with real float64 scalars, and this one has "
            f"{np.dtype(scalar_type)}. In the DOLFINx image run `source dolfinx-real-mode`. "
            f"{_ADVICE}"
        )


def require_supported(dolfinx_version: str, petsc_has: Callable[[str], bool]) -> None:
    """Refuse a DOLFINx whose interface differs from ours, and a PETSc without MUMPS."""
    if dolfinx_version.split(".")[:2] != _DOLFINX.split("."):
        raise ImportError(
            f"dolfinx_netms needs DOLFINx {_DOLFINX}, and this is {dolfinx_version}. {_ADVICE}"
        )
    if not petsc_has("mumps"):
        raise ImportError(f"dolfinx_netms needs a PETSc that was built with MUMPS. {_ADVICE}")


def load() -> None:
    """Import the compiled stack. MPI comes first: the wheel's PETSc finds libmpi through it."""
    on_sigterm = signal.getsignal(signal.SIGTERM)
    for name in ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx"):
        try:
            importlib.import_module(name)
        except (ImportError, RuntimeError) as error:
            raise ImportError(
                f"dolfinx_netms needs DOLFINx with mpi4py, petsc4py and slepc4py, and {name} "
                f"did not load ({error}). {_ADVICE}"
            ) from error
    # PETSc takes over SIGTERM as it starts, and would report a request to stop as a crash.
    if on_sigterm is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, on_sigterm)
    petsc = importlib.import_module("petsc4py.PETSc")
    require_real_scalars(petsc.ScalarType)
    require_supported(importlib.import_module("dolfinx").__version__, petsc.Sys.hasExternalPackage)


def load_openpnm() -> Any:
    """Import OpenPNM. Every rank must: it starts PETSc again, and uneven starts hang at exit."""
    import openpnm

    return openpnm


load()
