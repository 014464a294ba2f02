"""Building a snapshot space from solutions."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx.common import Timer
from dolfinx.mesh import Mesh

from dolfinx_netms.base.errors import InputError, require_count, require_positive, warn
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.items import all_sums
from dolfinx_netms.problems.snapshots import SnapshotSpace, with_datum
from dolfinx_netms.problems.solution import Origin, Solution
from dolfinx_netms.spaces.multiscale.cover import Cover, locate_nodes
from dolfinx_netms.spaces.multiscale.grid import gather_grid
from dolfinx_netms.spaces.snapshots.basis import SnapshotBasis
from dolfinx_netms.systems.sampling.drawing import are_local
from dolfinx_netms.systems.sampling.sample import Sample
from dolfinx_netms.systems.system import System

#: Fewer states than this cannot show how a run of more steps unfolds.
_FEWEST_STATES = 4
#: The sample gets to know the laws of so many runs.
_LAWS = 6


@single_threaded
def snapshot_space(
    solutions: Iterable[Any], *, tol: float = 1e-4, mesh: Mesh | None = None, modes: int = 6
) -> SnapshotSpace:
    """A small space that holds the saved states of some runs. Collective.

    It reduces every unknown of any kind of problem, and serves parameters between those of the
    runs. Building it ends with the set-up for a problem like the last, which calls that one's laws.

    Args:
        solutions: Steady or transient solutions with the same unknowns. Transient ones should have
            ``save_at="steps"``. From a generator, only one is held at a time.
        tol: The error allowed in each state, as a share of its variation about its mean.
        mesh: A coarse mesh, whose hats then multiply the network's vectors.
        modes: With a mesh, the most functions in a patch.

    Example:
        >>> network = netms.gallery.pore_network("regular", 12, dim=2)
        >>> def solve(model, rate):
        ...     uptake = netms.NonlinearReaction(lambda u: rate * u / (1 + u))
        ...     bcs = [netms.dirichletbc(1.0, "top")]
        ...     return netms.SteadyProblem(model, bcs=bcs, reaction=uptake).solve()
        >>> space = netms.snapshot_space(solve(network, rate) for rate in (0.01, 0.03, 0.1))
        >>> solve(space, 0.05).estimate_error().relative < 1e-2
        True
    """
    tol = require_positive("tol", tol)
    modes = require_count("modes", modes)
    if tol >= 1:
        raise InputError(f"tol is a share of each state, so it must be below 1, not {tol:g}")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a DOLFINx mesh, not {type(mesh).__name__}")
    training = _Training(tol, mesh, modes)
    # Unlike a loop's variable, this lets go of each solution before the next is made.
    deque(map(training.add, solutions if isinstance(solutions, Iterable) else [solutions]), 0)
    with Timer("netms: snapshot space"):
        return training.space()


class _Training:
    def __init__(self, tol: float, mesh: Mesh | None, modes: int) -> None:
        self._tol = tol
        self._mesh = mesh
        self._modes = modes
        self._count = 0
        self._basis: SnapshotBasis | None = None
        self._origins = deque[Origin](maxlen=_LAWS)

    def add(self, given: Any) -> None:
        name = f"solution {self._count}"
        solution = _checked(given, name)
        history = solution._history
        origin = history.origin
        assert origin is not None
        equations = origin.first.equations
        if self._basis is None:
            self._network = solution.network
            self._basis = self._empty(origin, np.nan_to_num(history.values[-1]))
        elif not solution.network.has_graph_of(self._network):
            raise InputError(f"{name} is on a network with other nodes or edges than solution 0")
        self._basis.require_fit(equations, name)
        duration = max(self._basis.duration, float(np.ptp(solution.step_times)))
        states = with_datum(equations, history.values, history.datum)
        with Timer("netms: snapshot space"):
            self._basis = replace(self._basis.with_states(states, self._tol), duration=duration)
        self._origins.append(origin)
        self._count += 1

    def _empty(self, origin: Origin, y: np.ndarray) -> SnapshotBasis:
        basis = SnapshotBasis.like(origin.first.equations, y)
        if self._mesh is None:
            return basis
        if not any(basis.on_nodes):
            raise InputError(
                "hats multiply only unknowns with one value at each node; give no mesh"
            )
        grid = gather_grid(self._mesh)[0]
        cover = Cover(grid, self._network, locate_nodes(grid, self._network))
        return replace(basis, cover=cover, modes=self._modes)

    def space(self) -> SnapshotSpace:
        if self._basis is None:
            raise InputError("snapshot_space needs at least one solution")
        basis, self._basis = self._basis.truncated(self._tol), None
        last = self._origins.pop()
        space = SnapshotSpace(
            self._network, basis, last.variables, tol=self._tol, num_runs=self._count
        )
        space.reuse = last.reuse.copy()
        workspace = space.workspace(last.variables, last.settings)
        workspace.allow_sampling(last.first, None, updates=False)
        equations = last.first.equations
        with equations.keeping_shown():
            system = System.of(equations, workspace)
            system.matrix(0.0 if equations.steady else 1.0)
            system.forcing(last.first.loads[0])
            if sample := system.sample:
                sample.lifted(last.first.loads[0])
                for other in self._origins:
                    _teach(sample, other.first.equations)
        return space


def _teach(sample: Sample, equations: Equations) -> None:
    sums = all_sums(term.item_sums() for term in equations.nonlinear)
    with equations.keeping_shown():
        if sums and are_local(sums, equations):
            sample.take_in(sums, equations.unknowns)


def _checked(given: Any, name: str) -> Solution:
    solution = getattr(given, "on_network", None) or getattr(given, "_run", given)
    if not isinstance(solution, Solution):
        raise InputError(f"{name} must be the result of a solve, not {type(given).__name__}")
    if solution._history.origin is None:
        raise InputError(f"{name} does not come from a problem's solve, so its terms are not known")
    solution._warn_of_values()
    saved, states = len(solution.times), len(solution.step_times)
    if not saved:
        raise InputError(f'{name} has saved no state; solve with save_at="steps"')
    if saved < min(_FEWEST_STATES, states - 1):
        warn(
            f"{name} has only {saved} of its {states} states in memory, so the space cannot "
            'follow such a run; solve with save_at="steps", and no output'
        )
    return solution
