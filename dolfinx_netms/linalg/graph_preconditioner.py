"""Preconditioning any matrix of values at points as if it were one graph.

Its negative entries are taken as edges, and its row sums as what grounds each node. That serves
a network, a scalar continuum, and the walls between them alike. With the rows in the order of a
flow, incomplete LU is nearly exact where advection dominates, and adds what the graph lacks.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.petsc import (
    Options,
    create_matrix,
    fetched,
    local_rows,
    new_prefix,
    scoped_options,
)
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.sparse_matrix import own_columns, plus_diagonal, transposed_rows

SWEEP: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 1e-300}
#: As shares of a row's size: the round-off in one entry, and in their sum.
_NOISE_IN_ENTRY = 1e-16
_NOISE_IN_SUM = 1e-14
#: So little grounds every node. A part that nothing else holds then shows by its huge values.
_LEAST_GROUND = 1e-20


def nearest_laplacian(
    comm: MPI.Comm, rows: sparse.csr_array, points: Floats | None, *, symmetric: bool
) -> GroundedLaplacian:
    """The symmetric part, with its positive couplings moved to the diagonal. Collective."""
    if not symmetric:
        rows = (rows + transposed_rows(comm, rows)) / 2
    sizes = abs(rows).sum(axis=1)
    sums = rows.sum(axis=1)
    ground = np.where(sums > _NOISE_IN_SUM * sizes, sums, _LEAST_GROUND * sizes)
    entries = rows.tocoo()
    noise = _NOISE_IN_ENTRY * np.minimum(sizes[entries.row], fetched(comm, sizes, entries.col))
    kept = entries.data < -noise
    couplings = sparse.coo_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), rows.shape
    )
    return GroundedLaplacian.from_couplings(comm, couplings, ground, points)


def _lumped(comm: MPI.Comm, rows: sparse.csr_array) -> sparse.csr_array:
    """With all positive entries on the diagonal. Elsewhere they make incomplete LU unstable."""
    return plus_diagonal(comm, rows.minimum(0), rows.maximum(0).sum(axis=1))


def flow_order(comm: MPI.Comm, rows: sparse.csr_array) -> Indices:
    """This rank's rows, each after those that it depends on more than they do on it."""
    from dolfinx_netms.linalg.kernels import upstream

    own = rows if comm.size == 1 else rows[:, own_columns(comm, rows)]
    skew = (own - own.T).tocoo()
    fed = skew.data < 0
    return upstream.flow_order(skew.col[fed], skew.row[fed], rows.shape[0])


class GraphPreconditioner:
    """A PETSc PC: the graph's approximate Cholesky factor, after a sweep if not symmetric.

    Args:
        points: The coordinates of this rank's rows, which bear on speed alone.
    """

    def __init__(self, points: Floats | None = None) -> None:
        self._points = points

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise. Collective."""
        from dolfinx_netms.linalg.factor import ApproximateFactor

        self._matrix = matrix = pc.getOperators()[1]
        self._is_symmetric = symmetric = all(matrix.isSymmetricKnown())
        comm = matrix.comm.tompi4py()
        rows = local_rows(matrix)
        graph = nearest_laplacian(comm, rows, self._points, symmetric=symmetric)
        self.factor = ApproximateFactor(graph)
        if symmetric:
            return
        self._sweep = sweep = PETSc.PC().create(matrix.comm)
        sweep.setOperators(create_matrix(comm, _lumped(comm, rows)))
        sweep.setOptionsPrefix(prefix := new_prefix())
        with scoped_options(prefix, SWEEP):
            sweep.setFromOptions()
            sweep.setUp()
            sweep.setUpOnBlocks()
        self._rest = matrix.createVecRight()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹ x. Collective."""
        if self._is_symmetric:
            y.array_w[:] = self.factor.apply(x.array_r)
            return
        self._sweep.apply(x, y)
        self._matrix.mult(y, self._rest)
        self._rest.aypx(-1.0, x)
        y.array[:] += self.factor.apply(self._rest.array_r)
