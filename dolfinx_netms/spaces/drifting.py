"""A space for an operator that is not symmetric, whose products PETSc forms and factorises."""

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import combined, create_matrix, product
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.ksp import KspSolver
from dolfinx_netms.operators.operator import Jacobian
from dolfinx_netms.spaces.layout import Layout
from dolfinx_netms.spaces.nodal import NodalSpace
from dolfinx_netms.spaces.reduced import ReducedSpace
from dolfinx_netms.spaces.space import SolverSettings, Space


class DriftingSpace(Space):
    """A network's space with the drift added to its stiffness. Unknowns follow the layout.

    Args:
        symmetric: The space with the operator's other terms.
        drift: The drift along each touching edge.
    """

    def __init__(self, symmetric: NodalSpace | ReducedSpace, drift: Floats) -> None:
        network = symmetric.network
        self._layout = layout = Layout(symmetric)
        self._nodes = len(network.x)
        self.size = layout.size
        self.local_size = layout.local_size
        self.is_reduced = symmetric.is_reduced
        self._prolongation = layout.prolongation()
        self._mass = layout.mass()

        local = Jacobian(drift=drift).edge_matrix(network, np.arange(len(drift)))[: self._nodes]
        columns = network.index_map.local_to_global(local.indices.astype(np.int32))
        rows = sparse.csr_array(
            (local.data, columns, local.indptr), (self._nodes, network.num_nodes)
        )
        carried = create_matrix(network.comm, rows).ptap(self._prolongation)
        self._stiffness = combined(carried, (1.0, layout.stiffness()))

    def restrict(self, pattern: Pattern) -> Floats:
        return product(self._prolongation, pattern.dense(self._nodes), transpose=True)

    def prolong(self, x: Floats) -> Floats:
        return product(self._prolongation, x)

    def inner(self, left: Floats, right: Floats) -> Floats:
        return global_sum(self._layout.comm, left.T @ right)

    def stiffness(self, x: Floats) -> Floats:
        return product(self._stiffness, x)

    def mass(self, x: Floats) -> Floats:
        return product(self._mass, x)

    def solver(self, shift: float, settings: SolverSettings) -> KspSolver:
        options = policy.checked_options(settings.petsc_options)
        matrix = self._layout.shifted(self._stiffness, shift, self._mass)
        return KspSolver(matrix, policy.unsymmetric_options(options), options)
