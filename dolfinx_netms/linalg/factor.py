"""The approximate Cholesky factorisation of a grounded Laplacian.

Nodes of degree three or less are eliminated exactly, and iterations run on the *core* that is
left. The core is factorised by sampled elimination (Kyng and Sachdeva), with the sampling rule
that Chen, Liang and Biros give in arXiv:2011.07769.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx.common import Timer

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.parallel import global_any, global_max
from dolfinx_netms.base.routing import Blocks, Route
from dolfinx_netms.linalg.elimination import Elimination, Graph
from dolfinx_netms.linalg.interface import InterfaceFactor, SharedNodes
from dolfinx_netms.linalg.kernels import sorting, sweeps
from dolfinx_netms.linalg.kernels.sorting import INDEX
from dolfinx_netms.linalg.kernels.sweeps import CHUNK, Edges, Rows
from dolfinx_netms.linalg.matrix import GroundedLaplacian
from dolfinx_netms.linalg.rows import add_parts, empty_parts

#: While no entry has changed by more than this factor, an old factor still shows the error.
_FURTHEST = 8.0
#: Beyond this scatter in the logarithms of the changes, a new factor saves more than it costs.
_SCATTER = 0.25


@dataclass(frozen=True)
class _Sampled:
    """The core that was factorised: its nodes, their places in the factor, and its matrix."""

    nodes: Indices
    place: Indices
    edges: Edges


class ApproximateFactor:
    """M ≈ A for a grounded Laplacian A. Making one, and all methods, are collective.

    Each edge between ranks is kept by the lower one, so A is the sum of the ranks' graphs.

    Args:
        matrix: A.
        seed: The seed of the sampling.

    Attributes:
        scale: The factor by which A was brought to order one. All but ``apply`` work on that.
        size: The rows of a work array.
        core_size: How many of them, at its end, are the core's.
        place: Where this rank's rows of A are in it.
        samplings: How often the core has been factorised.
    """

    samplings = 0

    def __init__(self, matrix: GroundedLaplacian, seed: int = 0) -> None:
        self.comm = matrix.comm
        self._seed = seed
        self._order = None if matrix.x is None else sorting.morton_order(matrix.x)
        self._sampled_for: _Sampled | None = None
        self.update(matrix)

    def update(self, matrix: GroundedLaplacian) -> None:
        """Take a matrix on the same nodes. The core's factor is kept while the core is near it."""
        for stale in ("_exact", "_core", "amplification", "largest_inverse_pivot"):
            vars(self).pop(stale, None)
        with Timer("netms: approximate Cholesky"):
            graph, held, self.scale = _own_graph(matrix)
            exact = Elimination(graph, held, self._seed, self._order)
            del graph
            exact.eliminate_exactly()
            in_core, core = exact.remainder()
            if not self._keep_core_factor(in_core, core):
                self._factorise_core(in_core, core, held[in_core], matrix)
            assert self._sampled_for is not None
            self._exact, place = exact.columns(np.float64, self._sampled_for.place)
        self.size = len(place)
        self.core_size = len(in_core)
        self.place = place[: len(matrix.ground)]

    def _factorise_core(
        self, in_core: Indices, core: Graph, held: Mask, matrix: GroundedLaplacian
    ) -> None:
        self._sampled_for = None
        vars(self).pop("_sampled", None)
        sampled = Elimination(core, held, self._seed)
        sampled.eliminate_all()
        between, schur = sampled.remainder()
        self._sampled, place = sampled.columns(np.float32)
        del sampled
        self._core = _sorted_edges(core, place)
        self._interface = None
        if self.comm.size > 1:
            shared = _shared_nodes(matrix, in_core[between])
            self._interface = InterfaceFactor(self.comm, schur, shared, self._seed, self.comm.size)
        self._sampled_for = _Sampled(in_core, place, self._core)
        self.samplings += 1

    def _keep_core_factor(self, in_core: Indices, core: Graph) -> bool:
        """Take in a new core, if the factor of the old one serves it on every rank."""
        old = self._sampled_for
        if old is None or global_any(self.comm, not np.array_equal(old.nodes, in_core)):
            return False
        self._core = _sorted_edges(core, old.place)
        return not global_any(self.comm, not _is_near(self._core, old.edges))

    @property
    def entries(self) -> tuple[int, int]:
        """This rank's entries of the factor: for its inner nodes, and for those between ranks."""
        inner = len(self._exact.rows) + len(self._sampled.rows)
        return inner, self._interface.entries if self._interface else 0

    def reduce(self, work: Rows) -> tuple[Rows, Floats]:
        """Pass a right-hand side b on to the core.

        Returns the core's rows of it, and what our other rows add to bᵀ A⁻¹ b.
        """
        count = len(self._exact.inverse_pivots)
        parts = empty_parts(count, like=work)
        sweeps.substitute_forward(self._exact, work, parts)
        return work[count:], add_parts(parts)

    def extend(self, work: Rows) -> None:
        """Complete the solution, after the core's rows have been solved for in place."""
        sweeps.substitute_back(self._exact, work)

    def start_preconditioning(self, z: Rows) -> Floats:
        """Do all of z ← M⁻¹ z on the core but the last sweep. Returns our share of zᵀ M⁻¹ z."""
        count = len(self._sampled.inverse_pivots)
        parts = empty_parts(count, like=z)
        sweeps.substitute_forward(self._sampled, z, parts)
        return add_parts(parts) + (self._interface.solve(z[count:]) if self._interface else 0.0)

    def concentrate(self, r: Rows) -> None:
        """Add up the ranks' terms of a residual on the core, each node's on one rank."""
        if self._interface:
            self._interface.concentrate(r[len(self._sampled.inverse_pivots) :])

    def apply(self, rhs: Floats) -> Floats:
        """M⁻¹ times this rank's part of a vector."""
        work = np.zeros(self.size)
        work[self.place] = rhs
        core, _ = self.reduce(work)
        self.start_preconditioning(core)
        sweeps.substitute_back(self._sampled, core)
        self.extend(work)
        return self.scale * work.take(self.place)

    def next_direction(
        self, vectors: tuple[Rows, Rows, Rows, Rows], factors: Rows
    ) -> tuple[Floats, Floats]:
        """The last sweep, fused with a step of CG. Returns our shares of zᵀ z and pᵀ A p."""
        squares = empty_parts(len(self._core.ground), like=factors)
        energies = np.empty_like(squares)
        sweeps.next_direction(self._sampled, self._core, vectors, factors, squares, energies)
        return add_parts(squares), add_parts(energies)

    @cached_property
    def amplification(self) -> float:
        """About ‖A⁻¹ diag(A)‖ on the core: how much the rounding of a vector can grow."""
        ends, weights, ground, _ = self._core
        diagonal = ground.copy()
        sweeps.add_degrees(ends, weights, diagonal)
        self.start_preconditioning(diagonal)
        sweeps.substitute_back(self._sampled, diagonal)
        return global_max(self.comm, diagonal)

    @cached_property
    def largest_inverse_pivot(self) -> float:
        """How far the weakest node lies below the strongest."""
        both = (self._exact, self._sampled)
        return global_max(self.comm, [part.inverse_pivots.max(initial=0) for part in both])


