"""What a coupled solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dolfinx_netms.analysis.balance import MassBalance
from dolfinx_netms.analysis.estimate import ErrorEstimate
from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.coupling.fluid import Coupling
from dolfinx_netms.coupling.transfer import function_of
from dolfinx_netms.equations.records import Quantity
from dolfinx_netms.fem.dofs import Dofs
from dolfinx_netms.problems.models import Reduced
from dolfinx_netms.problems.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class CoupledSolution:
    """The network's and the continuum's values at the saved times, and what passes between them.

    Where a method takes ``time``, that is one of ``times``, and the last by default.

    Attributes:
        on_network: The network's part, with its fluxes and rates.
    """

    on_network: Solution
    _layout: Dofs
    _is_list: bool
    _dofs: Floats
    _couplings: Sequence[Coupling]
    _transfers: Floats
    _final: Any = field(init=False)

    def __post_init__(self) -> None:
        # Making a function is collective, and reading ``p`` should not be.
        object.__setattr__(self, "_final", self._functions(self._dofs[-1:].ravel()))

    def _functions(self, values: Floats) -> Any:
        pairs = zip(self._layout.spaces, self._layout.split(values), strict=True)
        functions = [function_of(V, own, "p") for V, own in pairs]
        return functions if self._is_list else functions[0]

    def __repr__(self) -> str:
        return f"CoupledSolution({self.on_network!r}, {self._layout.global_size:,} dofs)"

    @property
    def times(self) -> Floats:
        """The saved times."""
        return self.on_network.times

    @property
    def step_times(self) -> Floats:
        """The start and the end of every step."""
        return self.on_network.step_times

    @property
    def records(self) -> Mapping[str, Floats]:
        """Each recorded number at ``step_times``."""
        return self.on_network.records

    @property
    def iterations(self) -> float | None:
        """The solver's iterations, as a mean per step; None for a direct solve."""
        return self.on_network.iterations

    @property
    def space(self) -> Reduced | None:
        """The reduced space that was used, or None for the fine model."""
        return self.on_network.space

    @property
    def indicator(self) -> float | None:
        """As :attr:`Solution.indicator <dolfinx_netms.Solution.indicator>`."""
        return self.on_network.indicator

    def estimate_error(self) -> ErrorEstimate:
        """How far the solution is from the fine coupled one. Collective."""
        return self.on_network.estimate_error()

    def balance(self, time: float | None = None) -> MassBalance:
        """As :meth:`Solution.balance`, of the network and the continuum together. Collective."""
        return self.on_network.balance(time)

    def sensitivity(self, record: Quantity) -> Floats:
        """As :meth:`Solution.sensitivity`, with the continuum's response. Collective."""
        return self.on_network.sensitivity(record)

    @property
    def u(self) -> Floats:
        """The final values at this rank's nodes."""
        return self.on_network.u

    @property
    def p(self) -> Any:
        """The final state of the continuum: a function, or a list if the problem had one."""
        self.on_network._index(None)
        return self._final

    def p_at(self, time: float | None = None) -> Any:
        """The continuum at a saved time, as a new function. Collective."""
        return self._functions(self._dofs[self.on_network._index(time)])

    def nodal_transfer(self, coupling: Coupling | None = None, time: float | None = None) -> Floats:
        """The rate from each of this rank's nodes into the continuum.

        Args:
            coupling: One of the problem's couplings. By default, all together.
            time: A saved time.
        """
        rates = self._transfers[self.on_network._index(time)]
        if coupling is None:
            return rates.sum(axis=0)
        if not isinstance(coupling, Coupling) or coupling not in self._couplings:
            raise InputError(
                f"coupling must be one of the problem's own {len(self._couplings)}, not another "
                f"{type(coupling).__name__}"
            )
        return rates[self._couplings.index(coupling)]

    def transfer(self, coupling: Coupling | None = None, time: float | None = None) -> float:
        """The sum of :meth:`nodal_transfer` over the whole network. Collective."""
        local = self.nodal_transfer(coupling, time).sum()
        return float(self.on_network.network.comm.allreduce(local))
