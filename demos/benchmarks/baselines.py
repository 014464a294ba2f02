"""Fine solvers to compare with: bare time loops, with none of this library's overhead."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.ksp import cholesky_options
from dolfinx_netms.base.petsc import create_matrix, scoped_options
from dolfinx_netms.network.laplacian import laplacian_rows, outflow

# With the plain residual norm, a step whose guess is good enough needs no multigrid cycle at all.
RECYCLED_CG = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_guess_type": "fischer",
    "ksp_guess_fischer_model": "1,50",
}


def _petsc(options):
    def factory(matrix, comm, rtol):
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(operator := create_matrix(comm, matrix))
        operator.setOption(PETSc.Mat.Option.SPD, True)
        ksp.setOptionsPrefix("baseline_")
        with scoped_options("baseline_", {**options, "ksp_rtol": rtol or 1e-10}):
            ksp.setFromOptions()
            ksp.setUp()
        x, b = operator.createVecs()

        def solve(rhs):
            b.array_w[:] = rhs
            ksp.solve(b, x)
            if ksp.getConvergedReason() < 0:
                raise RuntimeError(f"KSP stopped with reason {ksp.getConvergedReason()}")
            return x.array_r

        return solve

    return factory


def _pardiso(matrix, comm, rtol):
    import pypardiso

    upper, solver = sparse.csr_matrix(sparse.triu(matrix)), pypardiso.PyPardisoSolver(mtype=2)
    solver.factorize(upper)
    return lambda rhs: solver.solve(upper, rhs)


def _pyamg(matrix, comm, rtol):
    import pyamg

    hierarchy = pyamg.smoothed_aggregation_solver(sparse.csr_matrix(matrix))
    last = [np.zeros(matrix.shape[0])] * 2

    def solve(rhs):
        x = hierarchy.solve(rhs, x0=2 * last[1] - last[0], tol=rtol, accel="cg", maxiter=500)
        last[:] = last[1], x
        return x

    return solve


DIRECT = {
    "MUMPS": _petsc(cholesky_options(mumps=True)),
    "PETSc Cholesky": _petsc(cholesky_options(mumps=False)),
    "Pardiso": _pardiso,
}
ITERATIVE = {
    "CG + GAMG": _petsc({**RECYCLED_CG, "pc_type": "gamg"}),
    "CG + ICC": _petsc({**RECYCLED_CG, "pc_type": "icc"}),
    "CG + PyAMG": _pyamg,
}


def set_up(name, network, dt, rtol=None):
    """Assemble and set up a solver. The result runs some steps of u = 1 on ``top`` from u = 0."""
    fixed = network.mask("top")
    matrix = laplacian_rows(network, network.capacity / dt, free=~fixed)
    scale = 1 / matrix.diagonal().max()
    solve = (DIRECT | ITERATIVE)[name](matrix * scale, network.comm, rtol)
    storage, load = scale * ~fixed * network.capacity / dt, -scale * outflow(network, fixed * 1.0)
    load[fixed] = 0.0

    def run(steps):
        u = np.zeros(len(fixed))
        for _ in range(steps):
            u = solve(load + storage * u)
        return np.where(fixed, 1.0, u)

    return run
