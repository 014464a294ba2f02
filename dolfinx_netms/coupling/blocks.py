"""A coupled problem's matrices as PETSc nests, for a solver of the user's own."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.petsc import create_matrix, create_vector, transposed
from dolfinx_netms.linalg.sparse_matrix import own_columns, own_diagonal
from dolfinx_netms.problems.assembled import Assembled


@dataclass(frozen=True)
class BlockSystem:
    """``mass dz/dt + stiffness z = load`` for z = (x, p), as PETSc nests.

    x holds the network's unknowns, as in an uncoupled problem's system, and p the dofs of the
    continuum. The nodal values are ``u = lift + restrictionᵀ x + trace p``. A Dirichlet dof has
    only a diagonal entry in ``stiffness``, and that entry times its value in ``load``; the values
    count as constant in time.

    Attributes:
        stiffness: Two by two blocks, symmetric if the form a is and there is no flow.
        mass: Likewise; None for a steady problem.
        load: Two vectors.
        restriction: R, the network's unknowns by nodes.
        trace: Nodes by dofs: the values at the nodes of interfaces without resistance, and in a
            reduced model the share of p that nodes follow where exchange is strong.
        lift: The network's Dirichlet values, and zero at other nodes.
    """

    stiffness: PETSc.Mat
    mass: PETSc.Mat | None
    load: PETSc.Vec
    restriction: PETSc.Mat
    trace: PETSc.Mat
    lift: PETSc.Vec


def block_system(comm: MPI.Comm, parts: Assembled, dofs: int, *, steady: bool) -> BlockSystem:
    """The blocks of a system whose last rows on this rank are some dofs. Collective."""
    unknowns = len(parts.load) - dofs
    numbers = own_columns(comm, parts.stiffness).start + np.arange(len(parts.load))
    fields = [
        PETSc.IS().createGeneral(own.astype(PETSc.IntType), comm)
        for own in np.split(numbers, [unknowns])
    ]

    def nest(rows: sparse.csr_array) -> PETSc.Mat:
        whole = create_matrix(comm, rows)
        blocks = [[whole.createSubMatrix(test, trial) for trial in fields] for test in fields]
        return PETSc.Mat().createNest(blocks, comm=comm)

    at_nodes, at_dofs = np.split(parts.lift, [len(parts.lift) - dofs])
    on_x, on_p = np.split(parts.load, [unknowns])
    on_p = on_p + own_diagonal(comm, parts.stiffness)[unknowns:] * at_dofs
    first, stop = parts.prolongation.getOwnershipRange()
    nodes = PETSc.IS().createStride(stop - first, first, 1, comm)
    prolongation, trace = (parts.prolongation.createSubMatrix(nodes, own) for own in fields)
    return BlockSystem(
        nest(parts.stiffness),
        None if steady else nest(parts.mass),
        PETSc.Vec().createNest([create_vector(comm, own) for own in (on_x, on_p)], comm=comm),
        transposed(prolongation),
        trace,
        create_vector(comm, at_nodes),
    )
