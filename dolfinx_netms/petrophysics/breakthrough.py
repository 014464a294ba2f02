"""How a tracer that enters a sample with a steady flow comes out of it."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.equations.records import Rate
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.petrophysics.permeability import Crossing, default_ends, hydraulic_conductance
from dolfinx_netms.petrophysics.properties import diffusive_factor
from dolfinx_netms.problems.flow import read_flow
from dolfinx_netms.problems.network import TransientProblem
from dolfinx_netms.systems.conditions import dirichletbc

#: The error of the linear solves. That of the time steps is far larger.
_TOL = 1e-5


@dataclass(frozen=True)
class Breakthrough:
    """The tracer at the outlet, after the inlet's concentration has stepped from 0 to 1.

    Attributes:
        times: The start, and the end of each step.
        concentration: What the edges bring to the outlet then, over the flow rate.
        rate: The flow rate.
        pore_volume: The capacity of all clusters that the flow crosses, without the two faces.
        peclet: The sum of all edges' flows, over that of their diffusive conductances.
        inlet: The inlet that was used.
        outlet: The outlet.
        notes: What was repaired.
    """

    times: Floats
    concentration: Floats
    rate: float
    pore_volume: float
    peclet: float
    inlet: Nodes
    outlet: Nodes
    notes: tuple[str, ...]

    @property
    def pore_volumes(self) -> Floats:
        """The times, as the pore volumes that have flowed in."""
        return self.times * self.rate / self.pore_volume

    @property
    def half_time(self) -> float:
        """When the concentration reaches one half; NaN if it does not."""
        return float(np.interp(0.5, self.concentration, self.times, right=np.nan))


def breakthrough(
    network: Network,
    inlet: Nodes | None,
    outlet: Nodes | None,
    *,
    pressure_drop: float,
    viscosity: float | None,
    diffusivity: float,
    pore_volumes: float,
    steps: int,
) -> Breakthrough:
    """Solve for the flow from an inlet to an outlet, and then for the tracer. Collective."""
    network.require_coordinates("the flow across a sample")
    comm = network.comm
    if inlet is None or outlet is None:
        inlet, outlet = default_ends(network, inlet, outlet)
    hydraulic = hydraulic_conductance(network, viscosity)
    if hydraulic is None:
        raise InputError(f"the conductances are {network.physics}, and a flow needs hydraulic ones")
    factor = diffusive_factor(network) if diffusivity else np.zeros(len(network.edges))
    if factor is None:
        raise InputError(
            "the source gives neither diffusive conductances nor the sizes of the edges; for a "
            "tracer that the flow alone carries, give a diffusivity of 0"
        )
    crossing = Crossing(network, inlet, outlet)
    unit_flow = crossing.flow(hydraulic[0])
    flow = None if unit_flow is None else read_flow(network, unit_flow)
    if unit_flow is None or flow is None:
        raise InputError(f"nothing flows from {inlet} to {outlet}, so no tracer breaks through")
    flow *= pressure_drop
    rate = pressure_drop * unit_flow.rate(inlet)
    pore_volume = _pore_volume(unit_flow.network, inlet, outlet)

    pores = crossing.unwrapped(diffusivity * factor)
    problem = TransientProblem(pores, bcs=[dirichletbc(1.0, inlet)], flow=flow)
    t_end = pore_volumes * pore_volume / rate
    run = problem.solve(steps, t_end=t_end, record={"out": Rate(outlet)}, save_at=[], tol=_TOL)
    carried, diffused = global_sum(comm, [np.abs(flow).sum(), pores.conductance.sum()])
    return Breakthrough(
        run.step_times,
        0.0 - run.records["out"] / rate,
        rate,
        pore_volume,
        carried / diffused if diffused else np.inf,
        inlet,
        outlet,
        crossing.notes,
    )


def _pore_volume(network: Network, inlet: Nodes, outlet: Nodes) -> float:
    faces = [network.mask(inlet), network.mask(outlet)]
    reached = [np.bincount(network.cluster[face], minlength=network.num_clusters) for face in faces]
    crossed = global_sum(network.comm, reached).all(axis=0)[network.cluster]
    volume = float(global_sum(network.comm, network.capacity @ (crossed & ~faces[0] & ~faces[1])))
    if not volume:
        raise InputError("the nodes between the inlet and the outlet have no volume")
    return volume
