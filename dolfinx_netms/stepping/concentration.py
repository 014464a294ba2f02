"""Telling when a source is too concentrated for a multiscale space.

Let g solve A g = f on a few thousand nodes around such a source f, with zero beyond them. The
product of g with a solution's residual is then f · (u_fine − u), less the error at the rim. For
linear terms that is a weighted sum of the values, and so costs no more than a record.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.base.errors import warn
from dolfinx_netms.base.parallel import global_any, global_max, global_range, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.linalg.solver import LinearSolver
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.stepping.backward_euler import Advance
from dolfinx_netms.stepping.modal import Path
from dolfinx_netms.systems.functionals import Functionals, weighted_sums
from dolfinx_netms.systems.loads import total
from dolfinx_netms.systems.system import State, System

#: The values at a source may miss this share of the range of all values.
_ALLOWED = 0.1
#: A source is concentrated where its density would fit all of it into this share of a coarse cell.
_OF_A_CELL = 0.5
#: Whatever the grid, that is at least this many times its mean density.
_LEAST_CONTRAST = 30.0
#: The nodes to solve on around a source: this many, or as many for each of its own.
_AROUND = 2000
_AROUND_EACH = 10
#: Only the strongest few patterns are looked at, each in its strongest few places.
_PATTERNS = 3
_PLACES = 8
_RTOL = 1e-3


@dataclass(frozen=True)
class _Peak:
    """The local response to the part of a source that is concentrated.

    Attributes:
        node: The user's number of its strongest node.
        response: g, for a source whose magnitudes add up to 1.
        losses: The transposed stiffness times g.
        storage: The same for the mass.
        means: The weights of the mean values where it feeds, and where it draws.
        signs: Which of the two each of those is.
    """

    node: int
    response: Pattern
    losses: Pattern
    storage: Pattern
    means: list[Pattern]
    signs: Floats


@dataclass(frozen=True)
class _Moment:
    """The step of a load in which one of its sources is strongest."""

    strength: float
    system: System
    state: State
    before: State | None
    column: int
    pattern: Pattern
    concentrated: Pattern


class ConcentrationWatch:
    """An observer of what a multiscale space misses at concentrated sources. Collective.

    Args:
        space: The space.
        initial: The initial values with a column for each load, or None for zeros.
        steady: Whether the run is steady.
    """

    def __init__(self, space: MultiscaleSpace, initial: Floats | None, *, steady: bool) -> None:
        self._network = space.network
        cells = np.count_nonzero(space.cover.cell_sizes)
        self._contrast = max(cells / _OF_A_CELL, _LEAST_CONTRAST)
        self._initial = initial
        self._steady = steady
        self._times: list[float] = []
        self._last: State | None = None
        #: By load, and by the place among its terms.
        self._moments: dict[int, dict[int, _Moment]] = {}

    def observe(self, step: int, loads: slice, advance: Advance) -> None:
        system, state, before = advance
        before, self._last = before or self._last, state
        self._times = [*self._times[:1], state.time]
        if state.space is None or not (self._steady or before):
            return
        for column in range(len(state.instant.loads)):
            for term in range(len(state.instant.loads[column])):
                self._take(loads.start, column, term, Advance(system, state, before))

    def observe_path(self, loads: slice, path: Path) -> None:
        run = path.run
        assert run.tape.amplitudes is not None
        self._times = [run.grid.start, run.grid.end]
        for column, terms in enumerate(run.first.loads):
            table = np.abs(run.tape.amplitudes[run.loads[column]])
            for term, (_, pattern, is_lift) in enumerate(terms):
                if not is_lift and self._concentrated(path.system.parent, pattern)[0]:
                    step = len(table) - int(np.argmax(table[::-1, term]))
                    advance = Advance(path.system, path.state(step), path.state(step - 1))
                    self._take(loads.start, column, term, advance)

    def _take(self, first: int, column: int, term: int, advance: Advance) -> None:
        state = advance.state
        amplitude, pattern, is_lift = state.instant.loads[column][term]
        if is_lift:
            return
        system = advance.system.parent
        size, part = self._concentrated(system, pattern)
        moments = self._moments.setdefault(first + column, {})
        strength = abs(amplitude) * size
        if strength and (term not in moments or strength >= moments[term].strength):
            before = None if self._steady else advance.before
            moments[term] = _Moment(strength, system, state, before, column, pattern, part)

    def _concentrated(self, system: System, pattern: Pattern) -> tuple[float, Pattern]:
        work = partial(_concentrated_part, system.equations, pattern, self._contrast)
        return system.remembered("concentrated", pattern, work)

    def warn_if_exceeded(self) -> None:
        """Say so if the values at a source cannot be trusted. Collective."""
        found = [(0.0, 0)]
        for load, moments in self._moments.items():
            strongest = sorted(moments.values(), key=lambda each: -each.strength)[:_PATTERNS]
            found += [self._missed(load, moment) for moment in strongest]
        share, node = max(found)
        if share > _ALLOWED:
            warn(
                f"the source at node {node} is too concentrated for the multiscale space: the "
                f"values there are off by about {100 * share:.0f} % of their range, or more; give "
                "tol and record them, or use a response space"
            )

    def _missed(self, load: int, moment: _Moment) -> tuple[float, int]:
        """The error at a source, as a share of the range of the values; and a node of it."""
        system = moment.system
        equations = moment.state.instant.equations
        comm = self._network.comm
        length = self._times[-1] - self._times[0]
        # Runs of about the same length share the response.
        shift = 0.0 if self._steady else 2.0 ** -round(float(np.log2(length)))
        work = partial(_peak, equations, moment.concentrated, shift)
        peak = system.remembered(f"peak {shift}", moment.pattern, work)
        state = moment.state.single(moment.column)
        before = moment.before and moment.before.single(moment.column)
        sums = Functionals.with_weights(system, [peak.losses, peak.storage, *peak.means])
        lost, stored, *means = np.nan_to_num(sums(state)[:, 0])
        sources = total(state.instant.loads[0], equations.size, lifts=False)
        if before is not None:
            # The equations may have changed since, and the space with them.
            is_same = before.space is system.space
            earlier = sums(before) if is_same else sums.of_values(before.values())
            lost += (stored - earlier[1, 0]) / (state.time - before.time)
        if not equations.is_linear:
            sources -= _nonlinear_losses(state)
        missed = weighted_sums(comm, [peak.response], sources[:, None])[0, 0] - lost
        seen = [*means, *(means + missed * peak.signs), *self._given(load, state)]
        if abs(missed) > _ALLOWED * np.ptp(seen):
            # Only now is it worth rebuilding the values, which may range further elsewhere.
            u = state.values()[: len(self._network.x), 0]
            seen += global_range(comm, u[self._network.cluster == 0])
        return abs(missed) / (np.ptp(seen) or np.inf), peak.node

    def _given(self, load: int, state: State) -> list[float]:
        """The lowest and the highest of a load's fixed and initial values."""
        equations = state.instant.equations
        given = total(state.instant.loads[0], equations.size, lifts=True)[equations.fixed]
        if not self._steady:
            given = np.append(given, 0.0 if self._initial is None else self._initial[:, load])
        return list(global_range(self._network.comm, given))


