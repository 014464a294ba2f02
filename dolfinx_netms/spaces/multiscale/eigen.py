"""The lowest eigenpairs of L φ = λ D φ on one connected cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from slepc4py import SLEPc

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.petsc import create_matrix, new_prefix, scoped_options
from dolfinx_netms.linalg.policy import FILLED_CHOLESKY, serial_cholesky

_DENSE_NODES = 150
#: The compiled ordering takes time and memory that grow with the square of the nodes.
_BITSET_NODES = 6000
_SHIFT = 1e-10
_TOLERANCE = 1e-6
#: Eigenvalues this close, relatively, are copies of one.
_SAME = 1e-7
#: How many copies beyond the wanted ones are fetched to make the choice among them unique.
_SPARE_COPIES = 6


def lowest_modes(
    laplacian: sparse.csr_array, count: int, *, compiled: bool = False
) -> tuple[Floats, Floats]:
    """The ``count`` lowest modes as D-orthonormal rows, and one eigenvalue more than that.

    Both are cut to the size of the cluster. The first mode is exactly constant.

    Args:
        laplacian: That of the cluster.
        count: How many modes are wanted.
        compiled: Whether there are so many clusters that loading a compiled ordering pays.
    """
    size = laplacian.shape[0]
    if size == 1:
        return np.ones((1, 1)), np.zeros(1)
    degree = laplacian.diagonal()
    root = np.sqrt(degree)
    lengths = np.diff(laplacian.indptr)
    entries = laplacian.data / (np.repeat(root, lengths) * root[laplacian.indices])
    normalised = sparse.csr_array((entries, laplacian.indices, laplacian.indptr), laplacian.shape)
    kernel = root / np.linalg.norm(root)
    if size <= max(_DENSE_NODES, 5 * count):
        values, vectors = _dense(normalised, kernel, count - 1)
    else:
        # Eigenvalues repeat because of a symmetry, which would map some node to a twin.
        gaps = np.diff(inner := np.sort(degree[lengths > 2]))
        has_twins = len(inner) < 2 or bool((gaps <= 1e-12 * inner[1:]).any())
        with _shift_invert(normalised, compiled and size <= _BITSET_NODES) as (eps, order):
            values, ordered = _lowest_pairs(eps, kernel[order], order, count - 1, has_twins)
        vectors = np.empty_like(ordered)
        vectors[:, order] = ordered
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


@contextmanager
def _shift_invert(matrix: sparse.csr_array, compiled: bool) -> Iterator[tuple[SLEPc.EPS, Indices]]:
    """An eigensolver for the matrix with its nodes in some order, and that order."""
    if compiled:
        from dolfinx_netms.linalg.kernels.minimum_degree import filled_upper_triangle

        order, upper = filled_upper_triangle(matrix)
        arrays = (
            upper.indptr.astype(PETSc.IntType),
            upper.indices.astype(PETSc.IntType),
            upper.data,
        )
        operator = PETSc.Mat().createSBAIJ(matrix.shape, 1, csr=arrays, comm=MPI.COMM_SELF)
        factorisation = FILLED_CHOLESKY
    else:
        order = np.arange(matrix.shape[0])
        operator = create_matrix(MPI.COMM_SELF, matrix)
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        factorisation = serial_cholesky(matrix.shape[0], matrix.nnz)
    operator.shift(_SHIFT)
    eps = SLEPc.EPS().create(MPI.COMM_SELF)
    eps.setOptionsPrefix(prefix := new_prefix())
    eps.setOperators(operator)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.getST().setType(SLEPc.ST.Type.SINVERT)
    try:
        with scoped_options(prefix, {f"st_{name}": value for name, value in factorisation.items()}):
            eps.getST().setFromOptions()
            yield eps, order
    finally:
        eps.destroy()
        operator.destroy()


def _lowest_pairs(
    eps: SLEPc.EPS, kernel: Floats, order: Indices, wanted: int, may_repeat: bool
) -> tuple[Floats, Floats]:
    starts = np.random.default_rng(0)
    vectors = np.zeros((0, len(kernel)))

    def search(count: int, tolerance: float) -> tuple[Floats, Floats]:
        start = starts.standard_normal(len(kernel))[order]
        return _search(eps, np.vstack([kernel, vectors]), start, count, tolerance)

    values, vectors = search(wanted + 1, _TOLERANCE)
    # A Krylov space holds one copy of a repeated eigenvalue. So search again, beside all that was
    # found, until what turns up lies beyond the last wanted mode. A rough look often does.
    while may_repeat and wanted and len(values) < len(kernel) - 1:
        if search(1, 1e-3)[0][0] > 1.002 * values[wanted]:
            break
        cut = values[wanted - 1]
        more_values, more_vectors = search(1, _TOLERANCE)
        values = np.concatenate([values, more_values])
        ascending = np.argsort(values, kind="stable")
        values = values[ascending]
        vectors = np.vstack([vectors, more_vectors])[ascending]
        copies = np.count_nonzero(values[wanted:] <= cut * (1 + _SAME))
        if more_values[0] > cut * (1 - _SAME if copies >= _SPARE_COPIES else 1 + _SAME):
            break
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
    values = np.empty(found)
    vector = wrap(start)
    for number in range(found):
        values[number] = eps.getEigenpair(number, vector).real - _SHIFT
        vectors[number] = start
    return values, vectors


def _settle_ties(values: Floats, vectors: Floats) -> None:
    """Turn the modes of each repeated eigenvalue to a basis that round-off cannot change."""
    distinct = np.diff(values) > _SAME * np.abs(values[1:])
    if distinct.all():
        return
    for copies in np.split(np.arange(len(values)), np.flatnonzero(distinct) + 1):
        if len(copies) > 1:
            targets = np.random.default_rng(1).standard_normal((len(copies), vectors.shape[1]))
            vectors[copies] = np.linalg.qr(vectors[copies] @ targets.T)[0].T @ vectors[copies]
