"""The fluid of a coupled flow that crosses each coupling of a solute's problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import warn
from dolfinx_netms.base.parallel import global_any, global_max, global_range
from dolfinx_netms.base.petsc import create_matrix
from dolfinx_netms.coupling.algebra import as_means
from dolfinx_netms.coupling.exchange import Exchange, NonlinearExchange
from dolfinx_netms.coupling.face import Face
from dolfinx_netms.coupling.interface import Interface
from dolfinx_netms.coupling.link import Link
from dolfinx_netms.equations.blocks import SparseBlock, weighted
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.fem.evaluate import num_owned_dofs
from dolfinx_netms.network.graph import Network
from dolfinx_netms.problems.flow import STAGNANT
from dolfinx_netms.terms.forms import Continuum
from dolfinx_netms.terms.walls import Passage, gram

Coupling = Exchange | NonlinearExchange | Interface


@dataclass(frozen=True, eq=False)
class FluidCrossing:
    """The fluid that passes through one coupling of a flow.

    Attributes:
        coupling: The coupling.
        link: Its operators.
        V: The space that they are on.
        rates: What each of this rank's nodes passes to the continuum.
        speeds: The rate per area at the points of the link's face, if that varies within a share.
    """

    coupling: Coupling
    link: Link
    V: fem.FunctionSpace
    rates: Floats
    speeds: Floats | None = None


def crossings_by_coupling(
    network: Network, flow: Any, along: Floats | None, couplings: Sequence[Coupling]
) -> list[list[FluidCrossing]]:
    """The fluid that crosses each of a solute's couplings. Collective.

    Args:
        network: The solute's network.
        flow: What the user gave as the flow.
        along: The rates along the edges that were read from it.
        couplings: The solute's couplings.
    """
    found: list[list[FluidCrossing]] = [[] for _ in couplings]
    solution = getattr(flow, "on_network", flow)
    crossings: Sequence[FluidCrossing] = getattr(solution, "_crossings", ())
    if not crossings:
        return found
    comm = network.comm
    along = np.zeros(len(network.edges)) if along is None else along
    largest = global_max(comm, np.concatenate([along, *(each.rates for each in crossings)]))
    reaches = [coupling.reach(network) for coupling in couplings]
    for place, crossing in enumerate(crossings):
        rates = np.where(np.abs(crossing.rates) > STAGNANT * largest, crossing.rates, 0.0)
        taker = _takers(crossing.coupling, place, couplings, reaches)
        for number, own in enumerate(found):
            if global_any(comm, share := rates * (taker == number)):
                own.append(replace(crossing, rates=share))
        if global_any(comm, lost := (taker < 0) & (rates != 0)):
            warn(
                f"fluid crosses the flow's {type(crossing.coupling).__name__} at node "
                f"{global_range(comm, network.node_ids[lost])[0]:.0f}, where this problem has no "
                "coupling; solute leaves the model with it, and what enters there is clean"
            )
    return found


def _takers(
    crossed: Coupling, place: int, couplings: Sequence[Coupling], reaches: Sequence[Mask]
) -> np.ndarray:
    """At each node, the coupling that is most like the one that the fluid crosses; or else -1."""
    likeness = []
    for number, (coupling, reach) in enumerate(zip(couplings, reaches, strict=True)):
        is_alike = isinstance(coupling, Interface) == isinstance(crossed, Interface)
        # A wall through which nothing diffuses still lets fluid carry.
        is_able = reach | (is_alike and isinstance(coupling, Exchange))
        traits = 16 * (coupling is crossed) + 8 * is_alike + 4 * reach + 2 * (number == place) + 1
        likeness.append(is_able * traits)
    return np.where(np.any(likeness, axis=0), np.argmax(likeness, axis=0), -1)


def passage(
    continuum: Continuum,
    link: Link,
    trace: SparseBlock,
    crossed: Link,
    crossed_space: fem.FunctionSpace,
    rates: Floats,
    speeds: Floats | None,
) -> Passage:
    """How some rates of fluid carry solute. Collective.

    A uniform value stays so only if the solute is put where the fluid goes. So the flow's own
    operators are used wherever they fit the solute's mesh.

    Args:
        continuum: The solute's continuum.
        link: The solute's link.
        trace: Its Π.
        crossed: The flow's link.
        crossed_space: The space of that.
        rates: The rates that carry.
        speeds: As in a :class:`FluidCrossing`.
    """
    V = continuum.V
    comm = link.network.comm
    is_same_mesh = V.mesh is crossed_space.mesh and not global_any(
        comm, not np.array_equal(link.geometry[0], crossed.geometry[0])
    )
    if link.face is not None and crossed.face is not None and is_same_mesh:
        return _through_face(continuum, trace.test, crossed.face, rates, speeds)
    if link.face is not None:
        return _through_face(continuum, trace.test, link.face, rates, None)
    is_same_space = is_same_mesh and V.ufl_element() == crossed_space.ufl_element()
    if is_same_space and not global_any(comm, V.dofmap.list != crossed_space.dofmap.list):
        trace = continuum.trace(trace.test, crossed.mean)
    back = np.maximum(-rates, 0.0)
    return Passage(weighted(trace, rates + back), weighted(trace, back), gram(trace, back))


def _through_face(
    continuum: Continuum, nodes: Unknown, face: Face, rates: Floats, speeds: Floats | None
) -> Passage:
    """Fluid leaves the continuum with the value at its own point, not with a share's mean."""
    network = nodes.network
    assert network is not None
    comm = network.comm
    V = continuum.V
    basis = face.basis(V)

    def block(rows: sparse.csr_array, test: Unknown) -> SparseBlock:
        return continuum.trace(test, create_matrix(comm, rows, num_owned_dofs(V)))

    def one_way(sign: int) -> tuple[SparseBlock, Floats]:
        """Where the fluid of one direction crosses, by node; and its rate at each point."""
        if speeds is None:
            rows = sparse.csr_array(as_means(comm, V, face.integrals(network, basis)))
            own = np.maximum(sign * rates, 0.0)
            return weighted(block(rows, nodes), own), face.spread(network, own)
        speed = np.maximum(sign * speeds, 0.0)
        rows = face.integrals(network, sparse.diags_array(speed).tocsr() @ basis)
        # Nodes that another coupling serves have no rate here.
        served = (rates != 0).astype(float)
        return weighted(block(rows, nodes), served), speed * (
            face.of_nodes(network, served) @ face.shares
        )

    (forth, _), (back, drained) = one_way(1), one_way(-1)
    points = Unknown("points", comm, len(drained), np.ones(len(drained)))
    return Passage(forth, back, gram(block(basis, points), drained))
