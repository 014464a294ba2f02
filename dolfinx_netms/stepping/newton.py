"""Newton's method, which solves every step. A linear step is its first iteration."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError, InputError
from dolfinx_netms.linalg.dense import DenseSolver
from dolfinx_netms.stepping.convergence import Scale, is_balanced
from dolfinx_netms.stepping.iteration import Experience, Iteration
from dolfinx_netms.stepping.linearisation import Linearisation, NoConvergence
from dolfinx_netms.stepping.sampled import SampledLinearisation, SampledStep
from dolfinx_netms.stepping.snes import Snes, snes_options
from dolfinx_netms.stepping.step import Step
from dolfinx_netms.systems.system import State

#: A factor's corrections are cheap, and the rate through a weak link needs all digits.
_FACTOR_TOL = 1e-14
#: An iterative solve's tolerance refers to the values' size, which may be this many spreads.
_SPREADS_IN_SIZE = 100
#: A sampled steady state is solved at most this often, each time with tangents that fit better.
_MOST_FITS = 3


class Newton:
    """The solver of one run's steps. All methods are collective.

    Args:
        tol: The error allowed in a step, or None for ten digits.
        balanced: Whether a steady state's inflow and outflow must agree even so.
    """

    def __init__(self, tol: float | None = None, *, balanced: bool = False) -> None:
        self.tol = tol
        self._balanced = balanced
        self._experience = Experience()
        self._is_first = True

    def solve(self, step: Step, guess: Floats | None = None) -> State:
        """The state at the end of a step, from unknowns near it. A linear one needs none."""
        if step.equations.is_linear:
            return self._solve_linear(step, guess)
        if len(step.instant.loads) > 1:
            raise InputError(
                f"at t = {step.time:g}, update made the problem nonlinear; solve_many can follow "
                "that only if it is nonlinear from its first step"
            )
        assert guess is not None
        # It may try values outside a law's domain, and then steps back.
        with np.errstate(all="ignore"):
            if sample := step.system.sample:
                return self._solve_sampled(SampledStep.of(step, sample), guess[:, 0])
            return self._solve_in_right_modes(step, guess[:, 0])

    def _solve_sampled(self, step: SampledStep, x: Floats) -> State:
        sample = step.sample
        if sample.is_updated:
            sample.read_coefficients()
        point = step.values(x)
        sample.fit_tangents(point)
        if self._is_first:
            self._is_first = False
            self._experience.jacobian = SampledLinearisation.kept(step)
        tol = min(self.tol or np.inf, sample.space.sampled_tol)
        for _ in range(_MOST_FITS):
            self._experience.search.restart()
            iteration = Iteration(step, self._experience, x, point, tol, SampledLinearisation)
            with self._forgetting_on_failure():
                x, point = iteration.run()
            # A steady state's guess may be nothing like it.
            if step.shift or not sample.fit_tangents(point):
                break
        self._witness(step, point, iteration.residual)
        state = step.end(x)
        if sample.is_updated:
            step.equations.show(state.values()[:, 0])
        return state

    def _solve_linear(self, step: Step, guess: Floats | None) -> State:
        """One iteration; and more only if the solver, or a steady state's balance, needs them."""
        self._experience.jacobian = None
        solver = step.system.solver(step.shift)
        jacobian = Linearisation(step, step.system.operator(step.shift), solver)
        defect = jacobian.defect()
        x = jacobian.first_iterate(step, guess, self.tol)
        if isinstance(solver, DenseSolver):
            # Its matrix has all the digits that a correction could restore.
            step.system.last_residual = solver.matrix @ x - step.right_hand_side()
            step.system.last_jacobian = (solver.matrix, step.shift)
            return step.state(x)
        is_rough = solver.rtol and self.tol and not self._balanced
        if not defect and (step.shift or is_rough):
            return step.state(x)
        values = step.state(x).values()
        tol = (self.tol or solver.rtol) if solver.rtol else _FACTOR_TOL
        for load, y in enumerate(values.T):
            single = step.single(load)
            # An iterative correction costs much of a solve, so it must be seen to be needed.
            if solver.rtol and not defect and _is_settled(single, y, tol):
                continue
            x[:, load], y[:] = Iteration(single, Experience(jacobian), x[:, load], y, tol).run()
        return step.state(x, values)

    def _solve_in_right_modes(self, step: Step, guess: Floats) -> State:
        """Solve again until each term that switches is in the mode that the result bears out."""
        equations = step.equations
        split = equations.unknowns.split
        start = step.values(guess)
        terms = [term.during(step.time, split(start)) for term in equations.nonlinear]
        failures: list[NoConvergence] = []
        tried = set()
        while (modes := tuple(term.mode for term in terms)) not in tried:
            tried.add(modes)
            step = step.with_equations(equations.with_nonlinear(terms))
            try:
                x, y = self._solve_nonlinear(step, guess, start)
            except NoConvergence as failure:
                failures.append(failure)
                terms = [term.revised(None, None) for term in terms]
                continue
            is_switched = any(mode is not None for mode in modes)
            rest = split(step.moved(step.residual(y, unfed=True))) if is_switched else {}
            if (revised := [term.revised(split(y), rest) for term in terms]) == terms:
                equations.show(y)
                return step.state(x[:, None], y[:, None])
            terms = revised
        raise failures[0] if failures else NoConvergence("the demands switch back and forth")

    def _solve_nonlinear(self, step: Step, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        options = snes_options(step.system.workspace.settings.petsc_options)
        experience = self._experience
        experience.search.restart()
        with self._forgetting_on_failure():
            if not options:
                iteration = Iteration(step, experience, x, y, self.tol)
                x, y = iteration.run()
                self._witness(step, y, iteration.residual)
                return x, y
            # SNES's own tests may pass a state that does not balance, so ours have the last word.
            experience.jacobian = None
            x, failure = Snes(step, options, experience.search.note).solve(x, y)
            tol = max(self.tol or 0.0, float(options.get("snes_rtol", 0.0))) or None
            return Iteration(step, experience, x, step.values(x), tol).run(failure)

    def _witness(self, step: Step, y: Floats, residual: Floats | None) -> None:
        system = step.system
        if system.space.num_solved == system.space.local_size:
            return
        system.last_residual = (step.residual(y) if residual is None else residual)[:, None]
        jacobian = self._experience.jacobian
        if jacobian is not None and isinstance(jacobian.solver, DenseSolver):
            system.last_jacobian = (jacobian.solver.matrix, step.shift)

    @contextmanager
    def _forgetting_on_failure(self) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            self._experience.jacobian = None
            raise NoConvergence(str(error), self._experience.search.norms) from error


def _is_settled(step: Step, y: Floats, tol: float) -> bool:
    return Scale(step, y).share(y, y) < _SPREADS_IN_SIZE and is_balanced(step, y, tol)
