"""The flow that a problem is given."""

from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Floats, sum_by
from dolfinx_netms.base.errors import InputError, reject_any, warn
from dolfinx_netms.base.parallel import (
    collective_errors,
    global_any,
    global_max,
    global_range,
    global_sum,
    reject_anywhere,
)
from dolfinx_netms.equations.blocks import net_of_edges
from dolfinx_netms.network.fields import EdgeField, edge_array
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.sharing import on_touching_edges
from dolfinx_netms.problems.solution import Solution

#: Rates along the edges; the solution of a flow problem on the same nodes and edges; or OpenPNM's
#: flow algorithm, or the phase that holds its pressures.
Flow = EdgeField | Solution | None
#: A solved flow below this share of the largest is round-off, in a dead end.
STAGNANT = 1e-14
#: Rates from a file, with few digits, balance to this share of what passes through a node.
_ROUNDED = 1e-3
#: Fewer nodes than this that gain or lose fluid are taken for wells.
_FEW_WELLS = 3


def read_flow(network: Network, flow: Any) -> Floats | None:
    """The rates along this rank's edges, in a new array; None if nothing flows. Collective."""
    if flow is None:
        return None
    comm = network.comm
    flow = getattr(flow, "on_network", flow)
    is_solved = isinstance(flow, Solution) or hasattr(flow, "project")
    if isinstance(flow, Solution):
        rates = _of_solution(network, flow)
    elif is_solved:
        rates = _of_openpnm(network, flow)
    else:
        rates = np.array(edge_array(network, flow, "the flow"))
    ids = network.edge_ids
    reject_anywhere(
        comm,
        ~np.isfinite(rates),
        ids,
        "edges",
        lambda i: f"the flow is {rates[i]} at edge {ids[i]}, but must be finite",
    )
    rates[network.edges[:, 0] == network.edges[:, 1]] = 0.0
    if is_solved:
        rates[np.abs(rates) <= STAGNANT * global_max(comm, rates)] = 0.0
    if not isinstance(flow, Solution):
        _warn_if_unbalanced(network, rates)
    return rates if global_any(comm, rates) else None


def _of_solution(network: Network, solution: Solution) -> Floats:
    if not network.has_graph_of(solution.network):
        raise InputError("the flow is a solution on a network with other nodes or edges")
    # What fails to balance at a node would carry the solute out of the network there.
    is_inexact = solution.space is not None or solution.iterations is not None
    return solution.flux(conservative=is_inexact and solution._has_balance())


def _of_openpnm(network: Network, source: Any) -> Floats:
    """Each throat's conductance times its drop in pressure, as OpenPNM's own rates lack signs."""
    first, second = network.with_ghosts(network.node_ids)[network.edges].T
    with collective_errors(network.comm):
        pressure, conductance = _pressure_and_conductance(source)
        throats = np.asarray(source.network["throat.conns"])
        if (len(pressure), len(throats)) != (network.num_nodes, network.num_edges):
            raise InputError(
                f"the flow {source.name} has {len(pressure)} pores and {len(throats)} throats, but "
                f"the network has {network.num_nodes} nodes and {network.num_edges} edges"
            )
        ids = network.edge_ids
        reject_any(
            (np.sort(throats[ids]) != np.sort(np.column_stack([first, second]))).any(axis=1),
            "edges",
            lambda i: f"throat {ids[i]} of the flow {source.name} joins other pores than that edge",
        )
    return conductance[ids] * (pressure[first] - pressure[second])


def _pressure_and_conductance(source: Any) -> tuple[Floats, Floats]:
    settings: Any = getattr(source, "settings", None)
    quantity = getattr(settings, "quantity", "pore.pressure")
    name = getattr(source, "name", type(source).__name__)
    if "pressure" not in quantity:
        raise InputError(f"the flow {name} solves for {quantity}, not for a pressure")
    try:
        phase = source.project[settings.phase] if hasattr(settings, "phase") else source
        key = getattr(settings, "conductance", "throat.hydraulic_conductance")
        pressure, conductance = np.asarray(source[quantity]), np.asarray(phase[key])
    except (KeyError, TypeError) as error:
        raise InputError(
            f"the flow {name} lacks {error}; give an OpenPNM flow algorithm that has been run, or "
            "a phase with its pressures and hydraulic conductances"
        ) from None
    if conductance.ndim != 1:
        raise InputError(f"the flow {name} must have one {key} for each throat")
    if not np.isfinite(pressure).any() or (phase is source and not np.ptp(pressure)):
        raise InputError(
            f"the flow {name} holds no solved pressures; run the algorithm, and give that or copy "
            "its pressures into the phase"
        )
    return pressure, conductance


def _warn_if_unbalanced(network: Network, rates: Floats) -> None:
    """Fluid may enter or leave anywhere, but if it does nearly everywhere, the rates are wrong."""
    comm = network.comm
    edges = network.touching_edges
    size = len(network.x)
    flow = on_touching_edges(comm, network.index_map, edges, rates)
    net = np.abs(net_of_edges(edges, flow, size))
    through = sum_by(edges.ravel(), np.abs(flow).repeat(2), size)[:size]
    open_edges = sum_by(edges.ravel(), 1.0 * (flow != 0).repeat(2), size)[:size]
    lower, upper = network.box
    is_on_face = (((network.x <= lower) | (network.x >= upper)) & (lower < upper)).any(axis=1)
    is_port = is_on_face & (net >= (1 - _ROUNDED) * through)
    inner = (open_edges > 1) & ~is_port
    unbalanced = inner & (net > _ROUNDED * through)
    count, total = global_sum(comm, [unbalanced.sum(), inner.sum()])
    if count >= _FEW_WELLS and 2 * count > total:
        first = global_range(comm, network.node_ids[unbalanced])[0]
        warn(
            f"the flow does not balance at {count} of {total} inner nodes (the first is node "
            f"{first:.0f}), so solute is lost or diluted there. Rates need signs, from an edge's "
            "first node to its second, and OpenPNM's rate(throats=...) has none; give the flow's "
            "solution or algorithm itself, which also lets walls carry the solute"
        )
