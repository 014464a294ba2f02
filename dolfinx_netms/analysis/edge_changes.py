"""A steady problem's records when one edge at a time takes another conductance.

Adding δ to an edge (i, j) changes the matrix by δ b bᵀ, with b = e_i − e_j. By the formula of
Sherman and Morrison, a record then changes by exactly

    (dJ/dw) / (1/δ + R),    where R = bᵀ A⁻¹ b

is the network's resistance between i and j. Closing an edge that alone holds a cluster makes the
denominator vanish, and is dealt with apart.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt
from scipy import sparse

from dolfinx_netms.analysis.sensitivity import sensitivity
from dolfinx_netms.base.arrays import Floats, Indices, Mask, find_sorted
from dolfinx_netms.base.errors import InputError, reject_any, warn
from dolfinx_netms.base.parallel import collective_errors, global_sum
from dolfinx_netms.base.resources import report_progress
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.floating import FloatingClusters
from dolfinx_netms.equations.records import Record
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.network.data import item_numbers, real_array
from dolfinx_netms.network.graph import Network
from dolfinx_netms.systems.functionals import Functionals
from dolfinx_netms.systems.system import System
from dolfinx_netms.systems.workspace import Workspace

#: Progress is reported after this many edges.
_BATCH = 256
#: The relative round-off in R. A denominator that it would spoil is not used.
_NOISE = 1e-13
#: A denominator below this share of R may be a true zero.
_SUSPECT = 1e-6


@dataclass(frozen=True, repr=False)
class EdgeChanges:
    """The records with each of some edges changed in turn. All is the same on every rank.

    Attributes:
        edges: The edges' numbers.
        records: By name, the value with each edge changed.
        changes: The same less the unchanged value, with the digits that subtracting would lose.
        cuts_off: Whether closing the edge leaves some nodes with no path to a Dirichlet node. An
            average over them is then NaN, and so is every record if they have a net source.
    """

    edges: Indices
    records: Mapping[str, Floats]
    changes: Mapping[str, Floats]
    cuts_off: Mask

    def __repr__(self) -> str:
        return f"EdgeChanges({len(self.edges):,} edges; {', '.join(self.records)})"


@dataclass(frozen=True)
class SteadyState:
    """A solved fine problem.

    Attributes:
        equations: Its equations.
        workspace: Its set-up.
        u: Its values, less the datum.
        source: The rates into this rank's nodes.
        datum: What was taken off all values.
        records: The values of the records.
        solve_on: Gives the records that the problem has on another network.
    """

    equations: Equations
    workspace: Workspace
    u: Floats
    source: Floats
    datum: float
    records: Floats
    solve_on: Callable[[Network], Floats]


def checked_changes(
    network: Network, edges: npt.ArrayLike, factor: npt.ArrayLike
) -> tuple[Indices, Floats]:
    """The user's edges as numbers, and a factor for each. Collective."""
    with collective_errors(network.comm):
        numbers = item_numbers(edges, network.num_edges, "the list of edges", "edge")
        given = real_array("the factor", factor)
        if given.shape not in ((), numbers.shape):
            raise InputError(
                f"the factor must be one number, or one for each of the {len(numbers)} edges, not "
                f"of shape {given.shape}"
            )
        factors = np.broadcast_to(given, numbers.shape)
        reject_any(
            ~(np.isfinite(factors) & (factors >= 0)),
            "edges",
            lambda i: f"edge {numbers[i]} has the factor {factors[i]:g}; it must be 0 or more",
        )
    if len(set(network.comm.allgather((numbers.tobytes(), factors.tobytes())))) > 1:
        raise InputError("every rank must give the same edges and factors, by the user's numbers")
    return numbers, factors


