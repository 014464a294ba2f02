"""The coarse system of a space, for one set of Dirichlet nodes."""

from collections.abc import Sequence

import numpy as np
from dolfinx.common import Timer
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask, are_equal
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.linalg.contract import is_same_shift
from dolfinx_netms.linalg.sparse_matrix import SparseMatrix, Split
from dolfinx_netms.linalg.sparse_solver import SparseSolver
from dolfinx_netms.spaces.multiscale import dependence
from dolfinx_netms.spaces.multiscale.coarse_matrix import CoarseMatrix
from dolfinx_netms.spaces.multiscale.galerkin import galerkin_products
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace

#: Multiples of coarse matrices, of which this rank has the same rows.
Combination = Sequence[tuple[float, sparse.csr_array]]


class CoarseSystem:
    """R, L_H = R (L + diag r) Rᵀ and C_H = R C Rᵀ, with R masked at the fixed nodes. Collective.

    Dependent functions are left out, so ``size`` can be less than the space's.

    Args:
        space: The space.
        free: This rank's nodes that are not fixed.
        reaction: r at this rank's nodes.
        conductance: Weights of the touching edges to use instead of the network's.
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        free: Mask,
        reaction: Floats,
        conductance: Floats | None = None,
    ) -> None:
        network = space.network
        self.free = free
        self.reaction = reaction
        self._masked = np.flatnonzero(~free)
        self._functions = dependence.without_overlap_of_full_patches(space.functions)
        self._count = int(self._functions.counts.sum())
        self.conductance = conductance
        conductance = (
            network.conductance if conductance is None else conductance[: len(network.edges)]
        )
        with Timer("netms: Galerkin products"):
            products = galerkin_products(
                self._functions, free, network.capacity, conductance, reaction
            )
        stiffness = CoarseMatrix.from_terms(network.comm, products.stiffness)
        mass = CoarseMatrix.from_terms(network.comm, products.mass)
        # What masking has left of a function may be nothing, or round-off.
        energy = stiffness.diagonal()
        is_whole = (products.lost == 0) & (energy + mass.diagonal() > 0)
        self._kept = np.flatnonzero(is_whole | (energy > 1e-20 * products.lost))
        searched = len(self._kept) and not self.may_be_dependent
        if searched and not dependence.are_independent(mass.select(self._kept)):
            self._drop_dependent()
        self.size = len(self._kept)
        self.mass = mass.select(self._kept)
        self.stiffness = stiffness.select(self._kept)
        #: The samples that nonlinear problems on it have drawn.
        self.quadratures: dict[object, object] = {}
        self._last_solver: tuple[Combination, Options | None, SparseSolver] | None = None

    def _drop_dependent(self) -> None:
        functions = self._functions
        degree = functions.cover.network.degree
        # Halfway between the norm that bounds the energy and the plain one, so that neither a
        # strong nor a weak node hides the others.
        weight = np.where(degree > 0, np.sqrt(degree), 1.0)
        terms = galerkin_products(functions, self.free, weight).mass
        gram = CoarseMatrix.from_terms(functions.cover.network.comm, terms).select(self._kept)
        constants = np.concatenate([np.arange(count) < 2 for count in functions.counts])
        self._kept = self._kept[dependence.independent_functions(gram, constants[self._kept])]

    @property
    def may_be_dependent(self) -> bool:
        """Whether the system was too large to search for dependent functions."""
        return self._count > dependence.DENSE_LIMIT

    def has(self, conductance: Floats | None, reaction: Floats) -> bool:
        """Whether its stiffness is that of some coefficients. Collective."""
        same = are_equal(conductance, self.conductance) and are_equal(reaction, self.reaction)
        return not global_any(self.mass.comm, not same)

    def project(
        self, conductance: Floats | None, diagonal: Floats, free: Mask | None = None
    ) -> sparse.csr_array:
        """This rank's rows of R (L + diag) Rᵀ for other coefficients, or free nodes. Collective."""
        free = self.free if free is None else free
        network = self._functions.cover.network
        own = None if conductance is None else conductance[: len(network.edges)]
        gains, losses = np.maximum(-diagonal, 0.0), np.maximum(diagonal, 0.0)
        if own is None and not global_any(network.comm, gains):
            terms = galerkin_products(self._functions, free, losses).mass
        else:
            products = galerkin_products(self._functions, free, gains, own, losses)
            terms = products.stiffness - products.mass
        return CoarseMatrix.from_terms(network.comm, terms).select(self._kept).rows

    def new_solver(self, combination: Combination, petsc_options: Options | None) -> SparseSolver:
        """A solver for a sum of matrices that has no negative eigenvalue. Collective."""

        def rows() -> sparse.csr_array:
            first, *others = (
                part if factor == 1 else factor * part for factor, part in combination
            )
            return sum(others, first)

        splits = [Split("network", self.mass.rows.shape[0])]
        matrix = SparseMatrix(self.mass.comm, rows, splits, is_symmetric=True, is_semidefinite=True)
        with Timer("netms: coarse factorisation"):
            return SparseSolver(matrix, petsc_options)

    def solver(
        self, combination: Combination, petsc_options: Options | None = None
    ) -> SparseSolver:
        """The same, but the last one is kept. Collective."""
        last = self._last_solver
        if last is None or last[1] != petsc_options or not _is_same(last[0], combination):
            self._last_solver = last = None
            solver = self.new_solver(combination, petsc_options)
            self._last_solver = last = (combination, petsc_options, solver)
        return last[2]

    def release(self) -> None:
        """Let go of the kept solver, since solutions may hold this system for a long time."""
        self._last_solver = None

    def restrict(self, values: Floats) -> Floats:
        """R times a block of nodal values. Collective."""
        nodes = np.flatnonzero(values.any(axis=1))
        return self.restrict_at(nodes, values[nodes])

    def restrict_at(self, nodes: Indices, values: Floats) -> Floats:
        """The same for a block that is zero but at some nodes. Collective."""
        free = self.free[nodes]
        return self._functions.restrict(nodes[free], values[free])[self._kept]

    def prolong(self, coefficients: Floats) -> Floats:
        """Rᵀ times a block of coefficients."""
        padded = np.zeros((self._count, coefficients.shape[1]))
        padded[self._kept] = coefficients
        values = self._functions.prolong(padded)
        values[self._masked] = 0.0
        return values

    def prolongation_rows(self, wanted: Mask | None = None) -> sparse.csr_array:
        """The rows of Rᵀ for this rank's nodes: all, or those that are wanted."""
        functions = self._functions
        cover = functions.cover
        counted = np.zeros(len(cover.cell), dtype=bool)
        counted[: len(self.free)] = self.free if wanted is None else self.free & wanted
        numbers = np.full(self._count, -1, dtype=np.int32)
        numbers[self._kept] = np.arange(self.size)
        of_patches = np.split(numbers, np.cumsum(functions.counts)[:-1])
        entries, columns, nodes, lengths = [np.zeros(0)], [numbers[:0]], [numbers[:0]], [0]
        for cell, block in functions.by_cell():
            inside = cover.order[cover.start[cell] : cover.start[cell + 1]]
            own = np.concatenate([of_patches[patch] for patch in cover.grid.cells[cell]])
            chosen = counted[inside]
            entries.append(block[chosen][:, own >= 0].ravel())
            columns.append(np.tile(own[own >= 0], np.count_nonzero(chosen)))
            nodes.append(inside[chosen])
            lengths += [int(np.count_nonzero(own >= 0))] * len(nodes[-1])
        listed = np.concatenate(nodes)
        arrays = (np.concatenate(entries), np.concatenate(columns), np.cumsum([*lengths, 0]))
        del entries, columns
        # Every other node gets the empty row at the end.
        places = np.full(len(self.free), len(listed))
        places[listed] = np.arange(len(listed))
        return sparse.csr_array(arrays, (len(listed) + 1, self.size))[places]


def _is_same(one: Combination, other: Combination) -> bool:
    return len(one) == len(other) and all(
        ours is theirs and is_same_shift(factor, other_factor)
        for (factor, ours), (other_factor, theirs) in zip(one, other, strict=True)
    )


def shared_system(
    space: MultiscaleSpace, free: Mask, reaction: Floats, conductance: Floats | None
) -> CoarseSystem:
    """The space's last coarse system if that fits, or else a new one. Collective."""
    last = space.recent_systems.get("last")
    has_mask = not global_any(space.network.comm, not (last and np.array_equal(last.free, free)))
    if not (last and has_mask and last.has(conductance, reaction)):
        if last is not None:
            last.release()
        last = None
        space.recent_systems.clear()
        space.recent_systems["last"] = CoarseSystem(space, free, reaction, conductance)
    return space.recent_systems["last"]