def _is_near(new: Edges, old: Edges) -> bool:
    grounded = old.ground > 0
    if not (np.array_equal(new.ends, old.ends) and np.array_equal(new.ground > 0, grounded)):
        return False
    on_edges = new.weights / old.weights
    for ratios in (on_edges, new.ground[grounded] / old.ground[grounded]):
        if not 1 / _FURTHEST <= ratios.min(initial=1) <= ratios.max(initial=1) <= _FURTHEST:
            return False
    sample = np.log(on_edges[:: len(on_edges) // 10_000 | 1])
    return not len(sample) or bool(sample.std() <= _SCATTER)


def _own_graph(matrix: GroundedLaplacian) -> tuple[Graph, Mask, float]:
    """This rank's terms of the matrix, scaled to order one, and which of its nodes are shared."""
    comm = matrix.comm
    size = len(matrix.ground)
    scale = float(2.0 ** -np.frexp(matrix.largest())[1])
    weights = scale * matrix.weights
    ground = np.concatenate([scale * matrix.ground, np.zeros(len(matrix.ghosts))])
    held = np.zeros(len(ground), dtype=bool)
    if comm.size > 1:
        rows = Blocks(comm, size)
        owners = rows.ranks_of(matrix.ghosts)
        outer = np.maximum(matrix.edges[:, 0], matrix.edges[:, 1])
        cut = np.flatnonzero((outer >= size) & (weights > 0))
        ghost = outer[cut] - size
        weights[cut[owners[ghost] < comm.rank]] = 0.0
        reached = np.unique(ghost[owners[ghost] > comm.rank])
        asked = Route(comm, owners[reached]).send(matrix.ghosts[reached].astype(np.int64))
        held[size + reached] = held[asked - rows.first] = True
    ends = np.ascontiguousarray(matrix.edges, dtype=np.int32).view(INDEX)
    return Graph(ends, weights, ground), held, scale


def _shared_nodes(matrix: GroundedLaplacian, nodes: Indices) -> SharedNodes:
    """Some of a matrix's rows and ghosts. With no coordinates, their numbers stand for those."""
    size = len(matrix.ground)
    rows = Blocks(matrix.comm, size)
    numbers = rows.first + nodes.astype(np.int64)
    numbers[nodes >= size] = matrix.ghosts[nodes[nodes >= size] - size]
    points = numbers[:, None] if matrix.x is None else matrix.x[nodes]
    return SharedNodes(numbers, rows.ranks_of(numbers), points.astype(np.float64))


def _sorted_edges(graph: Graph, place: Indices) -> Edges:
    ends = np.empty_like(graph.ends)
    weights = np.empty_like(graph.weights)
    ground = np.empty_like(graph.ground)
    ground[place] = graph.ground
    stops = np.empty(len(place) + 1, INDEX)
    sorting.sort_edges(graph.ends, graph.weights, place, stops, ends, weights)
    starts = np.concatenate([stops[:1] * 0, stops[CHUNK - 1 : -1 : CHUNK], stops[-1:]])
    return Edges(ends, weights, ground, starts)
