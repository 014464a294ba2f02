"""A steady solve to 1e-10 by apxchol or hypre: python peers.py apxchol|hypre NETWORK.npz

It needs only NumPy, SciPy and the peer, so that any Python that has the peer can run it. The matrix
is assembled beforehand and not counted. It prints the better of two times, as JSON.
"""

import json
import sys
import time

import numpy as np
from scipy import sparse

RTOL = 1e-10
BOOMERAMG = {
    "ksp_type": "cg",
    "ksp_rtol": RTOL,
    "ksp_norm_type": "unpreconditioned",
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.25,
}


def free_system(path):
    """The equations of the nodes between u = 1 at the inlet and u = 0 at the outlet."""
    with np.load(path) as arrays:
        inlet = arrays["pore.inlet"]
        free = np.flatnonzero(~inlet & ~arrays["pore.outlet"])
        weights = arrays["throat.conductance"] / np.median(arrays["throat.conductance"])
        one_way = sparse.csr_matrix((weights, arrays["throat.conns"].T), (len(inlet),) * 2)
    laplacian = sparse.csr_matrix(sparse.csgraph.laplacian(one_way + one_way.T))[free]
    return laplacian[:, free].sorted_indices(), -laplacian @ (1.0 * inlet)


def with_apxchol(matrix, load):
    import apxchol

    columns = matrix.tocsc()
    start = time.perf_counter()
    result = apxchol.factorize(columns, keep_factor=False).solve(load, rtol=RTOL)
    return time.perf_counter() - start, result.iters, result.x


def with_hypre(matrix, load):
    from petsc4py import PETSc

    operator = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    operator.setOption(PETSc.Mat.Option.SPD, True)
    for name, value in BOOMERAMG.items():
        PETSc.Options()[name] = value
    ksp = PETSc.KSP().create()
    ksp.setOperators(operator)
    ksp.setFromOptions()
    solution, rhs = operator.createVecs()
    rhs.array[:] = load
    start = time.perf_counter()
    ksp.solve(rhs, solution)
    return time.perf_counter() - start, ksp.getIterationNumber(), solution.array.copy()


if __name__ == "__main__":
    import scipy.sparse.csgraph  # noqa: F401  (older SciPy does not load it by itself)

    solve = {"apxchol": with_apxchol, "hypre": with_hypre}[sys.argv[1]]
    matrix, load = free_system(sys.argv[2])
    seconds, iterations, u = min((solve(matrix, load) for _ in range(2)), key=lambda run: run[0])
    residual = np.linalg.norm(load - matrix @ u) / np.linalg.norm(load)
    print(json.dumps({"seconds": seconds, "iterations": int(iterations), "residual": residual}))
