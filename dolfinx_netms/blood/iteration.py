"""Solving for the pressure and for the haematocrit in turn, until they agree."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import NetworkWarning
from dolfinx_netms.base.parallel import global_max, global_sum
from dolfinx_netms.blood.solution import BloodFlow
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
#: A vessel's weight grows by the first factor while its changes keep their sign, up to the last
#: number. When they turn it falls, by the second factor at most.
_RECOVERY = 1.2
_DEEPEST_CUT = 0.6
_LARGEST_WEIGHT = 0.9


class Relaxation:
    """A damping for each vessel, since few oscillate and the others need not wait for them."""

    def __init__(self, size: int) -> None:
        self._weight = np.full(size, _LARGEST_WEIGHT)
        self._last = np.zeros(size)

    def __call__(self, change: Floats) -> Floats:
        """The part of a change to take."""
        turned = np.flatnonzero(change * self._last < 0)
        last = self._last[turned]
        secant = last / (last - change[turned])
        damped = self._weight[turned] * np.maximum(secant, _DEEPEST_CUT)
        self._weight = np.minimum(_RECOVERY * self._weight, _LARGEST_WEIGHT)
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

    def run(self, start: float, most: int) -> BloodFlow:
        """Iterate from a uniform haematocrit, at most so many times."""
        assumed = np.full(len(self._factor), start)
        relaxed = Relaxation(len(assumed))
        mean_change = start
        for count in range(1, most):
            viscosity = self._viscosity(assumed)
            flow = self._flow(self._solve(viscosity, _FORCING * mean_change))
            thickening = self._viscosity.derivative(assumed) / viscosity
            change = self._separation.anticipated(flow, assumed, thickening) - assumed
            # The tests are in the order of their cost.
            if (
                self._is_settled(change, flow)
                and self._is_settled(self._separation.hematocrit(flow) - assumed, flow)
                and (result := self._result(assumed, count)).settled
            ):
                return result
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
            settled=self._is_settled(mismatch, flow),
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

    def _is_settled(self, change: Floats, flow: Floats) -> bool:
        if self._tol is None:
            return global_max(self._comm, change[flow != 0]) <= SETTLED
        return self.mean(change, flow) <= self._tol
