"""Backward Euler's results from a few solves, for loads that are sums of fixed patterns.

After any number of steps the solution lies nearly in a small Krylov space. We grow that space
until the wanted values and records stop changing, and then take the steps within it. Later
vectors matter less and less, so an iterative solver computes them ever more roughly.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_max, global_sum
from dolfinx_netms.base.resources import machine_memory
from dolfinx_netms.linalg import policy
from dolfinx_netms.spaces.modal import ModalSpace
from dolfinx_netms.stepping.krylov_space import KrylovBasis, norms, remaining_errors
from dolfinx_netms.stepping.modal import modal_steps
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.stepping.times import TimeGrid
from dolfinx_netms.systems.functionals import Functionals
from dolfinx_netms.systems.system import System

#: Below this many unknowns a solve takes less time than the bookkeeping of a generation.
_QUICK_SOLVE = 1000
_MOST_STEPS = 200_000
_MOST_INPUTS = 16
#: A record that stays below this share of its terms' sizes is held to that share, not to itself.
_SMALL_RECORD = 1e-4
#: A record's early steps converge last, and by fits and starts.
_RECORD_MARGIN = 2.0


def pole(grid: TimeGrid, accuracy: Accuracy) -> float:
    """The shift for which the wanted steps converge soonest."""
    first = 1 if accuracy.every_step else min((step for step in accuracy.steps if step), default=1)
    return min(1.0, max(8.0, 1.1 * (grid.steps / first) ** 0.5) / grid.steps) / grid.dt


def pays(run: Run, system: System, accuracy: Accuracy) -> bool:
    """Whether the short cut is open to a run, and quicker than its steps. Collective."""
    space = system.space
    if run.tape.amplitudes is None or run.grid.is_steady or run.grid.steps > _MOST_STEPS:
        return False
    if isinstance(space, ModalSpace):
        # Its steps are as cheap as those of a smaller one.
        return False
    if not (system.equations.is_linear and system.matrix(pole(run.grid, accuracy)).is_definite):
        return False
    settings = system.workspace.settings
    direct = policy.asks_for_direct(policy.linear_options(settings.petsc_options, fields=1))
    solves = _inputs_per_load(run) * _generations(run, system, accuracy)
    if not space.is_reduced and (direct is False or settings.preconditioner):
        # Such a solver cannot be trusted with rough solves, and recycles well between steps.
        return accuracy.tol is not None and run.grid.steps > 3 * solves
    if not space.is_reduced and not direct and space.size > policy.SMALL_IN_3D:
        # Rough solves are cheap.
        return run.grid.steps > max(0.3 * solves, 6)
    return run.grid.steps > (1.3 if space.size > _QUICK_SOLVE else 5.0) * solves


def groups(run: Run, system: System, accuracy: Accuracy) -> list[slice]:
    """The loads that are stepped together: all, or as many as can share a Krylov space."""
    loads = len(run.loads)
    size = loads if system.equations.is_linear else 1
    if loads > 1 and pays(run, system, accuracy):
        comm = system.equations.network.comm
        per_input = 16 * system.space.size * _generations(run, system, accuracy)
        inputs = min(_MOST_INPUTS, min(comm.allgather(machine_memory())) / (4 * per_input))
        size = max(1, int(inputs // _inputs_per_load(run)))
    return [slice(first, min(first + size, loads)) for first in range(0, loads, size)]


def reduce(run: Run, system: System, accuracy: Accuracy) -> System | None:
    """A small system with the same results to the accuracy, if one is found. Collective."""
    control = _ErrorControl(run, system, accuracy)
    # The basis is never corrected, so its solver must keep the weakest links.
    solver = system.solver(control.pole)
    pole = control.pole
    if not control.inputs.shape[1] or system.defect(solver, system.operator(pole), pole):
        return None
    del solver
    # The first solves must suit the smallest result, whose size is not known until they are done.
    sensitivity = 100.0 if accuracy.every_step or accuracy.with_values else 1.0
    for _ in range(3):
        basis, found = _converge(system, control, sensitivity)
        if basis is not None or found <= sensitivity:
            return basis.system() if basis else None
        sensitivity = 2 * found
    return None


def _converge(
    system: System, control: "_ErrorControl", sensitivity: float
) -> tuple[KrylovBasis | None, float]:
    """A basis that is good enough, or None; and the sensitivity, if that proved to be greater."""
    basis = KrylovBasis(system, control.pole, control.inputs)
    results: list[_Results] = []

    def change() -> float:
        results[:] = [*results[-1:], control.results(basis)]
        return control.change(basis, *results) if len(results) > 1 else 1.0

    for error in remaining_errors(basis, control.tol / sensitivity, change, control.generations):
        if system.solver(control.pole).rtol and error < 0.3:
            found = control.sensitivity(basis, results[-1])
            if found > 2 * sensitivity:
                return None, found
        if error <= control.tol:
            return basis, sensitivity
    return None, sensitivity


def _tolerance(system: System, accuracy: Accuracy) -> float:
    if accuracy.tol is not None:
        return accuracy.tol
    if system.space.is_reduced:
        return system.space.step_tol or policy.RTOL
    return policy.tolerance(policy.without_dashes(system.workspace.settings.petsc_options))


def _generations(run: Run, system: System, accuracy: Accuracy) -> int:
    """About how many a run will need."""
    digits = -np.log10(max(_tolerance(system, accuracy), 1e-16))
    return int((2 + 1.8 * digits) * (2 if accuracy.every_step or len(accuracy.steps) > 2 else 1))


def _inputs_per_load(run: Run) -> int:
    assert run.tape.amplitudes is not None
    changing = [np.count_nonzero(_changing(run.tape.amplitudes[load])) for load in run.loads]
    steady = any(not _changing(run.tape.amplitudes[load]).all() for load in run.loads)
    return max(1, int(np.max(changing)) + steady + (run.initial is not None))


def _changing(amplitudes: Floats) -> np.ndarray:
    return (amplitudes != amplitudes[0]).any(axis=0)


@dataclass(frozen=True)
class _Results:
    """A run within a basis.

    Attributes:
        states: The coefficients, by load, step and vector.
        records: By load, step and record.
    """

    states: Floats
    records: Floats


class _ErrorControl:
    """The inputs of a run, and how much its results change as the basis grows. Collective.

    Attributes:
        inputs: The vectors that drive it, as columns. A load's constant terms are added up.
    """

    def __init__(self, run: Run, system: System, accuracy: Accuracy) -> None:
        assert run.tape.amplitudes is not None
        self._system = system
        self._shift = 1 / run.grid.dt
        self.pole = pole(run.grid, accuracy)
        self.tol = _tolerance(system, accuracy)
        self.generations = _generations(run, system, accuracy)
        steps = run.grid.steps
        self._steps = np.array([step - 1 for step in accuracy.steps if step] or [steps - 1])
        quantities = [*accuracy.every_step, *accuracy.with_values]
        functionals = Functionals.of(system, quantities)
        self._functionals = functionals.on_unknowns
        comm = system.equations.network.comm
        self._term_sizes = global_sum(comm, [abs(w.values).sum() for w in functionals.weights])
        self._capacity = comm.allreduce(system.equations.network.capacity.sum())
        self._counts = np.ones((steps, len(quantities)), dtype=bool)
        self._counts[:, len(accuracy.every_step) :] = np.isin(np.arange(steps), self._steps)[
            :, None
        ]
        self._lifted = np.zeros((len(run.loads), steps, len(quantities)))

        vectors: list[Floats] = []
        #: For each input, its load and its amplitude at each step.
        self._drives: list[tuple[int, Floats]] = []
        stored = None if run.initial is None else system.stored_in(run.initial).amounts
        for load, terms in enumerate(run.first.loads):
            table = run.tape.amplitudes[run.loads[load]]
            changing = _changing(table)
            constant = [term for term, changes in zip(terms, changing, strict=True) if not changes]
            inputs = [(system.forcing(constant).load, np.ones(steps))]
            if stored is not None:
                inputs.append((self._shift * stored[:, load], np.eye(1, steps)[0]))
            for (_, pattern, is_lift), amplitudes, changes in zip(
                terms, table.T, changing, strict=True
            ):
                if changes:
                    inputs.append((system.projected(pattern, is_lift).load, amplitudes))
                if is_lift and quantities:
                    self._lifted[load] += np.outer(amplitudes, functionals.of_lift(pattern))
            for vector, amplitudes in inputs:
                if size := global_max(comm, vector):
                    vectors.append(vector / size)
                    self._drives.append((load, size * amplitudes))
        self.inputs = np.reshape(vectors, (len(vectors), system.space.local_size)).T

    def results(self, basis: KrylovBasis) -> _Results:
        """Backward Euler within the basis."""
        combinations, masses, stiffnesses = basis.modes()
        rates = np.zeros((*self._lifted.shape[:2], basis.count))
        for (load, amplitudes), vector in zip(self._drives, basis.inputs.T, strict=True):
            rates[load] += np.outer(amplitudes, vector @ combinations)
        states = modal_steps(rates, masses, stiffnesses, self._shift) @ combinations.T
        on_basis = self._system.space.inner(basis.vectors, self._functionals)
        return _Results(states, states @ on_basis + self._lifted)

    def change(self, basis: KrylovBasis, old: _Results, new: _Results) -> float:
        """The largest relative change of anything that is wanted."""
        wanted = new.states[:, self._steps]
        difference = wanted.copy()
        difference[..., : old.states.shape[2]] -= old.states[:, self._steps]
        changes = [
            _ratio(norms(difference, gram), norms(wanted, gram)) for gram in self._grams(basis)
        ]
        moved = (np.abs(new.records - old.records) * self._counts).max(axis=1)
        return max(*changes, _RECORD_MARGIN * _ratio(moved, self._record_sizes(basis, new)[0]))

    def sensitivity(self, basis: KrylovBasis, results: _Results) -> float:
        """How many times the largest values along the way exceed the smallest result."""
        values = norms(results.states, basis.gram)
        sizes, terms = self._record_sizes(basis, results)
        of_values = _ratio(values.max(axis=1, keepdims=True), values[:, self._steps])
        return max(of_values, _RECORD_MARGIN * _ratio(terms, sizes))

    def _grams(self, basis: KrylovBasis) -> list[Floats]:
        """Coarse coefficients are no values, so their size is taken in the mass and in K."""
        if self._system.space.is_reduced:
            return [basis.mass, np.eye(basis.count)]
        return [basis.gram]

    def _record_sizes(self, basis: KrylovBasis, results: _Results) -> tuple[Floats, Floats]:
        """By load and record: what its error is measured against, and the size of its terms."""
        network = self._system.equations.network
        if self._system.space.is_reduced:
            gram = basis.mass / (self._capacity or 1.0)
        else:
            gram = basis.gram / network.num_nodes
        terms = np.outer(norms(results.states, gram).max(axis=1), self._term_sizes)
        largest = (np.abs(results.records) * self._counts).max(axis=1)
        return np.maximum(largest, max(_SMALL_RECORD, 1e-13 / self.tol) * terms), terms


def _ratio(numerators: Floats, denominators: Floats) -> float:
    return float(np.max(numerators / np.where(denominators > 0, denominators, np.inf), initial=0.0))
