"""Newton's iteration on one step of one load.

Residuals are taken edge by edge, so it also restores what an assembled matrix has rounded away.
Through a run, one Jacobian serves for as long as it converges quickly.
"""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.linalg import policy
from dolfinx_netms.stepping.convergence import Scale, is_balanced
from dolfinx_netms.stepping.line_search import LineSearch, Trial
from dolfinx_netms.stepping.linearisation import Linearisation, NoConvergence
from dolfinx_netms.stepping.step import Step

_MOST_ITERATIONS = 50
#: The error wanted by default where the solver is direct, and iterations are cheap.
_DIRECT_TOL = 1e-11
#: If round-off stops the iteration, a last correction of this share is accepted.
_ACCEPTABLE = 1e-6
#: The bounds on a correction's own tolerance: far from the solution, near it, and anywhere.
_FINEST_COLD = 1e-3
_FINEST_WARM = 1e-2
_ROUGHEST = 0.1
#: A Jacobian is renewed if its age leaves more than this share of an error.
_SLOW = 0.05
#: After a correction of this share, a Jacobian that is dear to renew is kept.
_NEAR = 0.05
#: Corrections that shrink by less than this, where the residual is noise, are noise too.
_STALLED = 0.7
#: The share of an error that an iteration is taken to leave, until that has been seen.
_UNSEEN = 0.5
#: A sampled step takes a last correction of up to so many tolerances on trust.
_UNCHECKED = 30


@dataclass
class Experience:
    """What one step's iteration passes on to the next.

    Attributes:
        jacobian: The last Jacobian.
        is_slow: Whether that is due to be renewed.
        rate: The share of an error that an iteration left, when that was last seen.
        first_size: The size of the first correction, which is the error of the guess.
        has_weak_links: Whether a solver was found to half lose a link. A rough solve misses that.
        search: The line search.
    """

    jacobian: Linearisation | None = None
    is_slow: bool = False
    rate: float = _UNSEEN
    first_size: float = 1.0
    has_weak_links: bool = False
    search: LineSearch = field(default_factory=LineSearch)


