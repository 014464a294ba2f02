"""A step's Jacobian with its solver, and the errors of a step that fails."""

from collections.abc import Hashable, Sequence

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import ConvergenceError
from dolfinx_netms.base.parallel import global_any, global_max
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.linalg.contract import Solver, is_same_shift
from dolfinx_netms.stepping.step import Step

#: A residual of this many roundings of its terms is noise.
ROUNDINGS = 1e3


class NoConvergence(ConvergenceError):
    """A step that failed, with its residuals. A shorter one may succeed."""

    def __init__(self, message: str, residuals: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.residuals = residuals


class Linearisation:
    """A Jacobian on all rows, and the solver of its projection. All methods are collective."""

    def __init__(self, step: Step, operator: Operator, solver: Solver) -> None:
        self.operator = operator
        self.solver = solver
        self._system = step.system
        self._shift = step.shift
        self._modes = _modes(step)

    @classmethod
    def at(cls, step: Step, y: Floats) -> "Linearisation":
        """That of a nonlinear step at some values."""
        slopes = step.equations.slopes(y, step.shift)
        if global_any(step.equations.network.comm, ~np.isfinite(slopes @ y)):
            raise NoConvergence("the Jacobian is not finite")
        system = step.system
        return cls(step, system.operator(step.shift) + slopes, system.solver(step.shift, slopes))

    def fits(self, step: Step) -> bool:
        """Whether it may serve another step, though the values have moved on."""
        is_alike = step.system is self._system and _modes(step) == self._modes
        return is_alike and is_same_shift(step.shift, self._shift)

    def weights(self) -> Floats:
        """Factors that give each equation the unit of its unknown, so that a norm sees them all."""
        sizes = self.solver.row_sizes
        return 1 / np.where(sizes > 0, sizes, np.inf)

    def defect(self) -> float:
        """The share of an error that the solver leaves beyond its tolerance."""
        return self._system.defect(self.solver, self.operator, self._shift)

    def image(self, step: Step, moved: Floats) -> Floats:
        """What it makes a change of the values add to the residual."""
        return step.restricted(self.operator @ moved)

    def noise(self, step: Step, y: Floats) -> Floats:
        """The size of the terms that each equation adds up."""
        terms = self.operator.sizes(y) + np.abs(step.source)
        noise = np.abs(step.restricted(terms)) + np.abs(step.shift * step.stored[:, 0])
        if step.system.space.is_reduced:
            # Coarse functions change their signs, and the roundings do too.
            noise += np.abs(step.restricted(terms * np.random.default_rng(0).normal(size=len(y))))
        return noise

    def potential_is_noise(self, y: Floats) -> bool:
        """Whether the potential is zero but for round-off, as under a moving lid."""
        equations = self._system.equations
        potential = y * (equations.unknowns.constant != 0)
        sizes = (self.operator.sizes(each) for each in (potential, y))
        own, whole = (global_max(equations.network.comm, each) for each in sizes)
        return own <= ROUNDINGS * equations.precision * whole

    def first_iterate(self, step: Step, guess: Floats | None, tol: float | None) -> Floats:
        """The unknowns of a linear step, with a column for each load."""
        workspace = self._system.workspace
        solver = self.solver
        rhs = step.right_hand_side()
        with workspace.counting(solver):
            if guess is not None:
                rhs -= self._system.matrix(step.shift) @ guess
                return guess + solver.solve(rhs, tol, in_series=True)
            if step.shift or rhs.shape[1] > 1:
                return solver.solve(rhs, tol, in_series=bool(step.shift))
            start, workspace.start = workspace.start, None
            if start is None or global_any(step.equations.network.comm, len(start) != len(rhs)):
                x = solver.solve(rhs, tol)
            else:
                x = solver.solve_from(start, rhs[:, 0], tol)[:, None]
        workspace.steady_state = x[:, 0] if solver.rtol else None
        return x

    def correction(self, residual: Floats, rtol: float) -> Floats:
        """The change of the unknowns that would remove a residual."""
        workspace = self._system.workspace
        if global_any(self._system.equations.network.comm, ~np.isfinite(residual)):
            raise NoConvergence("the residual is not finite")
        if self._system.equations.is_linear:
            with workspace.counting(self.solver):
                return -self.solver.correct(residual, rtol)
        workspace.count(1)
        return -self.solver.correct(residual, rtol)


def _modes(step: Step) -> list[Hashable]:
    return [term.mode for term in step.equations.nonlinear]
