"""Growing a response space from loads and records, by block Krylov steps with a fixed pole."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from dolfinx_netms.analysis.influence import Influence
from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.base.resources import require_memory
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.spaces.multiscale.gram import orthonormaliser
from dolfinx_netms.spaces.response import FAINT, STEPS
from dolfinx_netms.spaces.response_inputs import GivenPattern, InputSpan, levelled, rates_of
from dolfinx_netms.spaces.response_modes import KrylovVectors
from dolfinx_netms.stepping.arnoldi import ArnoldiBasis, transposed
from dolfinx_netms.stepping.krylov_space import KrylovBasis, norms, remaining_errors
from dolfinx_netms.systems.system import System
from dolfinx_netms.systems.workspace import Workspace

#: The pole, times the length of a run. It lies between the slowest and the quickest changes.
_POLE = 16.0
#: The first steps count for more at single rows, and a flow keeps a front as sharp as they let it.
_POLE_WITH_RECORDS = 24.0
_POLE_WITH_FLOW = 35.0
#: A rate is a small difference of values, and needs more of their digits.
_STEADY_MARGIN = 1e-3
#: A solver's error at a single row may be many times its mean.
_ROW_MARGIN = 1e-2
_TIGHTEST = 1e-14
_GENERATIONS_PER_DIGIT = 4
#: The error at the farthest row stays whole until a front has reached it.
_PATIENCE = 45

type Basis = KrylovBasis | ArnoldiBasis


def krylov_vectors(
    equations: Equations,
    given: Sequence[GivenPattern],
    records: Sequence[Floats],
    time_scale: float | None,
    tol: float,
) -> KrylovVectors:
    """The vectors for some patterns of loads, and for the weights of some records. Collective."""
    adjoint = transposed(equations)
    is_symmetric = adjoint is equations
    pole = (_POLE_WITH_RECORDS if records else _POLE) if is_symmetric else _POLE_WITH_FLOW
    pole = pole / time_scale if time_scale else 0.0
    drives = [each for pattern in given for each in rates_of(equations, pattern)]
    loads = [rates for rates, _ in drives]
    observed = [levelled(equations, weights) for weights in records]
    groups = [loads + observed] if is_symmetric else [loads, observed]
    inputs, mixes = zip(*(_independent(equations, each, pole) for each in groups), strict=True)
    count = sum(each.shape[1] for each in inputs)
    if not count:
        also = ", and so are the records" if records else ""
        raise InputError(f"the loads are all zero, or act on Dirichlet nodes alone{also}")

    digits = max(-np.log10(tol * (FAINT if records else 1.0)), 1)
    generations = 2 + _GENERATIONS_PER_DIGIT * digits if pole else 1
    require_memory(
        equations.network.comm,
        16.0 * equations.size * count * generations,
        f"a response space of about {count * generations:.0f} vectors",
        "give fewer loads and records, or a larger tol",
    )
    basis = _new_basis(equations, adjoint, pole, inputs, is_strict=bool(records))
    solve_tol = max(tol * FAINT * _ROW_MARGIN, _TIGHTEST) if records else tol
    if time_scale is None:
        basis.grow(solve_tol if records else _STEADY_MARGIN * tol)
        tail = basis.count
    else:
        dt = time_scale / STEPS
        is_pulse = np.array([is_pulse for _, is_pulse in drives], dtype=bool)
        influence = Influence(adjoint, records, dt) if records else None
        changes = _Changes(basis, linalg.block_diag(*mixes), is_pulse, influence, dt)
        patience = None if is_symmetric and not records else _PATIENCE
        errors = remaining_errors(basis, solve_tol, changes.latest, generations, patience)
        least = np.inf
        for error in errors:
            if (least := min(least, error)) <= tol:
                break
        else:
            raise ConvergenceError(
                f"the tolerance {tol:g} was not met: the response space reached {least:.1e} with "
                f"{basis.count} vectors; ask for less"
            )
        tail = basis.count if basis.is_complete else changes.counts[-3]
    if isinstance(basis, ArnoldiBasis):
        return KrylovVectors(basis.vectors.T, pole, tail)
    return KrylovVectors(basis.vectors.T, pole, tail, basis.mass, basis.gram)


def _independent(
    equations: Equations, rates: Sequence[Floats], pole: float
) -> tuple[Floats, Floats]:
    """Orthonormal columns, and the mixes of them that give some rates.

    Rates that are much alike would each be solved for too roughly to tell them apart.
    """
    span = InputSpan(equations, rates, pole)
    combinations = orthonormaliser(span.gram)[0] if rates else span.gram
    return np.asfortranarray(span.rates @ combinations.T), combinations @ span.gram


def _new_basis(
    equations: Equations,
    adjoint: Equations,
    pole: float,
    inputs: Sequence[Floats],
    *,
    is_strict: bool,
) -> Basis:
    """The quicker kind where it serves: on a symmetric network, whose solver keeps all links."""
    system = System.of(equations, Workspace(equations.network))
    if adjoint is not equations:
        return ArnoldiBasis(system, System.of(adjoint, Workspace(equations.network)), pole, inputs)
    if not equations.is_one_graph or (
        is_strict and system.defect(system.solver(pole), system.operator(pole), pole)
    ):
        return ArnoldiBasis(system, system, pole, inputs)
    return KrylovBasis(system, pole, inputs[0])


class _Changes:
    """How much each generation changes what the space is for. All methods are collective.

    Any amplitude is a sum of pulses, so the changes in a pulse's response add up.

    Args:
        basis: The basis.
        mixes: Those of its inputs that give the loads, and then the records.
        is_pulse: Which loads are a single pulse, as an initial state is.
        influence: The measure of the records, if there are any.
        dt: The length of a step.

    Attributes:
        counts: The size of the basis at the start, and after each generation.
    """

    def __init__(
        self, basis: Basis, mixes: Floats, is_pulse: Mask, influence: Influence | None, dt: float
    ) -> None:
        self._basis = basis
        self._mixes = mixes
        self._is_pulse = is_pulse
        self._influence = influence
        self._shift = 1 / dt
        self._before = np.zeros((mixes.shape[1], STEPS, 0))
        self.counts = [0]

    def latest(self) -> float:
        """The largest relative change since the last call."""
        basis = self._basis
        loads = len(self._is_pulse)
        rates = (basis.inputs @ self._mixes).T
        of_loads = _pulses(basis.stiffness, self._shift * basis.mass, rates[:loads])
        of_records = _pulses(basis.stiffness.T, self._shift * basis.mass.T, rates[loads:])
        states = np.concatenate([of_loads, of_records])
        difference = states.copy()
        difference[..., : self.counts[-1]] -= self._before
        self._before = states
        self.counts.append(basis.count)

        is_pulse = np.pad(self._is_pulse, (0, len(of_records)))
        changes = norms(difference, basis.gram)
        worst = np.where(is_pulse, changes.max(axis=1), changes.sum(axis=1))
        sizes = norms(np.where(is_pulse[:, None], states[:, 0], states.sum(axis=1)), basis.gram)
        change = float(np.max(worst / np.where(sizes > 0, sizes, np.inf)))
        if self._influence is None:
            return change
        if change > 10 * FAINT:
            # The faintest rows are surely far off, so there is no need to visit them all.
            return change / FAINT
        return max(change, self._influence.change(basis.vectors.T, of_records, difference[loads:]))


def _pulses(stiffness: Floats, storage: Floats, rates: Floats) -> Floats:
    """Backward Euler after some rates have acted for one step, by rates, step and vector."""
    solved = np.linalg.solve(stiffness + storage, np.hstack([storage, rates.T]))
    kept, state = np.hsplit(solved, [len(storage)])
    states = np.empty((len(rates), STEPS, len(storage)))
    for step in range(STEPS):
        states[:, step] = state.T
        state = kept @ state
    return states
