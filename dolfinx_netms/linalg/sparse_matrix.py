"""Assembled matrices of any pattern, with what a solver may want to know of their rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import matrix_balance

from dolfinx_netms.base.arrays import Block, Floats, Indices, sum_by
from dolfinx_netms.base.parallel import global_any, global_max, global_sum
from dolfinx_netms.base.petsc import create_matrix, create_vector, fetched, local_rows, transposed


@dataclass(frozen=True)
class VectorField:
    """Rows that hold one vector at each of some points.

    Attributes:
        width: The entries of a vector.
        points: Gives this rank's points.
    """

    width: int
    points: Callable[[], Floats]

    def describe(self, rows: PETSc.Mat | PETSc.IS) -> None:
        """Tell multigrid of the blocks, and of the rigid motions, which cost little. Collective."""
        comm = rows.comm.tompi4py()
        x = self.points()
        x = x - global_sum(comm, x.sum(axis=0)) / comm.allreduce(len(x))
        motions = [np.tile(axis, (len(x), 1)) for axis in np.eye(self.width)]
        for one, other in combinations(range(self.width if self.width <= 3 else 0), 2):
            motions.append(turn := np.zeros((len(x), self.width)))
            turn[:, one], turn[:, other] = -x[:, other], x[:, one]
        modes = np.array([motion.ravel() for motion in motions]).T
        modes /= np.sqrt(np.maximum(global_sum(comm, (modes**2).sum(axis=0)), 1e-300))
        # Points on a line have a turn that moves none of them.
        squares, axes = np.linalg.eigh(global_sum(comm, modes.T @ modes))
        modes = modes @ (axes[:, squares > 1e-10] / np.sqrt(squares[squares > 1e-10]))
        vectors = [create_vector(comm, mode) for mode in modes.T]
        near_null = PETSc.NullSpace().create(vectors=vectors, comm=rows.comm)
        rows.setBlockSize(self.width)
        if isinstance(rows, PETSc.Mat):
            rows.setNearNullSpace(near_null)
        else:
            rows.compose("nearnullspace", near_null)


@dataclass(frozen=True)
class Split:
    """Consecutive rows of one kind on this rank. Both functions are collective.

    Attributes:
        name: What PETSc's field split calls them. Several may share a name.
        size: How many there are.
        points: Gives their coordinates, if they are the values of one scalar at points.
        norms: Gives their basis functions' norms, if they are coarse coefficients.
        vector: Their shape, if they are vectors at points.
        on_network: Whether they are the values at a network's nodes.
    """

    name: str
    size: int
    points: Callable[[], Floats] | None = None
    norms: Callable[[], Floats] | None = None
    vector: VectorField | None = None
    on_network: bool = False

    @property
    def on_mesh(self) -> bool:
        """Whether they are a continuum's."""
        return not (self.on_network or self.name == "network")


