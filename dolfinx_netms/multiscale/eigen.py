"""The lowest eigenpairs of L φ = λ D φ on one connected cluster."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from slepc4py import SLEPc

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.petsc import create_matrix, new_prefix, scoped_options
from dolfinx_netms.linalg.policy import serial_cholesky

_DENSE_NODES = 150
_SHIFT = 1e-10
_TOLERANCE = 1e-6
#: Eigenvalues this close, relatively, are copies of one.
_SAME = 1e-7
#: How many copies beyond the wanted ones are fetched to make the choice among them unique.
_SPARE_COPIES = 6


def lowest_modes(laplacian: sparse.csr_array, count: int) -> tuple[Floats, Floats]:
    """The ``count`` lowest modes as D-orthonormal rows, and one eigenvalue more than that.

    Both are cut to the size of the cluster. The first mode is exactly constant.
    """
    size = laplacian.shape[0]
    if size == 1:
        return np.ones((1, 1)), np.zeros(1)
    root = np.sqrt(laplacian.diagonal())
    normalised = laplacian.copy()
    normalised.data /= np.repeat(root, np.diff(laplacian.indptr)) * root[laplacian.indices]
    kernel = root / np.linalg.norm(root)
    solve = _dense if size <= max(_DENSE_NODES, 5 * count) else _shift_invert
    values, vectors = solve(normalised, kernel, count - 1)
    _settle_ties(values, vectors)
    modes = np.vstack([kernel, vectors[: count - 1]]) / root
    return modes, np.concatenate([[0.0], np.maximum(values[:count], 0.0)])


def _dense(matrix: sparse.csr_array, kernel: Floats, wanted: int) -> tuple[Floats, Floats]:
    # The spectrum lies in [0, 2]. Lifting the known kernel above it keeps it from mixing with the
    # nearly zero modes of inclusions.
    lifted = matrix.toarray() + 3 * np.outer(kernel, kernel)
    last = min(wanted + _SPARE_COPIES, len(kernel) - 2)
    subset = (0, last) if 4 * last < len(kernel) else None
    values, vectors = linalg.eigh(lifted, subset_by_index=subset, check_finite=False)
    return values[: last + 1], vectors.T[: last + 1]


def _shift_invert(matrix: sparse.csr_array, kernel: Floats, wanted: int) -> tuple[Floats, Floats]:
    operator = create_matrix(MPI.COMM_SELF, matrix)
    operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    eps = SLEPc.EPS().create(MPI.COMM_SELF)
    eps.setOptionsPrefix(prefix := new_prefix())
    eps.setOperators(operator)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setTarget(-_SHIFT)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    factorisation = serial_cholesky(len(kernel), matrix.nnz)
    starts = np.random.default_rng(0)
    values, vectors = np.zeros(0), np.zeros((0, len(kernel)))

    def search(count: int, tolerance: float) -> tuple[Floats, Floats]:
        known = np.vstack([kernel, vectors])
        return _search(eps, known, starts.standard_normal(len(kernel)), count, tolerance)

    with scoped_options(prefix, {f"st_{name}": value for name, value in factorisation.items()}):
        eps.setFromOptions()
        values, vectors = search(wanted + 1, _TOLERANCE)
        # A Krylov space holds one copy of a repeated eigenvalue. So search again, beside all that
        # was found, until what turns up lies beyond the last wanted mode. A rough look often does.
        while wanted and len(values) < len(kernel) - 1:
            if search(1, 1e-3)[0][0] > 1.002 * values[wanted]:
                break
            cut, (more_values, more_vectors) = values[wanted - 1], search(1, _TOLERANCE)
            order = np.argsort(values := np.concatenate([values, more_values]), kind="stable")
            values, vectors = values[order], np.vstack([vectors, more_vectors])[order]
            copies = np.count_nonzero(values[wanted:] <= cut * (1 + _SAME))
            if more_values[0] > cut * (1 - _SAME if copies >= _SPARE_COPIES else 1 + _SAME):
                break
    eps.destroy()
    operator.destroy()
    return values, vectors


def _search(
    eps: SLEPc.EPS, known: Floats, start: Floats, count: int, tolerance: float
) -> tuple[Floats, Floats]:
    """At least ``count`` of the lowest eigenpairs that are orthogonal to the known vectors."""

    def wrap(array: Floats) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(array, comm=MPI.COMM_SELF)

    eps.setDimensions(count, min(max(2 * count + 4, 12), len(start) - len(known)))
    eps.setTolerances(tolerance, 1000)
    eps.setDeflationSpace([wrap(vector) for vector in known])
    eps.setInitialSpace(wrap(start))
    eps.solve()
    if (found := eps.getConverged()) < count:
        raise ConvergenceError(f"SLEPc found {found} of {count} modes on {len(start)} nodes")
    vectors = np.empty((found, len(start)))
    values = np.array([eps.getEigenpair(i, wrap(vectors[i])).real for i in range(found)])
    return values, vectors


def _settle_ties(values: Floats, vectors: Floats) -> None:
    """Turn the modes of each repeated eigenvalue to a basis that round-off cannot change."""
    distinct = np.diff(values) > _SAME * np.abs(values[1:])
    for copies in np.split(np.arange(len(values)), np.flatnonzero(distinct) + 1):
        if len(copies) > 1:
            targets = np.random.default_rng(1).standard_normal((len(copies), vectors.shape[1]))
            vectors[copies] = np.linalg.qr(vectors[copies] @ targets.T)[0].T @ vectors[copies]
