"""The steady flow of blood through a network of microvessels."""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.errors import InputError, require_count, require_positive, warn
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.blood import vessels
from dolfinx_netms.blood.iteration import SETTLED, BloodIteration
from dolfinx_netms.blood.solution import BloodFlow
from dolfinx_netms.network.fields import Field
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laws import CELL_VOLUME, PLASMA_VISCOSITY, InVivoViscosity
from dolfinx_netms.problems.network import SteadyProblem
from dolfinx_netms.systems.conditions import DirichletBC

MAX_ITERATIONS = 500
#: How many unsettled vessels a warning names.
_NAMED = 5


@single_threaded
def blood_flow(
    network: Network,
    *,
    bcs: Sequence[DirichletBC] = (),
    source: Field = 0.0,
    hematocrit: Field | None = None,
    tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    plasma_viscosity: float = PLASMA_VISCOSITY,
    cell_volume: float = CELL_VOLUME,
) -> BloodFlow:
    """Solve for the pressure, the flow and the haematocrit together. Collective.

    Blood has its :func:`viscosity in vivo <blood_viscosity>`, and red cells divide at junctions by
    Pries and Secomb's law of phase separation. If the two do not come to agree, you get the last
    state, with a warning that names the vessels.

    Args:
        network: The vessels, with ``edge_data["radius"]`` in m. Those of conductance 0 are closed.
        bcs: Fixed pressures, in Pa.
        source: The flow into each node from outside, in m³/s.
        hematocrit: The discharge haematocrit of the blood that enters: a number, an array over the
            nodes, or a function f(x). By default 0.45, or what the network's file gives its inlets.
        tol: Stop once the mean mismatch in haematocrit, weighted by flow, is below this. Single
            vessels may then be far off. By default every vessel settles to 1e-6.
        max_iterations: The most updates of the haematocrit.
        plasma_viscosity: In Pa s.
        cell_volume: The mean volume of a red cell, in m³. The default is the rat's.

    Example:
        >>> fork = {"coords": [[0, 0], [99, 0], [199, 9], [199, -9]], "radius": [6, 5, 4]}
        >>> fork["edges"] = [[0, 1], [1, 2], [1, 3]]
        >>> network = netms.read_network(fork, length_unit="um")
        >>> bcs = [netms.dirichletbc([500.0, 0.0, 0.0], [0, 2, 3])]
        >>> blood = netms.blood_flow(network, bcs=bcs, hematocrit=0.45)
        >>> network.gather_edges(blood.hematocrit).round(2)
        array([0.45, 0.48, 0.38])
    """
    # It loads Numba, which the package's own import must not wait for.
    from dolfinx_netms.blood.separation import PhaseSeparation

    if not isinstance(network, Network):
        raise InputError(f"blood_flow needs a Network, not {type(network).__name__}")
    tol = None if tol is None else require_positive("tol", tol)
    max_iterations = require_count("max_iterations", max_iterations)
    plasma_viscosity = require_positive("plasma_viscosity", plasma_viscosity)
    cell_volume = require_positive("cell_volume", cell_volume)

    diameter = vessels.diameters(network)
    factor = vessels.hydraulic_factors(network, diameter)
    diameter = vessels.within_the_law(network, diameter, cell_volume)
    inlets, supplied = vessels.inlets(network, bcs, source, hematocrit)
    total, count = global_sum(network.comm, [supplied.sum(), inlets.sum()])
    iteration = BloodIteration(
        SteadyProblem(network, bcs=bcs, source=source),
        factor,
        InVivoViscosity(diameter, plasma_viscosity, cell_volume),
        PhaseSeparation(network, diameter, inlets, supplied),
        tol,
    )
    blood = iteration.run(total / count, max_iterations)
    for caution in iteration.cautions:
        warn(str(caution))
    if not blood.settled:
        _warn_of_unsettled(blood, tol or SETTLED, iteration.mean(blood.mismatch, blood.flux()))
    return blood


def _warn_of_unsettled(blood: BloodFlow, allowed: float, mean: float) -> None:
    network = blood.network
    size = np.abs(blood.mismatch)
    unsettled = np.flatnonzero(size > allowed)
    count = network.comm.allreduce(len(unsettled))
    worst = unsettled[np.argsort(-size[unsettled], kind="stable")[:_NAMED]]
    ends = network.with_ghosts(network.node_ids)[network.edges[worst]]
    own = np.column_stack([-size[worst], network.edge_ids[worst], ends]).tolist()
    named = ", ".join(
        f"edge {edge:.0f} (nodes {first:.0f} and {second:.0f}) by {-off:.1e}"
        for off, edge, first, second in sorted(network.comm.allreduce(own))[:_NAMED]
    )
    warn(
        f"the haematocrit did not settle in {blood.iterations} iterations, and this is the last "
        f"state: {count:,} of {network.num_edges:,} vessels are off by more than {allowed:g}, "
        f"worst of all {named}. The mean, weighted by flow, is {mean:.1e}. The solution's mismatch "
        "has them all; more iterations may help"
    )