@dataclass(frozen=True)
class SparseMatrix:
    """A square matrix whose rows are shared among the ranks.

    Attributes:
        comm: The communicator.
        rows: Makes this rank's rows, with global columns. A solver then keeps no second copy.
        splits: What those rows are.
        is_symmetric: Whether it is.
        is_semidefinite: Whether it has no negative eigenvalue, and its null space does not matter.
    """

    comm: MPI.Comm
    rows: Callable[[], sparse.csr_array]
    splits: Sequence[Split]
    is_symmetric: bool
    is_semidefinite: bool = False

    @property
    def is_graph(self) -> bool:
        """Whether all rows are values at points, which its entries join as edges do."""
        return all(split.points for split in self.splits)

    @property
    def has_several_quantities(self) -> bool:
        """Whether it has fields whose units may differ, so that it is no graph as a whole."""
        names = [{s.name for s in self.splits if s.on_mesh is side} for side in (True, False)]
        return max(map(len, names)) > 1

    def units(self, rows: sparse.csr_array) -> Floats:
        """A unit for each row's field, in which fields act on each other about equally. Collective.

        Without them, an iteration would see the errors of the field with the largest numbers alone.
        """
        count = len(self.splits)
        field = np.repeat(np.arange(count), [split.size for split in self.splits])
        read = fetched(self.comm, field.astype(np.float64), rows.indices).astype(np.int64)
        pairs = count * np.repeat(field, np.diff(rows.indptr)) + read
        sums = global_sum(self.comm, sum_by(pairs, np.abs(rows.data), count**2)).reshape(count, -1)
        own = np.where(sums.diagonal() > 0, sums.diagonal(), 1.0)
        couplings = (sums - np.diag(sums.diagonal())) / own[:, None]
        return matrix_balance(couplings, permute=False, separate=True)[1][0][field]

    def points(self) -> Floats:
        """Those points. Collective."""
        return np.concatenate([split.points() for split in self.splits if split.points])

    def norms(self) -> Floats:
        """The norm of each row's basis function. Collective."""
        return np.concatenate([s.norms() if s.norms else np.ones(s.size) for s in self.splits])

    def describe(self, name: str | None, rows: PETSc.Mat | PETSc.IS) -> None:
        """Tell multigrid what some named rows are, or all rows. Collective."""
        splits = [split for split in self.splits if name in (None, split.name)]
        if len(splits) == 1 and splits[0].vector:
            splits[0].vector.describe(rows)

    def named_rows(self) -> dict[str, Indices]:
        """The positions of this rank's rows of each name."""
        names = np.repeat(np.arange(len(self.splits)), [split.size for split in self.splits])
        return {
            name: np.flatnonzero(np.array([split.name == name for split in self.splits])[names])
            for name in dict.fromkeys(split.name for split in self.splits)
        }


def own_columns(comm: MPI.Comm, rows: sparse.csr_array) -> slice:
    """The columns of a square matrix that have the numbers of this rank's rows. Collective."""
    first = sum(comm.allgather(rows.shape[0])[: comm.rank])
    return slice(first, first + rows.shape[0])


def own_diagonal(comm: MPI.Comm, rows: sparse.csr_array) -> Floats:
    """This rank's part of the diagonal. Collective."""
    first = own_columns(comm, rows).start
    return rows.diagonal(first) if rows.shape[0] else np.zeros(0)


def typical_size(comm: MPI.Comm, values: Floats) -> float:
    """The power of four nearest to the geometric mean of those that are not zero. Collective."""
    logarithms = np.log2(np.abs(values[values != 0]))
    total, count = global_sum(comm, [logarithms.sum(), len(logarithms)])
    return float(4.0 ** np.round(total / (2 * count or 1)))


def plus_diagonal(comm: MPI.Comm, rows: sparse.csr_array, added: Floats) -> sparse.csr_array:
    """The rows with something added to the diagonal. Collective."""
    own = own_columns(comm, rows)
    entries = (added, np.arange(own.start, own.stop), np.arange(len(added) + 1))
    return rows + sparse.csr_array(entries, rows.shape)


def scaled_rows(
    comm: MPI.Comm, rows: sparse.csr_array, left: Block, right: Block
) -> sparse.csr_array:
    """The matrix with its rows and its columns multiplied by each rank's factors. Collective."""
    rows.sum_duplicates()
    entries = fetched(comm, right, rows.indices) * rows.data
    entries *= np.repeat(left, np.diff(rows.indptr))
    return sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape)


def transposed_rows(
    comm: MPI.Comm, rows: sparse.csr_array, local_columns: int | None = None
) -> sparse.csr_array:
    """This rank's rows of the transpose. Collective."""
    if comm.size == 1:
        return rows.T.tocsr()
    return local_rows(transposed(create_matrix(comm, rows, local_columns)))


def is_symmetric(comm: MPI.Comm, rows: sparse.csr_array) -> bool:
    """Whether a square matrix is its transpose to round-off, whatever its rows' units."""
    diagonal = np.abs(own_diagonal(comm, rows))
    unit = np.where(diagonal > 0, diagonal, global_max(comm, diagonal) or 1.0) ** -0.5
    skew = scaled_rows(comm, rows - transposed_rows(comm, rows), unit, unit)
    return not global_any(comm, ~(np.abs(skew.data) <= 1e-13))
