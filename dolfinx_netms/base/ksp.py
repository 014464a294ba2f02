"""Setting up PETSc's linear solvers, and solving with them on NumPy arrays."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from dolfinx_netms.base.errors import ConvergenceError, InputError, NetworkWarning
from dolfinx_netms.base.petsc import Options, new_prefix, scoped_options

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def cholesky_options(*, mumps: bool) -> dict[str, Any]:
    """A direct solve. PETSc's own factors are serial, and win where separators are small."""
    options = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if mumps:
        # In parallel MUMPS shares work out as it goes, and overruns its default workspace now and
        # then. Spare pages that are never touched cost nothing.
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    # The default pivot threshold would take a weakly attached cluster for a singular matrix.
    return options | {"pc_factor_mat_ordering_type": ordering, "pc_factor_zeropivot": 1e-300}


def asks_for_direct(overrides: Options) -> bool | None:
    """Whether the user's options name a direct solver, an iterative one, or neither (None)."""
    if "pc_type" in overrides:
        return overrides["pc_type"] in ("cholesky", "lu")
    if "ksp_type" in overrides:
        return bool(overrides["ksp_type"] == "preonly")
    return True if "pc_factor_mat_solver_type" in overrides else None


@contextmanager
def configuring(ksp: PETSc.KSP, defaults: Options, overrides: Options) -> Iterator[None]:
    """Give a KSP its options, and hold them while the block sets it up.

    Overrides that PETSc refuses are an error, and those that it never reads are a warning.
    """
    ksp.setOptionsPrefix(prefix := new_prefix())
    with scoped_options(prefix, {**defaults, **overrides}) as database:
        try:
            ksp.setFromOptions()
            yield
        except PETSc.Error as error:
            if not overrides:
                raise
            raise InputError(f"PETSc refused the options {overrides}: {error}") from error
        unused = {name for name in overrides if not database.used(prefix + name)}
    if ksp.getType() == "preonly":
        # A direct solve meets any tolerance.
        unused -= {"ksp_rtol", "ksp_atol"}
    if unused:
        warnings.warn(
            f"PETSc did not use the options {sorted(unused)}", NetworkWarning, stacklevel=3
        )


def require_converged(ksp: PETSc.KSP) -> None:
    """Raise if the last solve failed, which PETSc does not do by itself."""
    if (reason := ksp.getConvergedReason()) < 0:
        raise ConvergenceError(
            f"the linear solver ({ksp.getType()} with {ksp.getPC().getType()}) stopped with "
            f"{_REASONS[reason]} after {ksp.getIterationNumber()} iterations; other PETSc "
            "options may help, such as pc_type=cholesky or a larger ksp_max_it"
        )
