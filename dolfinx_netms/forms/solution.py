"""What a solve of forms returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_netms.analysis.estimate import ErrorEstimate
from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.coupling.transfer import function_of
from dolfinx_netms.forms.domain import NetworkSpace
from dolfinx_netms.forms.fields import Fields, is_nodal
from dolfinx_netms.problems.models import Reduced
from dolfinx_netms.problems.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class FormSolution:
    """The values of all unknowns at the saved times. Nothing that you change later changes them.

    Where a method takes ``unknown``, the default is the first that is on a network. Where it takes
    ``time``, that is one of ``times``, and the last by default.
    """

    _run: Solution
    _fields: Fields
    _values: Floats

    def __repr__(self) -> str:
        names = ", ".join(f.name for f in self._fields.listed)
        steps = len(self.step_times) - 1
        when = f"{steps} steps to t = {self.step_times[-1]:g}" if steps else "steady"
        return f"FormSolution({names}; {when}, {len(self.times)} saved)"

    @property
    def times(self) -> Floats:
        """The saved times."""
        return self._run.times

    @property
    def step_times(self) -> Floats:
        """The start and the end of every step."""
        return self._run.step_times

    @property
    def records(self) -> Mapping[str, Floats]:
        """Each recorded functional at ``step_times``."""
        return self._run.records

    @property
    def iterations(self) -> float | None:
        """Newton's iterations or the linear solver's, as a mean per step; None if it is direct."""
        return self._run.iterations

    @property
    def space(self) -> Reduced | None:
        """The reduced space that was used, or None for the fine model."""
        return self._run.space

    @property
    def indicator(self) -> float | None:
        """As :attr:`Solution.indicator`."""
        return self._run.indicator

    def estimate_error(self) -> ErrorEstimate:
        """As :meth:`Solution.estimate_error`. Collective.

        Its ``relative`` is that of the first scalar on a network, and ``continuum`` of all others.
        """
        held = self._fields.held()
        try:
            return self._run.estimate_error()
        finally:
            self._fields.hold(held)

    @property
    def u(self) -> Floats:
        """The final values of the first unknown on a network, at this rank's nodes."""
        return self.at()

    @property
    def states(self) -> Floats:
        """The same with a row for each saved time."""
        return self.series()

    def _chosen(self, unknown: fem.Function | None) -> fem.Function:
        if unknown is None:
            return next(filter(is_nodal, self._fields.listed))
        if not isinstance(unknown, fem.Function) or unknown not in self._fields.unknown_of:
            raise InputError(f"{unknown} is not one of the problem's unknowns")
        return unknown

    def _own(self, unknown: fem.Function, time: float | None) -> Floats:
        fields = self._fields
        return self._values[
            self._run._index(time), fields.unknowns.rows(fields.unknown_of[unknown])
        ]

    def at(self, unknown: fem.Function | None = None, time: float | None = None) -> Floats:
        """An unknown's values at this rank's nodes; or on a mesh, its own dofs."""
        unknown = self._chosen(unknown)
        space = unknown.function_space
        own = self._own(unknown, time)
        return space.own(own) if isinstance(space, NetworkSpace) else own

    def series(self, unknown: fem.Function | None = None) -> Floats:
        """The same with a row for each saved time, as :func:`io.write_series` takes them."""
        return np.array([self.at(unknown, time) for time in self.times])

    def gather(
        self,
        unknown: fem.Function | None = None,
        time: float | None = None,
        *,
        root: int | None = None,
    ) -> Any:
        """All values of an unknown on a network, in the network's order. Collective."""
        space = self._chosen(unknown).function_space
        if not isinstance(space, NetworkSpace):
            raise InputError(f"{unknown} is on a mesh, so it has no nodes; ask for its function")
        network = space.domain.network
        gather = network.gather_edges if space.on_cells else network.gather
        return gather(self.at(unknown, time), root=root)

    def function(self, unknown: fem.Function | None = None, time: float | None = None) -> Any:
        """An unknown at a saved time, as a new DOLFINx function. Collective."""
        unknown = self._chosen(unknown)
        return function_of(unknown.function_space, self._own(unknown, time), unknown.name)
