"""The probe basis: local shapes of the whole network's response to smooth data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import require_positive
from dolfinx_netms.base.parallel import global_any, global_norm, global_sum
from dolfinx_netms.base.resources import report_progress, require_memory
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.fields import Field, nonnegative_values
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.network.laplacian import outflow
from dolfinx_netms.network.linear import fine_solver

_RTOL = 1e-3
_MAX_RANDOM_PROBES = 96
#: The typical phase, in radians, that a random wave turns through across the network.
_WAVE_NUMBER = 3.0
#: A uniform boundary value is the commonest load, so its response and first moments in time count
#: this many times more than a random probe.
_UNIFORM_WEIGHT = 10.0
_MOMENTS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class ProbeBasis:
    """In each patch, the constant and the leading shapes of some global solutions.

    The probes solve (L + r + C / time_scale) y = z, for a uniform value on each Dirichlet set and
    for smooth random boundary values and sources. So the basis depends on where the solution is
    fixed, but not on the values or the sources. It is far more accurate per mode than the spectral
    basis, and cheaper to build on large patches.

    Args:
        dirichlet: The sets of nodes that problems will fix: labels, markers or node numbers.
        time_scale: The length of a typical run; None for steady problems.
        reaction: The problems' reaction, or their coefficient of exchange with a continuum.
        seed: The seed of the random probes.
    """

    dirichlet: Sequence[Nodes] = ()
    time_scale: float | None = None
    reaction: Field = 0.0
    seed: int = 0

    def add_to(self, space: MultiscaleSpace, modes: Indices) -> MultiscaleSpace:
        """The space with these modes. Collective."""
        probes, weight = self.probes(space.network, int(modes.max()))
        return space.with_fields(probes, modes, weight=weight)

    def probes(self, network: Network, modes: int) -> tuple[Floats, Floats]:
        """The probes for a number of modes, as columns, and the weights to fit them in.

        :meta private:
        """
        covered, sets = network.cluster == 0, self._sets(network)
        fixed = np.any(sets, axis=0) if sets else np.zeros(len(covered), dtype=bool)
        free = covered & ~fixed
        reaction = nonnegative_values(network, self.reaction, "the reaction") * free
        density = _unit_sum(network, network.capacity * free) + _unit_sum(network, reaction)
        density = density if global_any(network.comm, density) else free * 1.0
        diagonal = reaction.copy()
        if self.time_scale is not None:
            diagonal += network.capacity * free / require_positive("time_scale", self.time_scale)
        if not sets and not global_any(network.comm, diagonal):
            diagonal = _slowest_rate(network) * _unit_sum(network, density)
        # A very long time scale must not round to a singular matrix.
        diagonal += 0.0 if sets else 1e-12 * network.degree

        random = min(modes + 1, _MAX_RANDOM_PROBES)
        count = _MOMENTS * len(sets) + random
        require_memory(network.comm, 24.0 * count * len(free), f"{count} probes", "use fewer modes")
        solver = fine_solver(network, diagonal, free, many_solves=True, recycle=False, rtol=_RTOL)
        probes = np.empty((count, len(free)))
        responses = _responses(
            network, lambda z: solver.solve(z * free), sets, density, random, self.seed
        )
        for number, (weight, response) in enumerate(responses):
            probes[number] = response * (weight / (global_norm(network.comm, response) or 1.0))
            report_progress("probes", number + 1, count)
        solver.destroy()
        return probes.T, np.where(free, network.degree + diagonal, 0.0)

    def _sets(self, network: Network) -> list[Mask]:
        """The Dirichlet sets that reach the largest cluster."""
        given: Any = self.dirichlet
        one = isinstance(given, str | np.ndarray) or callable(given)
        masks = [
            network.mask(nodes) & (network.cluster == 0) for nodes in ([given] if one else given)
        ]
        return [mask for mask in masks if global_any(network.comm, mask)]


def _responses(
    network: Network,
    solve: Callable[[Floats], Floats],
    sets: list[Mask],
    density: Floats,
    random: int,
    seed: int,
) -> Iterator[tuple[float, Floats]]:
    """Each probe with its weight."""
    for nodes in sets:
        load = -outflow(network, nodes.astype(float))
        for _ in range(_MOMENTS):
            yield _UNIFORM_WEIGHT, (response := solve(load))
            load = density * response / (global_norm(network.comm, response) or 1.0)
    rng, frame = np.random.default_rng(seed), network.frame
    position = frame.coordinates(network.x) / (frame.extent.max() or 1.0)
    for number in range(random):
        wave = np.cos(position @ rng.normal(0, _WAVE_NUMBER, network.dim) + rng.uniform(0, np.pi))
        on_boundary = sets and number % 3 == 2
        load = -outflow(network, wave * np.any(sets, axis=0)) if on_boundary else density * wave
        yield 1.0, solve(load)


def _unit_sum(network: Network, values: Floats) -> Floats:
    return values / (float(global_sum(network.comm, values.sum())) or 1.0)


def _slowest_rate(network: Network) -> float:
    """About the conductance across the whole network: the energy of a linear field."""
    x = network.with_ghosts(network.x) / (network.frame.extent.max() or 1.0)
    squares = np.sum((x[network.edges[:, 0]] - x[network.edges[:, 1]]) ** 2, axis=1)
    return float(global_sum(network.comm, network.conductance @ squares)) / network.dim or 1.0
