"""The matrices that the linear solver takes: a graph's Laplacian plus a diagonal."""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask, read_only, sum_by
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_max, reject_anywhere
from dolfinx_netms.base.petsc import create_matrix, fetched, local_rows

#: A row whose sum is below this share of its diagonal sums to nothing.
_ROUND_OFF = 1e-14
#: From this many edges on, a compiled loop is worth the time to load it.
COMPILED_EDGES = 250_000


def net_outflow(edges: Indices, weights: Floats, u: Floats) -> Floats:
    """L u on one process. An edge of weight zero carries nothing, even beside a NaN."""
    if len(weights) >= COMPILED_EDGES:
        from dolfinx_netms.linalg.kernels.sweeps import add_outflow

        outflow = np.zeros(len(u))
        add_outflow(read_only(edges), read_only(weights), read_only(u), outflow)
        return outflow
    first, second = edges.T
    flux = np.where(weights > 0, weights * (u[first] - u[second]), 0.0)
    return sum_by(first, flux, len(u)) - sum_by(second, flux, len(u))


@dataclass(frozen=True)
class GroundedLaplacian:
    """L + diag(ground), with its rows shared among the ranks.

    It is kept as edges, since an assembled row rounds a weak edge away beside a strong one.

    Attributes:
        comm: The communicator.
        edges: Every edge that touches one of this rank's rows. Those rows count from 0, and the
            ghosts follow. Edges may repeat, and loops do nothing.
        weights: Their weights, none negative.
        ground: What each row has on its diagonal besides its edges' weights.
        ghosts: The global numbers of the other ranks' rows that edges reach.
        x: Coordinates of the rows and ghosts, if there are any. They bear on speed alone.
    """

    comm: MPI.Comm
    edges: Indices
    weights: Floats
    ground: Floats
    ghosts: Indices
    x: Floats | None = None

    @classmethod
    def from_petsc(cls, matrix: PETSc.Mat) -> "GroundedLaplacian":
        """Read a symmetric, diagonally dominant matrix with no positive coupling. Collective."""
        comm = matrix.comm.tompi4py()
        if not matrix.getType().endswith("aij") or matrix.size[0] != matrix.size[1]:
            raise InputError(
                f"approximate Cholesky needs a square AIJ matrix, not {matrix.getType()} of "
                f"shape {matrix.size}"
            )
        first, stop = matrix.getOwnershipRange()
        rows = local_rows(matrix)
        diagonal = rows[:, first:stop].diagonal()
        ground = rows.sum(axis=1)
        entries = rows.tocoo()
        row = entries.row
        coupling = entries.col != row + first
        unfit = ground < -1e3 * _ROUND_OFF * diagonal
        unfit[row[coupling & (entries.data > 0)]] = True
        transpose = matrix.transpose(PETSc.Mat())
        unfit |= abs(rows - local_rows(transpose)).sum(axis=1) > 1e-10 * diagonal
        transpose.destroy()
        reject_anywhere(
            comm,
            unfit,
            np.arange(first, stop),
            "such rows",
            lambda i: (
                "approximate Cholesky needs a symmetric matrix with no positive coupling and no "
                f"negative row sum, and row {first + i} is not like that"
            ),
        )
        ground[ground < _ROUND_OFF * diagonal] = 0.0
        return cls.from_couplings(comm, entries, ground)

    @classmethod
    def from_couplings(
        cls, comm: MPI.Comm, entries: sparse.coo_array, ground: Floats, x: Floats | None = None
    ) -> "GroundedLaplacian":
        """The edges off the diagonal of a symmetric matrix, from this rank's rows. Collective."""
        first = sum(comm.allgather(len(ground))[: comm.rank])
        column = entries.col - first
        foreign = (column < 0) | (column >= len(ground))
        ghosts, ghost = np.unique(entries.col[foreign], return_inverse=True)
        column[foreign] = len(ground) + ghost
        once = column > entries.row
        edges = np.column_stack([entries.row[once], column[once]]).astype(np.int32)
        if x is not None:
            x = np.vstack([x, np.transpose([fetched(comm, axis, ghosts) for axis in x.T])])
        return cls(comm, edges, -entries.data[once], ground, ghosts, x)

    def __matmul__(self, x: Floats) -> Floats:
        """The product with this rank's part of a vector. Collective."""
        product = net_outflow(self.edges, self.weights, self._with_ghosts(x))[: len(x)]
        product += self.ground * x
        return product

    def _with_ghosts(self, x: Floats) -> Floats:
        if self.comm.size == 1:
            return x
        self._ghosted.array_w[:] = x
        self._ghosted.ghostUpdate()
        with self._ghosted.localForm() as local:
            return np.array(local.array_r)

    @cached_property
    def _ghosted(self) -> PETSc.Vec:
        ghosts = self.ghosts.astype(PETSc.IntType)
        return PETSc.Vec().createGhost(ghosts, (len(self.ground), None), comm=self.comm)

    def select(self, kept: Mask) -> "GroundedLaplacian":
        """Some rows and the same columns, which no edge joins to the others. Collective."""
        first = sum(self.comm.allgather(np.count_nonzero(kept))[: self.comm.rank])
        numbers = self._with_ghosts(np.where(kept, first + np.cumsum(kept) - 1.0, -1.0))
        stays = numbers >= 0
        real = self.weights > 0
        edges = (np.cumsum(stays, dtype=np.int32) - 1)[self.edges[real]]
        ghosts = numbers[len(kept) :][stays[len(kept) :]].astype(np.int64)
        x = None if self.x is None else self.x[stays]
        return GroundedLaplacian(self.comm, edges, self.weights[real], self.ground[kept], ghosts, x)

    def row_sizes(self) -> Floats:
        """The sum of the magnitudes in each of this rank's rows."""
        size = len(self.ground)
        first, second = self.edges.T
        weights = np.where(first == second, 0.0, self.weights)
        degrees = sum_by(first, weights, size)[:size] + sum_by(second, weights, size)[:size]
        return self.ground + 2 * degrees

    def contrast(self) -> float:
        """The largest weight over the least that is not zero, of edges or grounds. Collective."""
        least = min(np.min(each, where=each > 0, initial=np.inf) for each in self._entries)
        return self.largest() / self.comm.allreduce(float(least), MPI.MIN)

    def edge_contrast(self) -> float:
        """The same among the edges alone. A node's tiny capacity is no weak link. Collective."""
        least = np.min(self.weights, where=self.weights > 0, initial=np.inf)
        return global_max(self.comm, self.weights) / self.comm.allreduce(float(least), MPI.MIN)

    @property
    def _entries(self) -> tuple[Floats, Floats]:
        return self.weights, self.ground

    def largest(self) -> float:
        """The largest weight or ground. Collective."""
        return global_max(self.comm, [each.max(initial=0) for each in self._entries])

    def normalised(self) -> "GroundedLaplacian":
        """A multiple of order one, whose solutions stay in the range of float32. Collective."""
        scale = 1 / (self.largest() or 1.0)
        return replace(self, weights=scale * self.weights, ground=scale * self.ground)

    def row_starts(self) -> Indices:
        """The first row of each rank, and the number of rows. Collective."""
        return np.cumsum([0, *self.comm.allgather(len(self.ground))])

    def rows(self) -> sparse.csr_array:
        """This rank's assembled rows, with global column numbers. Collective."""
        starts = self.row_starts()
        size = len(self.ground)
        own = np.arange(size, dtype=PETSc.IntType)
        number = np.concatenate([starts[self.comm.rank] + own, self.ghosts], dtype=PETSc.IntType)
        real = (self.weights > 0) & (self.edges[:, 0] != self.edges[:, 1])
        edges = self.edges[real]
        row, column = np.concatenate([edges, edges[:, ::-1]]).T
        mine = row < size
        weights = np.tile(self.weights[real], 2)[mine]
        values = np.concatenate([self.ground + sum_by(row[mine], weights, size), -weights])
        places = np.concatenate([own, row[mine]]), number[np.concatenate([own, column[mine]])]
        return sparse.csr_array((values, places), shape=(size, starts[-1]))

    def to_petsc(self) -> PETSc.Mat:
        """The assembled matrix. Collective."""
        matrix = create_matrix(self.comm, self.rows())
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix
