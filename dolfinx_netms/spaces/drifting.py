"""A network's spaces for an operator that is not symmetric, whose matrices PETSc holds."""

from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_max, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import combined, create_matrix, product
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.ksp import KspSolver
from dolfinx_netms.linalg.unsymmetric import TransportSolver
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian
from dolfinx_netms.operators.operator import Jacobian
from dolfinx_netms.spaces.layout import Layout
from dolfinx_netms.spaces.nodal import NodalSpace
from dolfinx_netms.spaces.reduced import ReducedSpace
from dolfinx_netms.spaces.space import Solver, SolverSettings, Space


def nodal_matrix(
    network: Network,
    jacobian: Jacobian,
    free: Mask | None = None,
    order: Indices | None = None,
) -> PETSc.Mat:
    """An operator's matrix on the nodes. Collective.

    Args:
        network: The network.
        jacobian: The operator.
        free: The unknown nodes, if not all. The others keep only a positive diagonal entry.
        order: This rank's nodes in the order of the matrix's rows, if that is not their own.
    """
    nodes = len(network.x)
    free = np.ones(nodes, dtype=bool) if free is None else free
    place = np.arange(nodes) if order is None else np.argsort(order)
    numbers = network.with_ghosts(network.index_map.local_range[0] + place)
    entries = jacobian.edge_matrix(network, np.arange(len(network.touching_edges)))[:nodes].tocoo()
    kept = free[entries.row] & network.with_ghosts(free)[entries.col]
    diagonal = np.zeros(nodes) if jacobian.diagonal is None else jacobian.diagonal
    largest = global_max(network.comm, np.append(entries.data, diagonal)) or 1.0
    values = np.append(entries.data[kept], np.where(free, diagonal, largest))
    rows = np.append(place[entries.row[kept]], place)
    columns = np.append(numbers[entries.col[kept]], numbers[:nodes])
    matrix = sparse.csr_array((values, (rows, columns)), shape=(nodes, network.num_nodes))
    return create_matrix(network.comm, matrix)


class DriftingNodalSpace(NodalSpace):
    """The values at all nodes, for an operator with a drift."""

    is_definite = False

    def _with_shift(self, shift: float) -> Jacobian:
        diagonal = shift * self.network.capacity + self.regulariser(shift)
        return self._jacobian + Jacobian(diagonal=diagonal)

    @cached_property
    def _operator(self) -> PETSc.Mat:
        return nodal_matrix(self.network, self._jacobian, self.free)

    def stiffness(self, x: Floats) -> Floats:
        return product(self._operator, x)

    def solver(self, shift: float, settings: SolverSettings) -> Solver:
        network = self.network
        options = policy.checked_options(settings.petsc_options)
        assemble = partial(nodal_matrix, network, self._with_shift(shift), self.free)
        direct = policy.asks_for_direct(options)
        if direct is None:
            every_edge = np.ones(len(network.touching_edges))
            direct = policy.is_small(laplacian(network, conductance=every_edge))
        if direct or "pc_type" in options:
            defaults = policy.unsymmetric_options(options, network.comm.size, network.num_nodes)
            return KspSolver(assemble(), defaults, options)
        return TransportSolver(partial(assemble, self._flow_order), self._flow_order, options)

    def solver_after(self, earlier: Solver, shift: float, settings: SolverSettings) -> Solver:
        return self.solver(shift, settings)

    @cached_property
    def _flow_order(self) -> Indices:
        from dolfinx_netms.linalg.kernels.upstream import flow_order

        drift = self._jacobian.drift
        assert drift is not None
        nodes = len(self.free)
        edges = self.network.touching_edges
        along = np.where(drift[:, None] > 0, edges, edges[:, ::-1])
        upstream, downstream = along[(drift != 0) & (edges.max(axis=1) < nodes)].T
        return flow_order(upstream, downstream, nodes)


class DriftingSpace(Space):
    """A multiscale space with the drift added to its stiffness. Unknowns follow the layout.

    Args:
        symmetric: The space with the operator's symmetric terms.
        skew: The others, as a matrix on the nodes.
    """

    def __init__(self, symmetric: ReducedSpace, skew: PETSc.Mat) -> None:
        network = symmetric.network
        self.symmetric = symmetric
        self._layout = layout = Layout(symmetric)
        self._nodes = len(network.x)
        self.size = layout.size
        self.local_size = layout.local_size
        self.is_reduced = symmetric.is_reduced
        self._prolongation = layout.prolongation()
        self._mass = layout.mass()
        self._stiffness = combined(skew.ptap(self._prolongation), (1.0, layout.stiffness()))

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
        defaults = policy.unsymmetric_options(options, self._layout.comm.size, self.size)
        return KspSolver(matrix, defaults, options)