def edge_changes(
    state: SteadyState, record: Record, edges: Indices, factors: Floats, tol: float
) -> EdgeChanges:
    """Multiply each edge by its factor in turn. Collective."""
    equations = state.equations
    system = System.of(equations, state.workspace)
    network = equations.network
    steps = (factors - 1) * _at_edges(network, network.conductance, edges)
    ends = _at_edges(network, network.with_ghosts(network.node_ids)[network.edges], edges)
    undetermined = network.with_ghosts(np.isnan(state.u))[network.edges[:, 0]]
    matters = (steps != 0) & (ends[:, 0] != ends[:, 1])
    matters &= _at_edges(network, undetermined.astype(int), edges) == 0

    inverse_steps = 1 / np.where(matters, steps, 1.0)
    resistances = np.zeros(len(edges))
    resistances[matters] = _resistances(
        system, equations.free, ends[matters], inverse_steps[matters], tol
    )
    denominators = inverse_steps + resistances
    slopes = [
        _at_edges(network, sensitivity(equations, state.workspace, state.u, quantity), edges)
        for quantity in record.values()
    ]
    changes = np.array(slopes) * matters / np.where(denominators != 0, denominators, np.inf)

    cuts_off = np.zeros(len(edges), dtype=bool)
    functionals = Functionals.of(system, list(record.values()))
    lost = np.abs(denominators) < _NOISE / tol * resistances
    for k in np.flatnonzero(lost | (np.abs(denominators) < _SUSPECT * resistances)):
        scale = np.where(network.edge_ids == edges[k], factors[k], 1.0)
        changed = network.with_conductance(scale * network.conductance)
        graph = replace(equations.graphs[0], network=changed)
        floating = FloatingClusters([graph], equations.size, steady=True)
        cuts_off[k] = floating.count > equations.floating.count
        if cuts_off[k]:
            changes[:, k] = _after_cutting_off(state, floating, functionals, record)
        elif lost[k]:
            changes[:, k] = state.solve_on(changed) - state.records
    _warn_of_nan(edges[np.isnan(changes[np.isfinite(state.records)]).any(axis=0)])
    return EdgeChanges(
        edges,
        dict(zip(record, state.records[:, None] + changes, strict=True)),
        dict(zip(record, changes, strict=True)),
        cuts_off,
    )


def _at_edges(network: Network, values: np.ndarray, edges: Indices) -> np.ndarray:
    """Rows of an array over this rank's edges, for the user's numbers, on every rank."""
    here, positions = find_sorted(network.edge_ids, edges)
    found = np.zeros((len(edges), *values.shape[1:]), values.dtype)
    found[here] = values[positions]
    return global_sum(network.comm, found)


def _resistances(system: System, free: Mask, ends: Indices, offsets: Floats, tol: float) -> Floats:
    """R between each pair of nodes, so well that offset + R meets the tolerance."""
    here, nodes = system.equations.network.find(ends.ravel())
    pair, side = np.divmod(np.flatnonzero(here), 2)
    entries = ((1.0 - 2 * side) * free[nodes], (nodes, pair))
    dipoles = sparse.csc_array(entries, shape=(len(free), len(ends)))
    solver = system.solver(0.0)
    assert isinstance(solver, LinearSolver)
    resistances = np.zeros(len(ends))
    for first in range(0, len(ends), _BATCH):
        batch = slice(first, min(first + _BATCH, len(ends)))
        resistances[batch] = solver.energies(dipoles[:, batch], offsets[batch], tol / 2)
        report_progress("edges", batch.stop, len(ends))
    return resistances


def _after_cutting_off(
    state: SteadyState, floating: FloatingClusters, functionals: Functionals, record: Record
) -> Floats:
    """The changes when a closed edge leaves more clusters floating.

    If their sources balance, the edge carried nothing, and only their levels move.
    """
    net = floating.totals(state.source)[:, None]
    gross = floating.totals(np.abs(state.source))[:, None]
    if floating.unbalanced(net, gross).any():
        return np.full(len(record), np.nan)
    before = np.nan_to_num(state.u)
    after = before.copy()
    floating.level(after, floating.advance(net, net, gross, np.inf)[:, 0] - state.datum)
    moved = functionals.of_values((after - before)[:, None])[:, 0]
    return np.where([quantity.of_constant for quantity in record.values()], moved, 0.0)


def _warn_of_nan(edges: Indices) -> None:
    if len(edges):
        warn(
            f"closing any of {len(edges)} edges cuts off nodes that have a net source or are in an "
            f"average, so those records are NaN (the first is edge {edges[0]})"
        )
