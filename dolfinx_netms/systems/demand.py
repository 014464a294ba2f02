"""A rate that is drawn from some nodes, for as long as their value allows."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Constant

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.graph import Nodes


@dataclass(frozen=True, eq=False)
class Demand:
    """Some nodes share one value, and give a prescribed rate, as a root's collar or a well does.

    While that rate would take the value beyond a bound, they hold the bound instead.

    Args:
        nodes: A label, a marker or node numbers.
        rate: What is drawn from them in all: a number, a ``Constant`` or a function of time.
            A negative rate injects.
        minimum: The lowest value allowed.
        maximum: The highest.

    Example:
        >>> pair = netms.Network([0, 1], [[0, 1]], conductance=1, capacity=1)
        >>> well = netms.Demand("right", 5.0, minimum=-2.0)
        >>> bcs = [netms.dirichletbc(0.0, "left")]
        >>> problem = netms.SteadyProblem(pair, bcs=bcs, demands=[well])
        >>> round(problem.solve().inflow("right"), 9)
        -2.0
    """

    nodes: Nodes
    rate: float | Constant | Callable[[float], float]
    _: KW_ONLY
    minimum: float = -np.inf
    maximum: float = np.inf

    def __post_init__(self) -> None:
        bounds = (self.minimum, self.maximum)
        if not all(isinstance(bound, Real) for bound in bounds) or not self.minimum < self.maximum:
            raise InputError(f"a demand's minimum must be a number below its maximum, not {bounds}")

    def rate_at(self, comm: MPI.Comm, time: float) -> float:
        """The rate at a time. Collective.

        :meta private:
        """
        with collective_errors(comm):
            given = self.rate.value if isinstance(self.rate, Constant) else self.rate
            rate = real_array("a demand's rate", given(time) if callable(given) else given)
            if rate.shape or not np.isfinite(rate):
                raise InputError(
                    f"a demand's rate must be one finite number, not {rate} at t = {time:g}"
                )
        return float(comm.bcast(rate))

    def bound_for(
        self, held: float | None, value: float, given: float, wanted: float
    ) -> float | None:
        """The bound to hold, if any, after a solve in which one was held or none.

        :meta private:
        """
        slack = 1e-9 * max(abs(given), abs(wanted))
        if held is None:
            nearest = float(np.clip(value, self.minimum, self.maximum))
            return nearest if abs(nearest - value) > 1e-9 * abs(nearest) else None
        surplus = given - wanted if held == self.minimum else wanted - given
        return None if surplus > slack else held
