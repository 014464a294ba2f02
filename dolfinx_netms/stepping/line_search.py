"""How much of a Newton correction to take."""

import logging
from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_max, global_norm
from dolfinx_netms.stepping.convergence import is_round_off
from dolfinx_netms.stepping.linearisation import Linearisation, NoConvergence
from dolfinx_netms.stepping.step import Step

log = logging.getLogger("dolfinx_netms.newton")

_MOST_BACKTRACKS = 20
#: A residual that falls to this share leaves no doubt, and neither does one that ends at this.
_CLEAR_FALL = 0.5
_FALLEN = 1e-3
#: Smaller shares than this would take more iterations than are allowed.
_CREEPING = 0.1


@dataclass(frozen=True)
class Trial:
    """The share of a correction to take.

    Attributes:
        share: That share.
        residual: The residual after it, if that was worked out.
        fall: Its norm over the one before, or None if round-off hides that.
    """

    share: float = 1.0
    residual: Floats | None = None
    fall: float | None = None


class LineSearch:
    """Backtracking on the norm of the weighted residual, through one run. Collective.

    Attributes:
        norms: Those of the iterates of the current step.
    """

    def __init__(self) -> None:
        self.norms: list[float] = []
        self._largest = 0.0
        self._weights: Floats | None = None

    def restart(self) -> None:
        """Begin another step."""
        self.norms = []
        self._weights = None

    def note(self, norm: float) -> None:
        """Take note of an iterate's residual."""
        log.debug("iteration %d: residual %.3e", len(self.norms), norm)
        self.norms.append(norm)
        self._largest = max(self._largest, self.norms[0])

    def search(
        self,
        step: Step,
        jacobian: Linearisation,
        y: Floats,
        residual: Floats,
        moved: Floats,
        *,
        is_fresh: bool,
        is_small: bool,
    ) -> Trial | None:
        """The trial to take, or None if the Jacobian is old and should be renewed first.

        Args:
            step: The step.
            jacobian: What the correction was solved with.
            y: The values so far.
            residual: Theirs.
            moved: The correction.
            is_fresh: Whether the Jacobian is that of these values.
            is_small: Whether the correction is so small that a noisy law may be its only cause.
        """
        comm = step.equations.network.comm
        weights = self._weights = jacobian.weights() if self._weights is None else self._weights
        self.note(norm := global_norm(comm, weights * residual))
        after = step.residual(y + moved)
        fall = global_norm(comm, weights * after) / norm
        left: Floats | float = 0.0
        if jacobian.solver.rtol and fall > 0.1 * _CLEAR_FALL:
            # What a rough solve leaves says nothing of how far the linearisation holds.
            left = residual + jacobian.image(step, moved)
            fall = global_norm(comm, weights * (after - left)) / norm
        if fall < _CLEAR_FALL:
            return Trial(1.0, after, fall)

        has_fallen = norm <= _FALLEN * self._largest
        # Beside the huge values of a singular system, any residual passes for round-off.
        is_plausible = has_fallen or len(self.norms) <= 3
        if np.isfinite(fall) and (
            (has_fallen and is_fresh and is_small)
            or (is_plausible and is_round_off(step, jacobian, y, residual))
        ):
            return Trial(1.0, after, None)
        if not is_fresh:
            return None

        def backtrack(weights: Floats, after: Floats) -> Trial:
            norm = global_norm(comm, weights * residual)
            share = 1.0
            for _ in range(_MOST_BACKTRACKS if norm else 0):
                fall = global_norm(comm, weights * (after - share * left)) / norm
                if fall <= 1 - 1e-4 * share:
                    return Trial(share, after, fall)
                # The least of the parabola through both squared norms and the slope at the start.
                best = share / (fall**2 - 1 + 2 * share) if np.isfinite(fall) else 0.0
                share *= float(np.clip(best, 0.1, 0.5))
                after = step.residual(y + share * moved)
            return Trial(0.0)

        trials = [backtrack(weights, after)]
        has_units = len(step.equations.quantities) > 1 and not step.system.space.is_reduced
        if trials[0].share < _CREEPING and has_units:
            # A quantity with large numbers may have hidden what the others gain.
            trials.append(backtrack(weights * _inverse_sizes(step, y, moved), after))
        if not (trial := max(trials, key=lambda each: each.share)).share:
            raise NoConvergence("no share of its correction lowers the residual")
        return trial


def _inverse_sizes(step: Step, y: Floats, moved: Floats) -> Floats:
    """For each row, 1 over its quantity's size before or after a change; 0 if that has none."""
    inverses = np.zeros(len(y))
    for rows, _ in step.equations.quantities:
        size = global_max(step.equations.network.comm, [y[rows], (y + moved)[rows]])
        inverses[rows] = 1 / size if size else 0.0
    return inverses
