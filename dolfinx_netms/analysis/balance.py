"""Where all that enters a model goes."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.term import FrozenTerm
from dolfinx_netms.equations.unknowns import Values
from dolfinx_netms.spaces.space import Space
from dolfinx_netms.stepping.observers import Balance
from dolfinx_netms.systems.loads import total
from dolfinx_netms.terms.edges import ExitBlock
from dolfinx_netms.terms.free_flow import FreeFlow


@dataclass(frozen=True)
class MassBalance:
    """The rates at which a whole model gains and loses its fluid or solute.

    What passes between a network and a continuum stays in the model, and is in none of these.

    Attributes:
        inflow: What enters where values are fixed, on either side, or through demands.
        source: The sum of the network's sources, and of the form L.
        outflow: What leaves at such places, or with the fluid that leaves the network.
        reaction: What the network's reaction takes.
        continuum_loss: What the form a or F takes: by uptake, drainage and open boundaries.
        storage: The rate at which both sides store more.
    """

    inflow: float
    source: float
    outflow: float
    reaction: float
    continuum_loss: float
    storage: float

    @property
    def imbalance(self) -> float:
        """The first two less all others, which is zero but for the solver's error."""
        losses = self.outflow + self.reaction + self.continuum_loss + self.storage
        return self.inflow + self.source - losses


def mass_balance(step: Balance, y: Floats, datum: float, space: Space | None) -> MassBalance:
    """The balance at the end of a step. Collective.

    Args:
        step: The step.
        y: The values then, less the datum.
        datum: What was taken off them.
        space: Their space, if it may tie nodes to a continuum's fixed values.
    """
    equations = step.equations
    constant = equations.unknowns.constant
    source = total(step.instant.loads[0], len(y), lifts=False)
    if datum:
        source = source + datum * (equations.stiffness @ np.array(constant))
    fed = _fed(equations, step.surplus(y), space)
    exits, reaction, continuum_loss, storage = _losses(equations, y + datum * constant)
    if step.before is not None:
        storage += constant @ (equations.mass @ (y - step.before.values()[:, 0])) / step.dt
    outflow = exits - fed[fed < 0].sum()
    own = [fed[fed > 0].sum(), constant @ source, outflow, reaction, continuum_loss, storage]
    return MassBalance(*global_sum(equations.network.comm, np.array(own)).tolist())


def _fed(equations: Equations, surplus: Floats, space: Space | None) -> Floats:
    """What each fixed or demanded row takes from outside, and all that follow them together."""
    constant = equations.unknowns.constant
    fed = -(constant * surplus)[equations.fed]
    if space is None:
        return fed
    given = constant * equations.fixed
    followers = space.lifted(Pattern.of(given)).dense(equations.size) - given
    through_ties = equations.network.comm.allreduce(-followers @ surplus)
    return np.append(fed, through_ties if equations.network.comm.rank == 0 else 0.0)


def _losses(equations: Equations, y: Floats) -> Floats:
    """This rank's exits, reaction, continuum's loss, and nonlinear storage."""
    values = equations.unknowns.split(y)
    exits = storage = 0.0
    by_side = np.zeros(2)

    def amounts(rates: Values) -> Floats:
        sums = np.zeros(2)
        for unknown, own in rates.items():
            sums[int(unknown.network is None)] += unknown.constant @ own
        return sums

    for term in equations.terms:
        if isinstance(term, FreeFlow):
            # The form counts this as a negative loss, through its own boundary.
            by_side[1] += term.transfer(values, {}).sum()
        if term.is_coupling:
            continue
        for block in term.stiffness:
            if isinstance(block, ExitBlock):
                exits += amounts(block.times(values)).sum()
            elif block.on_graph is None or block.on_graph.diagonal is not None:
                by_side += amounts(block.times(values))
        if isinstance(term, FrozenTerm):
            gains = amounts(term.gains)
            by_side += amounts(term.residual(values)) - gains
            storage += gains.sum()
    return np.array([exits, *by_side, storage])
