"""The probe basis: local shapes of the whole network's response to smooth data."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Block, Floats, Indices, Mask
from dolfinx_netms.base.errors import require_positive
from dolfinx_netms.base.parallel import global_any, global_max, global_sum
from dolfinx_netms.base.resources import report_progress, require_memory
from dolfinx_netms.base.routing import Blocks
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.network.fields import Field, nonnegative_values
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.network.laplacian import edges_into, laplacian
from dolfinx_netms.spaces.multiscale.extension import fit_probes
from dolfinx_netms.spaces.multiscale.functions import Probes
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace

_log = logging.getLogger("dolfinx_netms.probes")

_RTOL = 1e-3
#: The solver takes this many loads at about the price of three.
_BLOCK = 16
_MAX_RANDOM_PROBES = 96
#: The typical phase, in radians, that a random wave turns through along each axis.
_WAVE_NUMBER = 3.0
#: How much the probes count in the fit, beside a source. Boundary values are the commonest load,
#: and a uniform one most of all.
_UNIFORM_WEIGHT = 10.0
_BOUNDARY_WEIGHT = 3.0
#: The response to a uniform value is followed by its first moments in time, to this many in all.
_MOMENTS = 3
_CHUNK = 8192


@dataclass(frozen=True, eq=False, kw_only=True)
class ProbeBasis:
    """In each patch, the constant and the leading shapes of some global solutions.

    The probes solve (L + r + C / time_scale) y = z, for a uniform value on each Dirichlet set and
    for smooth random boundary values and sources. So the basis depends on where the solution is
    fixed, but not on the values or the sources. It is far more accurate per mode than the spectral
    basis, and far cheaper to build and to keep.

    Args:
        dirichlet: The sets of nodes that problems will fix: labels, markers or node numbers.
        time_scale: The length of a typical run; None for steady problems.
        reaction: The problems' reaction, or their coefficient of exchange with a continuum.
        seed: The seed of the random probes.

    Example:
        >>> network = netms.gallery.pore_network("regular", 12, dim=2)
        >>> mesh = netms.create_coarse_mesh(network, 2)
        >>> basis = netms.ProbeBasis(dirichlet=["top"], time_scale=100.0)
        >>> netms.multiscale_space(mesh, network, modes=4, basis=basis).num_functions
        36
    """

    dirichlet: Sequence[Nodes] = ()
    time_scale: float | None = None
    reaction: Field = 0.0
    seed: int = 0
    #: As a space's first basis, it is kept as the probes and each patch's combinations of them.
    is_factored: ClassVar[bool] = True

    def add_to(self, space: MultiscaleSpace, modes: Indices) -> MultiscaleSpace:
        """The space with these modes. Collective."""
        cover = space.cover
        useful = int(np.minimum(modes, cover.sizes).max())
        probes, weight = self.probes(space.network, useful, cover.order)
        if not space.num_functions:
            bases = tuple(fit_probes(cover, probes, modes, weight))
            return replace(space, bases=bases, probes=probes)
        fields = np.zeros((len(cover.cell), probes.shape[1]))
        fields[cover.order] = probes
        return space.with_fields(fields[: len(weight)], modes, weight=weight)

    def probes(
        self, network: Network, modes: int, nodes: Indices | None = None
    ) -> tuple[Probes, Floats]:
        """The probes as columns, at some nodes and ghosts; and the weights to fit them in.

        :meta private:
        """
        nodes = np.arange(len(network.x)) if nodes is None else nodes
        sets = self._sets(network)
        free = network.cluster == 0
        for fixed in sets:
            free &= ~fixed
        density, diagonal = self._coefficients(network, free, grounded=bool(sets))
        random = min(max(2 * modes - _MOMENTS * len(sets), modes + 1), _MAX_RANDOM_PROBES)
        count = _MOMENTS * len(sets) + random
        needed = (4.0 * count + 500) * len(free)
        require_memory(network.comm, needed, f"{count} probes", "use fewer modes")

        loads = _Loads(network, sets, density, random, self.seed)
        solver = LinearSolver(laplacian(network, diagonal, free=free).normalised())
        probes = np.empty((len(nodes), count), dtype=np.float32)
        # Only the ghosts' rows travel: a copy of each block with them would be as large again.
        ghosts = np.flatnonzero(nodes >= len(free))
        numbers = network.index_map.ghosts[nodes[ghosts] - len(free)]
        at_ghosts = Blocks(network.comm, len(free)).fetching(numbers)
        done = 0
        for block, scale in _responses(solver, loads):
            columns = slice(done, done + len(scale))
            for first in range(0, len(probes), _CHUNK):
                rows = slice(first, first + _CHUNK)
                own = block.take(nodes[rows], 0, mode="clip")
                np.multiply(own, scale, out=probes[rows, columns])
            probes[ghosts, columns] = at_ghosts(block) * scale
            done = columns.stop
            report_progress("probes", done, count)
        _log.debug("%d probes took %d iterations in all", count, solver.iterations)
        return probes, np.where(free, network.degree + diagonal, 0.0)

    def _sets(self, network: Network) -> list[Mask]:
        """The Dirichlet sets that reach the largest cluster."""
        given: Any = self.dirichlet
        one = isinstance(given, str | np.ndarray) or callable(given)
        masks = [
            network.mask(nodes) & (network.cluster == 0) for nodes in ([given] if one else given)
        ]
        return [mask for mask in masks if global_any(network.comm, mask)]

    def _coefficients(self, network: Network, free: Mask, grounded: bool) -> tuple[Floats, Floats]:
        """How sources are spread over the nodes, and the diagonal of the probes' matrix."""
        reaction = nonnegative_values(network, self.reaction, "the reaction") * free
        density = _unit_sum(network, network.capacity * free) + _unit_sum(network, reaction)
        if not global_any(network.comm, density):
            density[free] = 1.0
        diagonal = reaction
        if self.time_scale is not None:
            diagonal += network.capacity * free / require_positive("time_scale", self.time_scale)
        if grounded:
            return density, diagonal
        if not global_any(network.comm, diagonal):
            diagonal += _slowest_rate(network) * _unit_sum(network, density)
        # A very long time scale must not round to a singular matrix.
        return density, diagonal + 1e-12 * network.degree