def _concentrated_part(
    equations: Equations, pattern: Pattern, contrast: float
) -> tuple[float, Pattern]:
    """Where a source is dense both by node and by capacity, and the sum of its sizes there."""
    network = equations.network
    nodes = len(network.x)
    rows, sizes = pattern.numbers, np.abs(pattern.values)
    local = [sizes[rows < nodes].sum(), network.capacity.sum()]
    whole, capacity = global_sum(network.comm, local)
    dense = np.flatnonzero(sizes > contrast * whole / network.num_nodes)
    dense = dense[rows[dense] < nodes]
    at = rows[dense]
    is_reduced = equations.free[at] & ~equations.held[at] & (network.cluster[at] == 0)
    dense = dense[is_reduced & (sizes[dense] * capacity >= contrast * whole * network.capacity[at])]
    return network.comm.allreduce(sizes[dense].sum()), Pattern(rows[dense], pattern.values[dense])


def _peak(equations: Equations, source: Pattern, shift: float) -> _Peak:
    network = equations.network
    comm = network.comm
    nodes = len(network.x)
    is_chosen, around = _surroundings(network, source)
    around &= (equations.free & ~equations.held)[:nodes] & (network.cluster == 0)
    rows, rates = source.numbers[is_chosen], source.values[is_chosen]
    rates = rates / comm.allreduce(np.abs(rates).sum())

    block = (equations.typical + shift * equations.mass).on_graph(equations.first).split()[0]
    # Without this, a part that the rim does not reach would have no level.
    diagonal = 1e-8 * network.degree + (0.0 if block.diagonal is None else block.diagonal.clip(0))
    matrix = laplacian(network, diagonal, kept=around, conductance=block.conductance)
    response = np.zeros(equations.size)
    local = LinearSolver(matrix).solve(Pattern(rows, rates).dense(nodes)[around], _RTOL)
    response[:nodes][around] = local

    strongest = network.node_ids[rows[np.abs(rates) == global_max(comm, rates)]]
    signs = np.array([sign for sign in (1.0, -1.0) if global_any(comm, sign * rates > 0)])
    parts = [(sign * rates).clip(0.0) for sign in signs]
    totals = global_sum(comm, [part.sum() for part in parts])
    return _Peak(
        int(global_range(comm, strongest)[0]),
        Pattern.of(response),
        Pattern.of(equations.stiffness.transposed() @ response),
        Pattern.of(equations.mass.transposed() @ response),
        [Pattern(rows, part / size) for part, size in zip(parts, totals, strict=True)],
        signs,
    )


