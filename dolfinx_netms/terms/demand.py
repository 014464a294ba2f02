"""A rate that is drawn from some nodes, for as long as their value allows."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
from dolfinx.fem import Constant
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors, global_max, global_range
from dolfinx_netms.equations.blocks import Block, GraphBlock, SparseBlock
from dolfinx_netms.equations.term import NonlinearTerm, Tie
from dolfinx_netms.equations.unknowns import Unknown, Values
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.graph import Nodes

#: A bound is held by a conductance this many times any other, which is exact to round-off. The
#: unknowns then stay the same in both modes.
_RIGID = 1e24
#: A value this near to a bound, as a share of it, is at the bound.
_SLACK = 1e-13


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


class DemandTerm(NonlinearTerm):
    """A demand's nodes follow the first of them, which gives the rate or is held at a bound.

    Its ``mode`` is the bound that it holds, if any. Making one is collective.
    """

    mode: float | None = None

    def __init__(self, unknown: Unknown, demand: Demand, nodes: Mask) -> None:
        assert unknown.network is not None
        network = unknown.network
        self._unknown = unknown
        self._demand = demand
        self._rate = 0.0
        self.varies = callable(demand.rate)
        self._leader = network.node_ids == global_range(unknown.comm, network.node_ids[nodes])[0]
        number = self._at_leader(network.index_map.local_range[0] + np.arange(unknown.size))
        followers = nodes & ~self._leader
        rows = np.flatnonzero(followers)
        entries = (np.ones(len(rows)), (rows, np.full(len(rows), int(number))))
        trace = sparse.csr_array(entries, (unknown.size, network.num_nodes))
        self.ties = [Tie("a demand", nodes, followers, SparseBlock(unknown, unknown, trace))]
        self._spring = _RIGID * (global_max(unknown.comm, network.degree) or 1.0) * self._leader

    def _at_leader(self, values: Floats) -> float:
        return float(self._unknown.comm.allreduce(values[self._leader].sum()))

    def _holding(self, bound: float | None) -> "DemandTerm":
        if bound == self.mode:
            return self
        other = copy(self)
        other.mode = bound
        return other

    def during(self, time: float, start: Values) -> "DemandTerm":
        term = copy(self)
        term._rate = self._rate_at(time)
        # A bound that was held is most likely held still.
        value = self._at_leader(start[self._unknown])
        bound = term._bound_ahead
        is_held = bound is not None and abs(value - bound) <= _SLACK * (abs(bound) or 1e-6)
        return term._holding(bound if is_held else None)

    def _rate_at(self, time: float) -> float:
        comm = self._unknown.comm
        given = self._demand.rate
        with collective_errors(comm):
            given = given.value if isinstance(given, Constant) else given
            rate = real_array("a demand's rate", given(time) if callable(given) else given)
            if rate.shape or not np.isfinite(rate):
                raise InputError(
                    f"a demand's rate must be one finite number, not {rate} at t = {time:g}"
                )
        return float(comm.bcast(rate))

    @property
    def _bound_ahead(self) -> float | None:
        bound = self._demand.minimum if self._rate >= 0 else self._demand.maximum
        return bound if np.isfinite(bound) else None

    def residual(self, values: Values) -> Values:
        if self.mode is None:
            return {self._unknown: self._rate * self._leader}
        return {self._unknown: self._spring * (values[self._unknown] - self.mode)}

    def jacobian(self, values: Values, shift: float) -> Sequence[Block]:
        return [] if self.mode is None else [GraphBlock(self._unknown, diagonal=self._spring)]

    def balanced_by(self, values: Values) -> Values:
        return {}

    def revised(self, values: Values | None, imbalance: Values | None) -> "DemandTerm":
        if values is None or imbalance is None:
            # A rate that cannot be had may have no solution at all.
            return self._holding(self._bound_ahead if self.mode is None else None)
        demand = self._demand
        if self.mode is None:
            value = self._at_leader(values[self._unknown])
            nearest = float(np.clip(value, demand.minimum, demand.maximum))
            is_beyond = abs(nearest - value) > _SLACK * abs(nearest)
            return self._holding(nearest if is_beyond else None)
        given = -self._at_leader(imbalance[self._unknown])
        surplus = given - self._rate if self.mode == demand.minimum else self._rate - given
        return self._holding(None) if surplus > 1e-9 * max(abs(given), abs(self._rate)) else self
