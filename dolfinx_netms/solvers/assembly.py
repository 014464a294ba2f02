"""A model's operators as PETSc objects, for users who solve or couple it themselves."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.petsc import create_matrix, create_vector
from dolfinx_netms.multiscale.coarse_matrix import SHIFTS, CoarseMatrix
from dolfinx_netms.network.laplacian import laplacian
from dolfinx_netms.solvers.model import Model


@dataclass(frozen=True)
class System:
    """``mass dx/dt + stiffness x = load``, whose nodal values are ``u = lift + restrictionᵀ x``.

    For a multiscale space x holds the coarse coefficients, and the values at free nodes outside
    the largest cluster. For the fine model it holds a value for every node; a Dirichlet node has
    only a diagonal entry in ``stiffness``, and no load.

    Attributes:
        restriction: R, unknowns by nodes, zero at the Dirichlet nodes.
        stiffness: L_H = R (L + diag r) Rᵀ.
        mass: C_H = R C Rᵀ.
        load: R (f − L lift).
        lift: The Dirichlet values, and zero at other nodes.
    """

    restriction: PETSc.Mat
    stiffness: PETSc.Mat
    mass: PETSc.Mat
    load: PETSc.Vec
    lift: PETSc.Vec


class Layout:
    """A model's unknowns in PETSc's numbering: rank by rank, coarse ones before nodal ones.

    All methods are collective.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._comm = model, model.network.comm
        self._own = model.coarse.mass.own if model.coarse else slice(0, 0)
        local = (self._own.stop - self._own.start, np.count_nonzero(model.nodal))
        self.local_size = int(sum(local))
        sizes = np.ravel(self._comm.allgather(local))
        is_coarse = np.repeat(np.tile([True, False], self._comm.size), sizes)
        self._coarse_numbers, self._nodal_numbers = map(np.flatnonzero, (is_coarse, ~is_coarse))
        self._first_nodal = int(sizes[1::2][: self._comm.rank].sum())
        self.size = len(is_coarse)

    def scatter(self, x: Floats) -> Floats:
        """This rank's PETSc entries of a vector of the model's unknowns."""
        return np.concatenate([x[self._own], x[self._model.num_coarse :]])

    def collect(self, entries: Floats) -> Floats:
        """The inverse of :meth:`scatter`."""
        head, tail = np.split(entries, [self._own.stop - self._own.start])
        return np.concatenate([*self._comm.allgather(head), tail])

    def _renumbered(self, rows: sparse.csr_array, numbers: np.ndarray) -> sparse.csr_array:
        entries = (rows.data, numbers[rows.indices], rows.indptr)
        return sparse.csr_array(entries, shape=(rows.shape[0], self.size))

    def _nodal_diagonal(self, values: Floats) -> sparse.csr_array:
        """A row for each of this rank's nodes, with its value in the column of its unknown."""
        nodal = self._model.nodal
        numbers = self._nodal_numbers[self._first_nodal + np.arange(np.count_nonzero(nodal))]
        entries = (values[nodal], (np.flatnonzero(nodal), numbers))
        return sparse.csr_array(entries, shape=(len(nodal), self.size))

    def _with_coarse(self, coarse: CoarseMatrix | None, nodal: sparse.csr_array) -> PETSc.Mat:
        if coarse is not None:
            assert self._model.coarse is not None
            shift = SHIFTS[1] * coarse.diagonal() * self._model.coarse.may_be_dependent
            rows = self._renumbered(coarse.shifted(shift), self._coarse_numbers)
            nodal = sparse.vstack([rows, nodal], format="csr")
        matrix = create_matrix(self._comm, nodal)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def stiffness(self) -> PETSc.Mat:
        """R (L + diag r) Rᵀ."""
        model = self._model
        rows = laplacian(model.network, model.reaction, free=model.free, kept=model.nodal).rows()
        coarse = model.coarse.stiffness if model.coarse else None
        return self._with_coarse(coarse, self._renumbered(rows, self._nodal_numbers))

    def mass(self) -> PETSc.Mat:
        """R C Rᵀ."""
        model = self._model
        rows = self._nodal_diagonal(model.network.capacity * model.free)[model.nodal]
        return self._with_coarse(model.coarse.mass if model.coarse else None, rows)

    def prolongation(self) -> PETSc.Mat:
        """Rᵀ: nodes by unknowns."""
        rows, coarse = self._nodal_diagonal(self._model.free.astype(float)), self._model.coarse
        if coarse is not None:
            rows = rows + self._renumbered(coarse.prolongation_rows(), self._coarse_numbers)
        return create_matrix(self._comm, rows, self.local_size)


def assemble(model: Model, load: Floats, lift: Floats) -> System:
    """The system of a model, given its projected load and its lift. Collective."""
    layout = Layout(model)
    return System(
        layout.prolongation().transpose(),
        layout.stiffness(),
        layout.mass(),
        create_vector(model.network.comm, layout.scatter(load)),
        create_vector(model.network.comm, lift),
    )
