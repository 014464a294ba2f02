"""The coarse system of a space, for one set of Dirichlet nodes."""

import numpy as np
from dolfinx.common import Timer
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.ksp import is_same_shift
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.multiscale import dependence, functions
from dolfinx_netms.multiscale.coarse_matrix import CoarseMatrix, CoarseSolver
from dolfinx_netms.multiscale.galerkin import galerkin_products
from dolfinx_netms.multiscale.space import MultiscaleSpace


class CoarseSystem:
    """R, L_H = R (L + diag r) Rᵀ and C_H = R C Rᵀ, with R masked at the fixed nodes. Collective.

    Dependent functions are left out, so ``size`` can be less than the space's.

    Args:
        space: The space.
        free: This rank's nodes that are not fixed.
        reaction: r at this rank's nodes.
        conductance: Weights of this rank's edges to use instead of the network's.
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        free: Mask,
        reaction: Floats,
        conductance: Floats | None = None,
    ) -> None:
        network, comm = space.network, space.network.comm
        self.free, self.reaction, self._cover = free, reaction, space.cover
        self._masked = np.flatnonzero(~free)
        self._rows = dependence.without_overlap_of_full_patches(space.cover, space.bases)
        self._count = sum(map(len, self._rows))
        # Halfway between the norm that bounds the energy and the plain one, so that neither a
        # strong nor a weak node hides the others.
        weight = np.where(network.degree > 0, np.sqrt(network.degree), 1.0)
        weights = {"mass": network.capacity}
        if self._count <= dependence.DENSE_LIMIT:
            weights["gram"] = weight
        if global_any(comm, reaction):
            weights["reaction"] = reaction
        conductance = network.conductance if conductance is None else conductance
        with Timer("netms: Galerkin products"):
            stiffness, others = galerkin_products(
                space.cover, self._rows, free, conductance, list(weights.values())
            )
        terms = dict(zip(weights, others, strict=True))
        if "reaction" in terms:
            stiffness = stiffness + terms["reaction"]

        norms, lost = dependence.split_norms(space.cover, self._rows, free, weight)
        self._kept = np.flatnonzero(norms > 1e-20 * lost)
        if "gram" in terms and len(self._kept):
            gram = CoarseMatrix.from_terms(comm, terms["gram"]).select(self._kept)
            constants = np.concatenate([np.arange(len(rows)) < 2 for rows in self._rows])
            self._kept = self._kept[dependence.independent_functions(gram, constants[self._kept])]
        self.size = len(self._kept)
        self.stiffness = CoarseMatrix.from_terms(comm, stiffness).select(self._kept)
        self.mass = CoarseMatrix.from_terms(comm, terms["mass"]).select(self._kept)
        self._last_solver: tuple[float, Options | None, CoarseSolver] | None = None

    @property
    def may_be_dependent(self) -> bool:
        """Whether the system was too large to search for dependent functions."""
        return self._count > dependence.DENSE_LIMIT

    def solver(self, shift: float, petsc_options: Options | None = None) -> CoarseSolver:
        """A solver for L_H + shift C_H. The last one is kept. Collective."""
        last = self._last_solver
        if last is None or last[1] != petsc_options or not is_same_shift(last[0], shift):
            self._last_solver = last = None
            with Timer("netms: coarse factorisation"):
                solver = CoarseSolver(self.stiffness, self.mass, shift, petsc_options)
            self._last_solver = last = (shift, petsc_options, solver)
        return last[2]

    def restrict(self, values: Floats) -> Floats:
        """R times a block of nodal values. Collective."""
        masked = values.copy()
        masked[self._masked] = 0.0
        return functions.restrict(self._cover, self._rows, masked)[self._kept]

    def prolong(self, coefficients: Floats) -> Floats:
        """Rᵀ times a block of coefficients."""
        padded = np.zeros((self._count, coefficients.shape[1]))
        padded[self._kept] = coefficients
        values = functions.prolong(self._cover, self._rows, padded)
        values[self._masked] = 0.0
        return values

    def prolongation_rows(self) -> sparse.csr_array:
        """The rows of Rᵀ for this rank's nodes."""
        cover, size = self._cover, len(self.free)
        pieces = [cover.piece(patch, cover.order) for patch in range(cover.num_patches)]
        counts = [len(rows) for rows in self._rows]
        lengths = np.repeat([len(piece) for piece in pieces], counts)
        columns = (
            np.concatenate([rows.ravel() for rows in self._rows]),
            np.concatenate(list(map(np.tile, pieces, counts))),
            np.concatenate([[0], np.cumsum(lengths)]),
        )
        whole = sparse.csc_array(columns, shape=(len(cover.cell), self._count))
        return sparse.diags_array(self.free * 1.0) @ whole[:, self._kept].tocsr()[:size]


def shared_system(space: MultiscaleSpace, free: Mask, reaction: Floats) -> CoarseSystem:
    """The space's last coarse system if that fits, or else a new one. Collective."""
    last = space.recent_systems.get("last")
    fits = last and np.array_equal(last.free, free) and np.array_equal(last.reaction, reaction)
    if global_any(space.network.comm, not fits):
        space.recent_systems.clear()
        space.recent_systems["last"] = CoarseSystem(space, free, reaction)
    return space.recent_systems["last"]
