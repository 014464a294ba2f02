"""Which method solves a system, and with which PETSc options."""

from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.linalg.matrix import GroundedLaplacian

#: Beyond this many rows only a thin system is factorised.
SMALL_IN_3D = 25_000
SMALL_IF_THIN = 100_000
#: Pairs of the most rows and the widest separator at which a system is factorised. That takes
#: less time than loading the compiled kernels does.
_SMALL = ((SMALL_IN_3D, 2_500), (SMALL_IF_THIN, 500))
#: A factor takes about this many bytes times the square of the separator.
_FACTOR_BYTES = 80
#: Up to this many rows, METIS and MUMPS would take longer to get ready than to factorise.
_TINY = 5_000
_CUTS = 9

RTOL = 1e-10
CG: Options = {
    "ksp_type": "cg",
    "ksp_rtol": RTOL,
    "ksp_atol": 1e-300,
    "ksp_max_it": 5000,
    # A guess may start far off along a nearly free mode, which CG then removes in one step.
    "ksp_divtol": 1e300,
}
APPROXIMATE_CHOLESKY: Options = {
    "pc_type": "python",
    "pc_python_type": "dolfinx_netms.linalg.preconditioner.ApproximateCholesky",
}
MUMPS: Options = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    # In parallel MUMPS shares work out as it goes, and overruns its default workspace now and
    # then. Spare pages that are never touched cost nothing.
    "mat_mumps_icntl_14": 200,
}
#: For a matrix that is ordered and holds its own fill, the incomplete factor is the exact one.
FILLED_CHOLESKY: Options = {
    "ksp_type": "preonly",
    "pc_type": "icc",
    "pc_factor_shift_type": "none",
    "pc_factor_zeropivot": 1e-300,
}
# Ignoring weak edges on the finest level saves many iterations. On coarser ones it makes the set-up
# many times slower.
_GAMG: Options = {"pc_type": "gamg", "pc_gamg_threshold": 0.05, "pc_gamg_threshold_scale": 0}
_FACTORISATIONS = ("cholesky", "lu")


def without_dashes(petsc_options: Options | None) -> dict[str, Any]:
    """The options by their plain names, whether or not they were given as on a command line."""
    return {name.lstrip("-"): value for name, value in (petsc_options or {}).items()}


def tolerance(options: Options) -> float:
    """The relative tolerance that the options ask for."""
    given = options.get("ksp_rtol", RTOL)
    with suppress(TypeError, ValueError):
        if 0 <= float(given) < 1:
            return max(float(given), 1e-300)
    raise InputError(f"ksp_rtol must be a number from 0 to below 1, not {given!r}")


def linear_options(petsc_options: Options | None, fields: int) -> dict[str, Any]:
    """The user's options for the linear solver of a system of some number of named fields."""
    options = {
        name: value
        for name, value in without_dashes(petsc_options).items()
        # Every failure is raised as our own error, after whatever may still mend it.
        if not name.startswith("snes_") and not name.endswith("error_if_not_converged")
    }
    return _without_split(options) if fields == 1 else options


def checked_options(petsc_options: Options | None, fields: int = 1) -> dict[str, Any]:
    """The same, without one that would pass a guess for a solution."""
    options = linear_options(petsc_options, fields)
    if options.get("ksp_type") == "preonly" and not asks_for_direct(options):
        warn(
            f"ksp_type=preonly applies pc_type={options.get('pc_type', 'fieldsplit')} once, which "
            "need not solve the system, so it is iterated instead; for a direct solve use "
            "pc_type=lu"
        )
        del options["ksp_type"]
    return options


def _without_split(options: Options) -> dict[str, Any]:
    """A split into the one field of a network is that field's own preconditioner."""
    inner = "fieldsplit_network_"
    outer = {
        name: value
        for name, value in options.items()
        if (name, value) != ("pc_type", "fieldsplit")
        and not name.startswith((inner, "pc_fieldsplit_"))
    }
    return outer | {
        name.removeprefix(inner): value
        for name, value in options.items()
        if name.startswith(inner) and not name.startswith(inner + "ksp_")
    }


def asks_for_multigrid(options: Options) -> bool:
    """Whether the user's options are those of multigrid, without naming a preconditioner."""
    prefixes = ("pc_gamg", "pc_mg", "mg_")
    return "pc_type" not in options and any(name.startswith(prefixes) for name in options)


def names_preconditioner(options: Options) -> bool:
    """Whether the user's options choose the preconditioner, by its type or by its own options."""
    is_split = any("fieldsplit" in name for name in options)
    return "pc_type" in options or is_split or asks_for_multigrid(options)


def asks_for_direct(options: Options) -> bool | None:
    """Whether the user's options name a direct solver, an iterative one, or neither (None)."""
    if names_preconditioner(options):
        return options.get("pc_type") in _FACTORISATIONS
    if "ksp_type" in options:
        return bool(options["ksp_type"] == "preonly")
    return True if any(name.startswith(("pc_factor", "mat_mumps")) for name in options) else None


