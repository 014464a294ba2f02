"""The block system of a network and a continuum."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.petsc import create_vector
from dolfinx_netms.coupling.algebra import combined, diagonal_of, scaled, times, transposed
from dolfinx_netms.coupling.operators import NetworkOperators


@dataclass(frozen=True)
class BlockSystem:
    """``mass dz/dt + stiffness z = load`` for z = (x, p), as PETSc nests.

    x holds the network's unknowns, as in an uncoupled problem's system, and p the dofs of the
    continuum. The nodal values are ``u = lift + restrictionᵀ x + trace p``. A Dirichlet dof has
    only a diagonal entry in ``stiffness``, and that entry times its value in ``load``; the values
    count as constant in time.

    Attributes:
        stiffness: Two by two blocks, symmetric if the form a is.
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


class Blocks:
    """Stiffness + shift × mass, with the continuum's Dirichlet dofs eliminated. Collective.

    Args:
        operators: The network's share.
        stiffness: The form a, assembled without Dirichlet conditions.
        mass: The same for the mass form, if there is one.
        fixed: This rank's Dirichlet dofs.
        shift: One over the time step; zero for a steady problem.

    Attributes:
        nest: The matrix.
        continuum_mass: The whole mass of the continuum's dofs, Dirichlet ones included.
    """

    def __init__(
        self,
        operators: NetworkOperators,
        stiffness: PETSc.Mat,
        mass: PETSc.Mat | None,
        fixed: Mask,
        shift: float,
    ) -> None:
        self.operators, self.fixed, self.shift = operators, fixed, shift
        self.stiffness, self.mass, self._free = stiffness, mass, np.where(fixed, 0.0, 1.0)
        comm = operators.network.comm
        self._whole = combined(stiffness, (1.0, operators.continuum_stiffness))
        self._upper = operators.off_diagonal
        if not operators.model.steady:
            own = [] if mass is None else [(1.0, mass)]
            self.continuum_mass = combined(operators.continuum_mass, *own)
            if shift:
                self._whole = combined(self._whole, (shift, self.continuum_mass))
                self._upper = combined(self._upper, (shift, operators.off_diagonal_mass))
        diagonal = np.abs(diagonal_of(self._whole))
        self._pivots = np.where(
            diagonal > 0, diagonal, max(comm.allgather(diagonal.max(initial=0)))
        )
        continuum = scaled(self._whole, self._free, self._free)
        continuum.setDiagonal(
            create_vector(comm, self._pivots * fixed), PETSc.InsertMode.ADD_VALUES
        )
        upper = scaled(self._upper, None, self._free)
        blocks = [[operators.block(shift), upper], [transposed(upper), continuum]]
        self.nest = PETSc.Mat().createNest(blocks, comm=comm)

    def lifted(self, on_x: Floats, on_p: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Both loads, with the continuum's Dirichlet values brought in."""
        on_x = on_x - times(self._upper, values)
        on_p = np.where(self.fixed, self._pivots * values, on_p - times(self._whole, values))
        return on_x, on_p

    def stored(self, x: Floats, p: Floats) -> tuple[Floats, Floats]:
        """The mass times a state."""
        upper = self.operators.off_diagonal_mass
        on_x = times(self.operators.mass, x) + times(upper, p)
        return on_x, times(self.continuum_mass, p) + times(upper, x, transpose=True)

    def system(self, loads: tuple[Floats, Floats], lift: Floats) -> BlockSystem:
        """Copies of the blocks for the user, with the lifted loads."""
        operators, comm, mass = self.operators, self.operators.network.comm, None
        if not operators.model.steady:
            continuum = scaled(self.continuum_mass, self._free, self._free)
            upper = scaled(operators.off_diagonal_mass, None, self._free)
            blocks = [[operators.mass.copy(), upper], [transposed(upper), continuum]]
            mass = PETSc.Mat().createNest(blocks, comm=comm)
        copies = [[self.nest.getNestSubMatrix(i, j).copy() for j in (0, 1)] for i in (0, 1)]
        return BlockSystem(
            PETSc.Mat().createNest(copies, comm=comm),
            mass,
            PETSc.Vec().createNest([create_vector(comm, load) for load in loads], comm=comm),
            transposed(operators.prolongation),
            operators.trace.copy(),
            create_vector(comm, lift),
        )
