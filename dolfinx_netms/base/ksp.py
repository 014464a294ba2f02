"""A name that the benchmarks of release 0.1 import."""

from typing import Any


def cholesky_options(*, mumps: bool) -> dict[str, Any]:
    """PETSc's options for a direct solve."""
    package = "mumps" if mumps else "petsc"
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": package}
    return options if mumps else options | {"pc_factor_mat_ordering_type": "nd"}
