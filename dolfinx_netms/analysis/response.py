"""Building a response space, by block Krylov steps with a fixed pole."""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import ConvergenceError, InputError, require_positive
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.resources import require_memory, single_threaded
from dolfinx_netms.network.fields import Field, nodal_values
from dolfinx_netms.network.graph import Network
from dolfinx_netms.spaces.multiscale.gram import orthonormaliser
from dolfinx_netms.spaces.response import ResponseSpace, diffusion_equations
from dolfinx_netms.spaces.response_modes import GivenPattern, InputSpan, KrylovVectors
from dolfinx_netms.stepping.krylov_space import KrylovBasis, norms, remaining_errors
from dolfinx_netms.stepping.modal import modal_steps
from dolfinx_netms.systems.boundary import Boundary
from dolfinx_netms.systems.conditions import Load, listed_loads
from dolfinx_netms.systems.loads import common_fixed, read_loads, read_reaction
from dolfinx_netms.systems.system import System
from dolfinx_netms.systems.workspace import Workspace

#: The tolerance holds for amplitudes that take a new value this often in a run.
_STEPS = 50
#: The pole, times the length of a run. It lies between the slowest and the quickest changes.
_POLE = 16.0
#: A rate is a small difference of values, and needs more of their digits.
_STEADY_MARGIN = 1e-3
_GENERATIONS_PER_DIGIT = 4


@single_threaded
def response_space(
    network: Network,
    loads: Sequence[Load],
    *,
    time_scale: float | None = None,
    tol: float = 1e-4,
    reaction: Field = 0.0,
) -> ResponseSpace:
    """A small space for some load patterns, with any amplitudes in time. Collective.

    Each Dirichlet condition, source and initial state of each load counts as a pattern, and may get
    an amplitude of its own in a run. A run with another pattern, or on another time scale, is
    warned of.

    Args:
        network: The network.
        loads: The patterns. All loads that have ``bcs`` must fix the same nodes; the others hold
            those at zero.
        time_scale: The length of the longest run; None for steady problems.
        tol: The L2 error allowed for any amplitude between −1 and 1, as a share of the response to
            a constant amplitude of 1.
        reaction: The reaction of the problems to come.

    Example:
        >>> network = netms.gallery.pore_network("regular", 12, dim=2)
        >>> inlet = netms.Load(bcs=[netms.dirichletbc(1.0, "top")])
        >>> space = netms.response_space(network, [inlet], time_scale=100.0)
        >>> wave = netms.dirichletbc(netms.Modulated(1.0, lambda t: t / 100), "top")
        >>> solution = netms.TransientProblem(space, bcs=[wave], dt=2.0).solve(50)
        >>> solution.estimate_error().relative < 1e-4
        True
    """
    if not isinstance(network, Network):
        raise InputError(f"a response space needs a Network, not {type(network).__name__}")
    loads = listed_loads(loads, "response_space")
    tol = require_positive("tol", tol)
    if time_scale is not None:
        time_scale = require_positive("time_scale", time_scale)
    boundaries = {k: Boundary(network, load.bcs) for k, load in enumerate(loads) if load.bcs}
    fixed = common_fixed(network, boundaries or {0: Boundary(network, ())})
    equations = diffusion_equations(
        network, read_reaction(network, reaction), fixed, steady=time_scale is None
    )
    given = [
        GivenPattern(number, kind, pattern)
        for number, load in enumerate(loads)
        for kind, pattern in _patterns(network, number, load, boundaries.get(number))
    ]
    pole = _POLE / time_scale if time_scale else 0.0
    span = InputSpan(equations, given, pole) if given else None
    if span is None or not span.gram.any():
        raise InputError("the loads are all zero, or act on Dirichlet nodes alone")
    is_initial = np.array([each.kind == "initial" for each in given])
    vectors = _krylov_vectors(System.of(equations, Workspace(network)), span, is_initial, pole, tol)
    return ResponseSpace(
        equations, given, vectors, num_loads=len(loads), time_scale=time_scale, tol=tol
    )


def _patterns(
    network: Network, number: int, load: Load, boundary: Boundary | None
) -> list[tuple[str, Pattern]]:
    source = 0.0 if load.source is None else load.source
    patterns = []
    for part in read_loads(boundary or Boundary(network, ()), source).parts:
        if not isinstance(part.pattern, Pattern):
            raise InputError(
                f"load {number} has a function f(x, t), whose pattern is not fixed; give each of "
                "its patterns as a load"
            )
        patterns.append(("dirichlet" if part.is_lift else "source", part.pattern))
    if load.initial is not None:
        state = getattr(load.initial, "u", load.initial)
        values = nodal_values(network, state, f"the initial state of load {number}")
        if global_any(network.comm, values):
            patterns.append(("initial", Pattern.of(values)))
    return patterns


def _krylov_vectors(
    system: System, span: InputSpan, is_initial: Mask, pole: float, tol: float
) -> KrylovVectors:
    # Patterns that are much alike would each be solved for too roughly to tell them apart.
    combinations, _ = orthonormaliser(span.gram)
    inputs = np.asfortranarray(span.rates @ combinations.T)
    generations = 2 + _GENERATIONS_PER_DIGIT * max(-np.log10(tol), 1) if pole else 1
    require_memory(
        system.equations.network.comm,
        16.0 * inputs.size * generations,
        f"a response space of about {inputs.shape[1] * generations:.0f} vectors",
        "give fewer loads, or a larger tol",
    )
    basis = KrylovBasis(system, pole, inputs)
    if pole:
        tail = _grow(basis, combinations @ span.gram, is_initial, pole, tol)
    else:
        basis.grow(_STEADY_MARGIN * tol)
        tail = basis.count
    return KrylovVectors(basis.vectors.T, basis.mass, basis.gram, pole, tail)


def _grow(basis: KrylovBasis, mixes: Floats, is_initial: Mask, pole: float, tol: float) -> int:
    """Meet the tolerance for some mixes of the inputs. Returns where the last vectors begin."""
    counts = [0]
    before = np.zeros((mixes.shape[1], _STEPS, 0))

    def change() -> float:
        """Any amplitude is a sum of pulses, so the changes in a pulse's response add up."""
        nonlocal before
        combinations, masses, stiffnesses = basis.modes()
        pulses = np.zeros((*before.shape[:2], basis.count))
        pulses[:, 0] = (basis.inputs @ mixes).T @ combinations
        states = modal_steps(pulses, masses, stiffnesses, _STEPS * pole / _POLE) @ combinations.T
        difference = states.copy()
        difference[..., : counts[-1]] -= before
        before = states
        counts.append(basis.count)
        changes = norms(difference, basis.gram)
        # An initial state is a single pulse.
        worst = np.where(is_initial, changes.max(axis=1), changes.sum(axis=1))
        sizes = norms(np.where(is_initial[:, None], states[:, 0], states.sum(axis=1)), basis.gram)
        return float(np.max(worst / np.where(sizes > 0, sizes, np.inf)))

    least = np.inf
    for error in remaining_errors(basis, tol, change, _GENERATIONS_PER_DIGIT * -np.log10(tol)):
        if error <= tol:
            return basis.count if basis.is_complete else counts[-3]
        least = min(least, error)
    raise ConvergenceError(
        f"the tolerance {tol:g} was not met: the response space reached {least:.1e} with "
        f"{basis.count} vectors; ask for less"
    )
