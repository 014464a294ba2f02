"""PETSc options, and PETSc matrices and vectors from arrays and on them."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices

Options = Mapping[str, Any]

_prefixes = itertools.count()


def new_prefix() -> str:
    """An options prefix that no other solver has."""
    return f"netms{next(_prefixes)}_"


@contextmanager
def scoped_options(prefix: str, options: Options) -> Iterator[PETSc.Options]:
    """Hold options in PETSc's global database for the block only."""
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        yield database
    finally:
        for name in options:
            del database[name]


def create_matrix(
    comm: MPI.Comm, rows: sparse.csr_array, local_columns: int | None = None
) -> PETSc.Mat:
    """A PETSc matrix from each rank's rows, with global column numbers. Collective.

    The columns are shared out like the rows, unless ``local_columns`` says otherwise.
    """
    # In parallel, PETSc keeps what Python has let go of until all ranks clean up together.
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)
    rows.sum_duplicates()
    local_rows, columns = rows.shape
    sizes = ((local_rows, None), (local_rows if local_columns is None else local_columns, columns))
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ(sizes, csr=(indptr, indices, rows.data), comm=comm)


def create_vector(comm: MPI.Comm, entries: Floats) -> PETSc.Vec:
    """A PETSc vector with a copy of each rank's entries. Collective."""
    vector = PETSc.Vec().createMPI((len(entries), None), comm=comm)
    vector.array_w[:] = entries
    return vector


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows of a PETSc matrix, with global column numbers."""
    indptr, indices, values = matrix.getValuesCSR()
    return sparse.csr_array((values, indices, indptr), shape=(indptr.size - 1, matrix.size[1]))


def product(matrix: PETSc.Mat, entries: Floats, *, transpose: bool = False) -> Floats:
    """A matrix, or its transpose, times this rank's part of a vector or block."""
    if entries.ndim == 2:
        return np.array([product(matrix, column, transpose=transpose) for column in entries.T]).T
    given, image = matrix.createVecs()[:: -1 if transpose else 1]
    given.array_w[:] = entries
    (matrix.multTranspose if transpose else matrix.mult)(given, image)
    result = np.array(image.array_r)
    # In parallel, what is not destroyed by hand stays until the next collective clean-up.
    given.destroy()
    image.destroy()
    return result


def fetched(comm: MPI.Comm, values: Floats, numbers: Indices) -> Floats:
    """The entries of a distributed vector that have some global numbers. Collective."""
    if comm.size == 1:
        return values.take(numbers)
    places = numbers - sum(comm.allgather(len(values))[: comm.rank])
    is_foreign = (places < 0) | (places >= len(values))
    ghosts, which = np.unique(numbers[is_foreign], return_inverse=True)
    places[is_foreign] = len(values) + which
    vector = PETSc.Vec().createGhost(ghosts.astype(PETSc.IntType), (len(values), None), comm=comm)
    vector.array_w[:] = values
    vector.ghostUpdate()
    with vector.localForm() as local:
        found = local.array_r.take(places)
    vector.destroy()
    return found


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """The transpose, as a new matrix."""
    return matrix.transpose(PETSc.Mat())
