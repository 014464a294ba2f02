"""Solving for the pressure and for the haematocrit in turn, until they agree."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import NetworkWarning
from dolfinx_netms.base.parallel import global_max, global_sum
from dolfinx_netms.blood.solution import BloodFlow
from dolfinx_netms.blood.vessels import USUAL_HEMATOCRIT
from dolfinx_netms.network.laws import InVivoViscosity
from dolfinx_netms.problems.network import SteadyProblem
from dolfinx_netms.problems.solution import Solution

if TYPE_CHECKING:
    from dolfinx_netms.blood.separation import PhaseSeparation

#: With no tolerance, every vessel's mismatch must fall below this.
SETTLED = 1e-6
#: A drop below this share of the pressures may be the solver's error, and is taken for that if
#: its flow is below the next share of the mean flow.
_UNRESOLVED = 1e-9
_STAGNANT = 1e-7
#: The error allowed in the pressures, as a share of the last mean change in haematocrit.
_FORCING = 1e-3
#: That in the result. Cells balance only as well as flows, which are differences of pressures.
_TIGHTEST = 1e-13
#: The mismatch is looked at once the anticipated changes are this much smaller than allowed.
_MOST_UNDERSTATED = 2.5
#: How fast a vessel's relaxation recovers while its changes keep their sign.
_RECOVERY = 1.25


class Relaxation:
    """A damping for each vessel, since few oscillate and the others need not wait for them."""

    def __init__(self, size: int) -> None:
        self._weight = np.ones(size)
        self._last = np.zeros(size)

    def __call__(self, change: Floats) -> Floats:
        """The part of a change to take."""
        turned = np.flatnonzero(change * self._last < 0)
        last = self._last[turned]
        # The secant's weight, but at least half of the old one.
        damped = self._weight[turned] * np.maximum(last / (last - change[turned]), 0.5)
        self._weight = np.minimum(_RECOVERY * self._weight, 1.0)
        self._weight[turned] = damped
        self._last = change
        return self._weight * change


class BloodIteration:
    """All methods are collective.

    Args:
        problem: That of the pressure. Its conductances will be changed.
        factor: The conductances of this rank's edges for a viscosity of 1.
        viscosity: Their viscosities.
        separation: Their haematocrits.
        tol: The mean mismatch allowed, weighted by flow; or None to settle every vessel.

    Attributes:
        cautions: The warnings of the last solve for the pressure, which have not been shown.
    """

    def __init__(
        self,
        problem: SteadyProblem,
        factor: Floats,
        viscosity: InVivoViscosity,
        separation: "PhaseSeparation",
        tol: float | None,
    ) -> None:
        self._problem = problem
        self._comm = problem.network.comm
        self._factor = factor
        self._viscosity = viscosity
        self._separation = separation
        self._tol = tol
        self.cautions: list[Warning | str] = []

    def run(self, most: int) -> BloodFlow:
        """Iterate from a uniform haematocrit, at most so many times."""
        assumed = np.full(len(self._factor), USUAL_HEMATOCRIT)
        relaxed = Relaxation(len(assumed))
        mean_change = USUAL_HEMATOCRIT
        understatement = 1.0
        for count in range(1, most):
            viscosity = self._viscosity(assumed)
            flow = self._flow(self._solve(viscosity, _FORCING * mean_change))
            thickening = self._viscosity.derivative(assumed) / viscosity
            change = self._separation.anticipated(flow, assumed, thickening) - assumed
            # The mismatch takes a sweep of its own, so it is found only when it may pass.
            if (excess := self._excess(change, flow)) * understatement <= 1:
                mismatch = self._excess(self._separation.hematocrit(flow) - assumed, flow)
                if mismatch <= 1 and (result := self._result(assumed, count)).settled:
                    return result
                understatement = min(mismatch / excess, _MOST_UNDERSTATED) if excess else 1.0
            mean_change = self.mean(change, flow)
            assumed = assumed + relaxed(change)
        return self._result(assumed, most)

    def _result(self, assumed: Floats, count: int) -> BloodFlow:
        """The state for some haematocrits, with flows and cells that balance to all digits."""
        viscosity = self._viscosity(assumed)
        pressure = self._solve(viscosity, _TIGHTEST)
        flow = self._flow(pressure)
        hematocrit = self._separation.hematocrit(flow)
        mismatch = np.where(flow == 0, 0.0, hematocrit - assumed)
        network = pressure.network
        network.physics = "hydraulic"
        network.edge_data.update(
            hematocrit=hematocrit, viscosity=viscosity, hydraulic_factor=self._factor
        )
        return BloodFlow.of(
            pressure,
            iterations=count,
            hematocrit=hematocrit,
            stagnant=flow == 0,
            mismatch=mismatch,
            settled=self._excess(mismatch, flow) <= 1,
        )

    def _solve(self, viscosity: Floats, tol: float) -> Solution:
        problem = self._problem
        problem.space = problem.network.with_conductance(self._factor / viscosity)
        with warnings.catch_warnings(record=True, action="always", category=NetworkWarning) as said:
            pressure = problem.solve(tol=max(tol, _TIGHTEST))
        self.cautions = [each.message for each in said]
        return pressure

    def _flow(self, pressure: Solution) -> Floats:
        """The flows, with zero in place of the noise in dead ends."""
        flow = pressure.flux()
        size = np.abs(flow)
        noise = _UNRESOLVED * global_max(self._comm, np.nan_to_num(pressure.u))
        is_resolved = size > noise * pressure.network.conductance
        total, count = global_sum(self._comm, [float(size @ is_resolved), int(is_resolved.sum())])
        least = _STAGNANT * total / count if count else np.inf
        return np.where(is_resolved | (size > least), flow, 0.0)

    def mean(self, change: Floats, flow: Floats) -> float:
        """The mean size of some changes in haematocrit, weighted by the flows."""
        size = np.abs(flow)
        moved, total = global_sum(self._comm, [size @ np.abs(change), size.sum()])
        return float(moved / total) if total else 0.0

    def _excess(self, change: Floats, flow: Floats) -> float:
        """The size of some changes, as a multiple of what is allowed."""
        if self._tol is None:
            return global_max(self._comm, change[flow != 0]) / SETTLED
        return self.mean(change, flow) / self._tol
