"""PETSc options, and PETSc matrices and vectors from arrays."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats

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