def _surroundings(network: Network, source: Pattern) -> tuple[Mask, Mask]:
    """A source's entries in the boxes where it is strongest, and the nodes in or beside those."""
    comm = network.comm
    wanted = max(_AROUND, _AROUND_EACH * comm.allreduce(len(source.values)))
    boxes, shape = _boxes(network, min(wanted / network.num_nodes, 0.25) / 3**network.dim)
    own = boxes[source.rows]
    strengths = global_sum(comm, sum_by(own, np.abs(source.values), int(np.prod(shape))))
    # Rounding lets ties go to the lowest number on any partition.
    order = np.argsort(-strengths.astype(np.float32) / strengths.max(), kind="stable")[:_PLACES]
    chosen = np.zeros(len(strengths), dtype=bool)
    chosen[order] = strengths[order] > 0
    beside = ndimage.maximum_filter(chosen.reshape(shape), size=3, mode="constant")
    return chosen[own], beside.ravel()[boxes]


def _boxes(network: Network, share: float) -> tuple[Indices, Indices]:
    """Each node's box in a grid whose boxes fill about a share of the frame; and its shape."""
    frame = network.frame
    extent = np.where(frame.extent > 0, frame.extent, 1.0)
    side = (share * np.prod(extent)) ** (1 / len(extent))
    shape = np.ceil(extent / side).astype(int)
    places = (frame.coordinates(network.x) / side).astype(int)
    return np.ravel_multi_index(tuple(places.T), shape, mode="clip"), shape


def _nonlinear_losses(state: State) -> Floats:
    """Only a continuum stores nonlinearly, so the nodes need no earlier state."""
    equations = state.instant.equations
    shown = equations.shown(np.zeros(equations.size))
    losses = np.zeros(equations.size)
    equations.add_nonlinear(losses, np.nan_to_num(state.values()[:, 0]), 0.0)
    equations.show(shown)
    return losses
