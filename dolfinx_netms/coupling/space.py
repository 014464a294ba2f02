"""The space of a coupled problem: the network's unknowns, and then the continuum's dofs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, scale_rows
from dolfinx_netms.base.parallel import global_max, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import (
    combined,
    create_vector,
    diagonal_of,
    product,
    scaled,
    transposed,
)
from dolfinx_netms.coupling.continuum import Assembled
from dolfinx_netms.coupling.linear import BlockSolver
from dolfinx_netms.coupling.network_blocks import NetworkBlocks
from dolfinx_netms.spaces.space import SolverSettings, Space

#: Two by two matrices.
Blocks = list[list[PETSc.Mat]]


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


class CoupledSpace(Space):
    """Values u = Rᵀ x + G p and p, where p is zero at the fixed dofs. Collective.

    Args:
        blocks: The network's share, with R and G.
        continuum: The continuum's own matrices.
    """

    def __init__(self, blocks: NetworkBlocks, continuum: Assembled) -> None:
        self.blocks = blocks
        self._continuum = continuum
        self._comm = blocks.layout.comm
        self._free = np.where(continuum.fixed, 0.0, 1.0)
        self._nodes = len(blocks.side.fixed)
        self._split = [blocks.layout.local_size]
        self.local_size = blocks.layout.local_size + len(self._free)
        self.size = self._comm.allreduce(self.local_size)
        self.is_reduced = blocks.is_reduced

    def restrict(self, pattern: Pattern) -> Floats:
        at_nodes, at_dofs = np.split(pattern.dense(self._nodes + len(self._free)), [self._nodes])
        on_x = product(self.blocks.prolongation, at_nodes, transpose=True)
        on_p = at_dofs + product(self.blocks.trace, at_nodes, transpose=True)
        return np.concatenate([on_x, self._free * on_p])

    def prolong(self, x: Floats) -> Floats:
        x, p = np.split(x, self._split)
        p = scale_rows(self._free, p)
        return np.concatenate([self.blocks.prolong(x, p), p])

    def lifted(self, fixed_values: Pattern) -> Pattern:
        y = fixed_values.dense(self._nodes + len(self._free))
        y[: self._nodes] += product(self.blocks.trace, y[self._nodes :])
        return Pattern.of(y)

    def unfollowed(self, y: Floats) -> Floats:
        return y[: self._nodes] - product(self.blocks.trace, y[self._nodes :])

    def inner(self, left: Floats, right: Floats) -> Floats:
        return global_sum(self._comm, left.T @ right)

    def stiffness(self, x: Floats) -> Floats:
        return self._apply(self._stiffness, x)

    def mass(self, x: Floats) -> Floats:
        return self._apply(self._mass, x)

    def solver(self, shift: float, settings: SolverSettings) -> BlockSolver:
        matrix = self._nest(self._shifted(shift) if shift else self._stiffness)
        return BlockSolver(matrix, self.blocks, self._continuum, settings.petsc_options)

    def for_user(self, load: Floats, lift: Floats, *, steady: bool) -> BlockSystem:
        """Copies of the blocks, with a projected load and the fixed values."""
        on_x, on_p = np.split(load, self._split)
        on_p = on_p + diagonal_of(self._stiffness[1][1]) * lift[self._nodes :]
        vectors = [create_vector(self._comm, part) for part in (on_x, on_p)]
        return BlockSystem(
            self._nest(_copies(self._stiffness)),
            None if steady else self._nest(_copies(self._mass)),
            PETSc.Vec().createNest(vectors, comm=self._comm),
            transposed(self.blocks.prolongation),
            self.blocks.trace.copy(),
            create_vector(self._comm, lift[: self._nodes]),
        )

    @cached_property
    def _stiffness(self) -> Blocks:
        blocks = self.blocks
        last = combined(self._continuum.stiffness, (1.0, blocks.continuum_stiffness))
        return self._masked([[blocks.stiffness, blocks.upper], [blocks.lower, last]], regular=True)

    @cached_property
    def _mass(self) -> Blocks:
        blocks = self.blocks
        own = [] if self._continuum.mass is None else [(1.0, self._continuum.mass)]
        upper = blocks.off_diagonal_mass
        last = combined(blocks.continuum_mass, *own)
        return self._masked([[blocks.mass, upper], [transposed(upper), last]], regular=False)

    def _shifted(self, shift: float) -> Blocks:
        (first, upper), (lower, last) = self._stiffness
        mass = self._mass
        return [
            [
                self.blocks.layout.shifted(first, shift, mass[0][0]),
                combined(upper, (shift, mass[0][1])),
            ],
            [combined(lower, (shift, mass[1][0])), combined(last, (shift, mass[1][1]))],
        ]

    def _masked(self, blocks: Blocks, regular: bool) -> Blocks:
        """The blocks without the fixed dofs, which keep a diagonal entry if it must be regular."""
        (first, upper), (lower, last) = blocks
        diagonal = np.abs(diagonal_of(last))
        last = scaled(last, self._free, self._free)
        if regular:
            pivots = np.where(diagonal > 0, diagonal, global_max(self._comm, diagonal))
            added = create_vector(self._comm, pivots * self._continuum.fixed)
            last.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
        return [[first, scaled(upper, None, self._free)], [scaled(lower, self._free, None), last]]

    def _apply(self, blocks: Blocks, z: Floats) -> Floats:
        x, p = np.split(z, self._split)
        return np.concatenate([product(left, x) + product(right, p) for left, right in blocks])

    def _nest(self, blocks: Blocks) -> PETSc.Mat:
        return PETSc.Mat().createNest(blocks, comm=self._comm)


def _copies(blocks: Blocks) -> Blocks:
    return [[block.copy() for block in row] for row in blocks]