def iterative_options(options: Options) -> Options:
    """CG for a Laplacian, with the preconditioner that the user's options name or else our own."""
    if options.get("pc_type") == "gamg" or asks_for_multigrid(options):
        return {**CG, **_GAMG}
    return CG if "pc_type" in options else {**CG, **APPROXIMATE_CHOLESKY}


def factor_options(options: Options, ranks: int, rows: int, *, symmetric: bool) -> Options:
    """The factorisation of any matrix."""
    if options.get("pc_type") == "cholesky" and not symmetric:
        raise InputError("the system is not symmetric, so pc_type must be lu, not cholesky")
    factor = MUMPS if symmetric else {**MUMPS, "pc_type": "lu"}
    return _on_each_rank(factor) if ranks > 1 and rows <= _TINY and not options else factor


def _on_each_rank(factor: Options) -> Options:
    """For a tiny matrix, MUMPS would spend its time on messages."""
    inner = {f"redundant_{name}": value for name, value in factor.items()}
    return {"ksp_type": "preonly", "pc_type": "redundant", **inner}


def is_tiny(rows: int) -> bool:
    """Whether a system is factorised whatever its shape."""
    return rows <= _TINY and bool(_SMALL)


def is_small(matrix: GroundedLaplacian) -> bool:
    """Whether a factorisation is the quicker way, and so nothing needs compiling. Collective."""
    rows = matrix.row_starts()[-1]
    allowed = [width for most, width in _SMALL if rows <= most]
    return bool(allowed) and (is_tiny(rows) or separator(matrix) <= max(allowed))


def direct_options(matrix: GroundedLaplacian, options: Options) -> Options:
    """The quickest factorisation of a matrix. One that cannot fit is refused. Collective."""
    comm = matrix.comm
    rows = matrix.row_starts()[-1]
    if any(name.startswith("mat_mumps") for name in options):
        return MUMPS
    if rows <= _TINY and comm.size == 1:
        return serial_cholesky(rows, rows + 2 * len(matrix.weights))
    if rows <= _TINY and not options:
        return _on_each_rank(_petsc_cholesky())
    width = separator(matrix)
    require_memory(
        comm,
        _FACTOR_BYTES * width**2 / comm.size,
        f"a direct solve of {rows:,} unknowns",
        "leave the choice of solver to the default, which iterates",
    )
    # PETSc's own factors are serial, and win where separators are as small as in a plane.
    return _petsc_cholesky() if comm.size == 1 and width**2 <= 4 * rows else MUMPS


def serial_cholesky(rows: int, entries: float) -> Options:
    """A factorisation of a patch, or of anything else that is small and on one process."""
    if rows > 2 * _TINY:
        return MUMPS
    # Minimum degree is quick, and good, where most nodes have few edges.
    return _petsc_cholesky("qmd" if entries < 5.5 * rows else "nd")


def _petsc_cholesky(ordering: str | None = None) -> Options:
    dissection = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_ordering_type": ordering or dissection,
        # The default threshold would take a weakly attached cluster for a singular matrix.
        "pc_factor_zeropivot": 1e-300,
    }


def separator(matrix: GroundedLaplacian) -> int:
    """The most nodes needed to cut the graph at any of several planes across it. Collective.

    One plane would not do: a neck there would make a bulky network look thin.
    """
    comm = matrix.comm
    along, planes = _longest_axis(matrix)
    edges = matrix.edges[matrix.weights > 0]
    sides = np.zeros((len(planes), 2), dtype=int)
    for counts, plane in zip(sides, planes, strict=True):
        below = along < plane
        cut = edges[below[edges[:, 0]] != below[edges[:, 1]]]
        own = np.unique(cut[cut < len(matrix.ground)])
        counts[:] = np.bincount(below[own], minlength=2)
    comm.Allreduce(MPI.IN_PLACE, sides)
    # Either side's nodes cut the graph, and a hub is one node on its own side.
    return int(sides.min(axis=1).max())


def _longest_axis(matrix: GroundedLaplacian) -> tuple[np.ndarray, np.ndarray]:
    """Each node's coordinate along it, and planes with equally many nodes between them."""
    if matrix.x is not None:
        x = matrix.x
    else:
        first = matrix.row_starts()[matrix.comm.rank]
        x = np.concatenate([first + np.arange(len(matrix.ground)), matrix.ghosts])[:, None] * 1.0
    sample = np.concatenate(matrix.comm.allgather(x[:: len(x) * matrix.comm.size // 1000 | 1]))
    axis = np.argmax(np.ptp(sample, axis=0))
    return x[:, axis], np.quantile(sample[:, axis], (np.arange(_CUTS) + 0.5) / _CUTS)