class Iteration:
    """All methods are collective.

    Args:
        step: The step.
        experience: That of the steps before. A linear step needs its Jacobian there.
        x: The unknowns to begin with.
        y: Their values.
        tol: The error allowed, as a share of the values' spread; None for ten digits.
        kind: That of the step's Jacobians.

    Attributes:
        residual: That of the result, if it was worked out.
    """

    def __init__(
        self,
        step: Step,
        experience: Experience,
        x: Floats,
        y: Floats,
        tol: float | None,
        kind: type[Linearisation] = Linearisation,
    ) -> None:
        self.residual: Floats | None = None
        self._kind = kind
        self._step = step
        self._known = known = experience
        self._x = x
        self._y = y
        self._given_tol = tol
        self._is_linear = step.equations.is_linear
        #: Far from the solution, every iteration gets a Jacobian of its own.
        self._is_cold = known.jacobian is None or not known.jacobian.fits(step)
        # A rate that is not seen again is trusted less and less.
        known.rate = _UNSEEN if self._is_cold else min(known.rate**0.8, _UNSEEN)
        self._acceptable = max(_ACCEPTABLE, 1e3 * step.equations.precision, tol or 0.0)
        self._scale = Scale(step, y)
        #: The size of the last full correction. That of a linear step's first was all of it.
        self._last = 1.0 if self._is_linear else None

    def run(self, failure: str | None = None) -> tuple[Floats, Floats]:
        """The unknowns and the values. After another method's failure, it may only confirm them."""
        step = self._step
        residual = step.residual(self._y)
        for number in range(_MOST_ITERATIONS):
            if not global_any(
                step.equations.network.comm, residual[: step.system.space.num_solved]
            ):
                return self._x, self._y
            jacobian, is_fresh = self._jacobian()
            was_weak = self._known.has_weak_links
            forcing = self._forcing(jacobian)
            change = jacobian.correction(residual, forcing)
            moved = step.moved(change)
            size = self._scale.share(moved, self._y + moved)
            if failure and not size <= self._acceptable:
                raise NoConvergence(failure)
            if not number:
                self._known.first_size = size or self._known.first_size

            trial = self._trial(jacobian, residual, moved, size, is_fresh)
            if trial is None:
                self._known.is_slow = True
                continue
            self._x = self._x + trial.share * change
            self._y = self._y + trial.share * moved
            self.residual = trial.residual
            if self._is_done(jacobian, trial, size, forcing, is_fresh):
                return self._x, self._y
            is_stalled = trial.fall is None and self._last and size >= _STALLED * self._last
            if number and is_stalled and not self._was_too_rough(jacobian, forcing):
                return self._as_far_as_noise_allows(jacobian, moved)
            is_comparable = trial.share == 1 and was_weak == self._known.has_weak_links
            self._last = size if is_comparable else None
            residual = step.residual(self._y) if trial.residual is None else trial.residual
        raise NoConvergence(f"it did not converge in {_MOST_ITERATIONS} iterations")

    def _jacobian(self) -> tuple[Linearisation, bool]:
        """The Jacobian to use, and whether it is that of the present values."""
        known = self._known
        if known.jacobian is not None and not (self._is_cold or known.is_slow):
            return known.jacobian, False
        known.jacobian = None
        known.jacobian = self._kind.at(self._step, self._y)
        known.is_slow = False
        return known.jacobian, True

    def _tol(self, jacobian: Linearisation) -> float:
        return self._given_tol or (policy.RTOL if jacobian.solver.rtol else _DIRECT_TOL)

    def _forcing(self, jacobian: Linearisation) -> float:
        """The tolerance of a correction: no finer than is needed, or than Newton's method is."""
        if not jacobian.solver.rtol:
            return 0.0
        known = self._known
        if known.has_weak_links:
            return policy.RTOL
        expected = self._last * known.rate if self._last else known.first_size
        finest = _FINEST_COLD if self._is_cold or self._is_linear else _FINEST_WARM
        if self._is_cold and not self._last:
            return finest
        return float(np.clip(0.3 * self._tol(jacobian) / (expected or 1.0), finest, _ROUGHEST))

    def _trial(
        self, jacobian: Linearisation, residual: Floats, moved: Floats, size: float, is_fresh: bool
    ) -> Trial | None:
        if self._is_linear:
            return Trial()
        if self._is_sure(jacobian, size):
            is_watched = self._step.system.space.is_dense
            return Trial(1.0, residual + jacobian.image(self._step, moved) if is_watched else None)
        is_small = size <= self._acceptable
        return self._known.search.search(
            self._step, jacobian, self._y, residual, moved, is_fresh=is_fresh, is_small=is_small
        )

    def _is_sure(self, jacobian: Linearisation, size: float) -> bool:
        """Whether a correction is the last. Confirming that is half of a sampled step's work."""
        rate = self._known.rate
        tol = self._tol(jacobian)
        is_last = size <= _UNCHECKED * tol and size * rate < tol / 2
        return self._step.system.sample is not None and rate < _UNSEEN / 2 and is_last

    def _is_done(
        self, jacobian: Linearisation, trial: Trial, size: float, forcing: float, is_fresh: bool
    ) -> bool:
        """Whether the corrections to come add up to less than the tolerance, and all balances."""
        known = self._known
        if trial.share < 1:
            self._is_cold = True
            known.rate = _UNSEEN
            return False
        if self._last:
            known.rate = size / self._last
            known.is_slow = known.rate > _SLOW + forcing and not (is_fresh or self._is_linear)
        if size < _NEAR and (
            self._step.system.sample or not policy.is_tiny(self._step.system.space.size)
        ):
            self._is_cold = False
        tol = self._tol(jacobian)

        def is_within(rate: float) -> bool:
            return rate < 1 and size * rate <= tol * (1 - rate)

        rate = max(known.rate, trial.fall or 0.0, forcing)
        if not is_within(rate) or self._was_too_rough(jacobian, forcing):
            return False
        return is_within(jacobian.defect()) and (not size or is_balanced(self._step, self._y, tol))

    def _was_too_rough(self, jacobian: Linearisation, forcing: float) -> bool:
        """Whether a correction may have missed an error. It raises if any solve would have."""
        if not (jacobian.defect() and forcing > policy.RTOL):
            return False
        self._known.has_weak_links = True
        self._last = None
        return True

    def _as_far_as_noise_allows(
        self, jacobian: Linearisation, moved: Floats
    ) -> tuple[Floats, Floats]:
        self._known.rate = _UNSEEN
        self._known.is_slow = False
        if jacobian.potential_is_noise(self._y):
            return self._x, self._y
        uncertainty = self._scale.share_in_potential(moved, self._y)
        if not uncertainty <= self._acceptable:
            raise NoConvergence(
                f"round-off leaves the values uncertain by {uncertainty:.1e} of their spread: some "
                "part is tied to the rest too weakly for double precision"
            )
        if not is_balanced(self._step, self._y, self._acceptable):
            raise NoConvergence("its corrections vanish, but inflow and outflow do not balance")
        return self._x, self._y
