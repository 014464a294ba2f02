"""What a solve returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.multiscale.space import MultiscaleSpace
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.network.laplacian import edge_flux, outflow
from dolfinx_netms.solvers.conservative import conservative_flux
from dolfinx_netms.solvers.estimate import ErrorEstimate, estimate_error
from dolfinx_netms.solvers.stepping import Run


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The nodal values of a run at its saved times, and what follows from them.

    Arrays are over this rank's nodes or edges. Where a method takes ``time``, that is one of
    ``times``, and the last by default.

    Attributes:
        network: The network.
        space: The multiscale space that was used, or None for the fine model.
        times: The saved times.
        states: The nodal values, with a row for each saved time.
        step_times: The start and the end of every step.
        records: Each recorded number at ``step_times``.
        iterations: The fine solver's iterations, as a mean per step; None for a direct solve.
    """

    network: Network
    space: MultiscaleSpace | None
    times: Floats
    states: Floats
    step_times: Floats
    records: Mapping[str, Floats] = field(default_factory=dict)
    iterations: float | None = None
    _run: Run | None = None
    _estimates: list[ErrorEstimate] = field(default_factory=list)
    _fluxes: dict[float, Floats] = field(default_factory=dict)

    def __repr__(self) -> str:
        model = "multiscale" if self.space else "fine"
        steps = len(self.step_times) - 1
        when = f"{steps} steps to t = {self.step_times[-1]:g}" if steps else "steady"
        return (
            f"Solution({model}, {self.network.num_nodes:,} nodes, {when}, {len(self.times)} saved)"
        )

    @property
    def u(self) -> Floats:
        """The final nodal values. A floating cluster with no steady value has NaN."""
        return self.at()

    def at(self, time: float | None = None) -> Floats:
        """The nodal values at a saved time."""
        return self.states[self._index(time)]

    def gather(self, time: float | None = None, *, root: int | None = None) -> Any:
        """All nodal values, in the user's order, on every rank or on ``root`` alone. Collective."""
        return self.network.gather(self.at(time), root=root)

    def rate(self, nodes: Nodes, time: float | None = None, *, conservative: bool = False) -> float:
        """The net flow along edges from some nodes into the rest of the network. Collective.

        Args:
            nodes: A label, a marker or node numbers.
            time: A saved time.
            conservative: Whether to sum the conservative fluxes of :meth:`flux`.
        """
        network, mask = self.network, self.network.mask(nodes)
        if not conservative:
            local = outflow(network, np.nan_to_num(self.at(time)))[mask].sum()
        else:
            inside = network.with_ghosts(mask * 1.0)[network.edges]
            local = self.flux(time, conservative=True) @ (inside[:, 0] - inside[:, 1])
        return float(network.comm.allreduce(local))

    @single_threaded
    def flux(self, time: float | None = None, *, conservative: bool = False) -> Floats:
        """The flow along each of this rank's edges, from its first node to its second. Collective.

        Args:
            time: A saved time.
            conservative: Correct the fluxes so that they balance sources, reaction and storage at
                every node, as transport needs. This costs a steady fine solve.
        """
        u = np.nan_to_num(self.at(time))
        if not conservative:
            return edge_flux(self.network, u)
        run, when = self._backward_euler_run("conservative fluxes"), self.times[self._index(time)]
        if when not in self._fluxes:
            self._fluxes[when] = conservative_flux(run, u, when)
        return self._fluxes[when].copy()

    @single_threaded
    def estimate_error(self) -> ErrorEstimate:
        """How far a multiscale solution is from the fine one, without solving that. Collective."""
        if self.space is None:
            raise InputError("this is the fine solution; only a multiscale one has an estimate")
        if not self._estimates:
            run = self._backward_euler_run("an error estimate")
            self._estimates.append(estimate_error(run, self.times))
        return self._estimates[0]

    def _backward_euler_run(self, wanted: str) -> Run:
        if self._run is None:
            raise InputError(f"for {wanted}, the solution must come from a problem's solve method")
        return self._run

    def _index(self, time: float | None) -> int:
        if not len(self.times):
            raise InputError("no nodal values were saved, because save_at was empty")
        if time is None:
            return -1
        index = int(np.argmin(np.abs(self.times - time)))
        if not abs(self.times[index] - time) <= 1e-9 * np.ptp(self.step_times):
            saved = np.array2string(self.times, threshold=10)
            raise InputError(f"t = {time:g} was not saved; give it in save_at. Saved: {saved}")
        return index