class _Loads:
    """The right-hand sides of the probes, in single precision and of order one. Collective."""

    def __init__(
        self, network: Network, sets: list[Mask], density: Floats, random: int, seed: int
    ) -> None:
        self.comm = network.comm
        self.sets = len(sets)
        self.size = len(density)
        self.density = (density / (global_max(self.comm, density) or 1.0)).astype(np.float32)
        frame = network.frame
        rng = np.random.default_rng(seed)
        # The grid resolves each axis alike, however flat the sample is.
        per_length = rng.normal(0, _WAVE_NUMBER, (random, network.dim)) / np.where(
            frame.extent > 0, frame.extent, 1
        )
        self._wave_vectors = (per_length @ frame.axes).T
        self._phases = rng.uniform(0, np.pi, random)
        self._x = network.with_ghosts(network.x) - frame.origin

        # A boundary has one dimension fewer than the sample, and so fewer patterns.
        on_boundary = random * (network.dim - 1) // (network.dim + 1) if sets else 0
        self.weights = np.repeat(
            [_UNIFORM_WEIGHT, _BOUNDARY_WEIGHT, 1.0], [self.sets, on_boundary, random - on_boundary]
        )
        fixed = np.any([np.zeros(self.size, dtype=bool), *sets], axis=0)
        inner, outer, conductance = edges_into(network, fixed)
        values = [network.with_ghosts(nodes)[outer] for nodes in sets]
        values += list(self._waves(outer, slice(on_boundary)).T)
        self._inner, row = np.unique(inner, return_inverse=True)
        share = conductance / (global_max(self.comm, conductance) or 1.0)
        through = sparse.csr_array(
            (share, (row, np.arange(len(row)))), (len(self._inner), len(row))
        )
        self._from_boundary = through @ np.reshape(values, (len(values), len(row))).T

    def _waves(self, nodes: Indices | slice, waves: slice) -> Probes:
        phases = self._x[nodes] @ self._wave_vectors[:, waves] + self._phases[waves]
        return np.cos(phases.astype(np.float32))

    def fill(self, block: Probes, first: int) -> None:
        """Write some of the loads, from one on, into a block of zeros."""
        given = self._from_boundary[:, first : first + block.shape[1]]
        block[self._inner, : given.shape[1]] = given
        waves = slice(first + given.shape[1] - self.sets, first + block.shape[1] - self.sets)
        if waves.start < waves.stop:
            for start in range(0, self.size, _CHUNK):
                nodes = slice(start, min(start + _CHUNK, self.size))
                block[nodes, given.shape[1] :] = (
                    self._waves(nodes, waves) * self.density[nodes, None]
                )


def _responses(solver: LinearSolver, loads: _Loads) -> Iterator[tuple[Probes, Probes]]:
    """The probes in blocks, with the factors that give each its weight. A block is overwritten.

    The moments of the uniform values ride along with the next block.
    """
    width = max(_BLOCK, loads.sets)
    memory = np.empty(loads.size * width, dtype=np.float32)
    uniform = np.zeros((loads.size, 0), dtype=np.float32)
    moments = 0
    done = 0
    while done < len(loads.weights) or uniform.shape[1]:
        carried = uniform.shape[1]
        fresh = min(width - carried, len(loads.weights) - done)
        block = memory[: loads.size * (carried + fresh)].reshape(loads.size, carried + fresh)
        block.fill(0)
        block[:, :carried] = uniform * loads.density[:, None]
        loads.fill(block[:, carried:], done)
        weights = np.append(np.full(carried, _UNIFORM_WEIGHT), loads.weights[done : done + fresh])
        solver.solve_into(block, _RTOL, block)
        scale = (weights / _column_norms(loads.comm, block)).astype(np.float32)
        done += fresh
        moments += 1
        continued = loads.sets if moments < _MOMENTS else 0
        uniform = block[:, :continued] * scale[:continued]
        yield block, scale


def _column_norms(comm: MPI.Comm, block: Block) -> Floats:
    squares = np.zeros(block.shape[1])
    for first in range(0, len(block), _CHUNK):
        part = block[first : first + _CHUNK].astype(np.float64)
        squares += np.einsum("ij,ij->j", part, part)
    norms = np.sqrt(global_sum(comm, squares))
    return np.where(norms > 0, norms, 1.0)


def _unit_sum(network: Network, values: Floats) -> Floats:
    return values / (float(global_sum(network.comm, values.sum())) or 1.0)


def _slowest_rate(network: Network) -> float:
    """About the conductance across the whole network: the energy of a linear field."""
    x = network.with_ghosts(network.x) / (network.frame.extent.max() or 1.0)
    squares = np.sum((x[network.edges[:, 0]] - x[network.edges[:, 1]]) ** 2, axis=1)
    return float(global_sum(network.comm, network.conductance @ squares)) / network.dim or 1.0
