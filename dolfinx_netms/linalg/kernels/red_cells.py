"""Carrying red cells down a flow, with Pries and Secomb's phase separation at the junctions."""

import math
from typing import NamedTuple

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.kernels.compiling import kernel, subroutine

#: The law can give a narrow branch more cells than it has room for.
_FULLEST = 0.99
#: The law's threshold passes 1/2 below about 2 µm, and no branch would get any cells.
_HIGHEST_THRESHOLD = 0.45
#: The share that a branch is taken to have in the resistance which its flow meets. This and the
#: next three bear on speed alone.
_OWN_SHARE = 0.2
_LEAST_RESISTANCE = 0.05
_SEARCHES = 12
_SEARCH_TOL = 0.02


class Junctions(NamedTuple):
    """The vessels at each node: those of node i take the slots from starts[i] to starts[i + 1].

    Attributes:
        starts: One more than there are nodes.
        vessel: The vessel in each slot.
        neighbour: The node at its other end. Other ranks' nodes come after ours.
        sign: 1 where the vessel begins at the node, and -1 where it ends.
        diameter: The vessel's, in µm.
        is_inlet: For each node, whether blood can come from outside there.
        supplied: The haematocrit of that blood.
    """

    starts: Indices
    vessel: Indices
    neighbour: Indices
    sign: Indices
    diameter: Floats
    is_inlet: Indices
    supplied: Floats


class Sweep(NamedTuple):
    """The state of one pass down the flow.

    Attributes:
        outflow: For each slot, the flow out of its node.
        assumed: For each vessel, the haematocrit that the flow was found with. Empty if the flow
            is to be taken as it is.
        thickening: The derivative of the viscosity's logarithm by that haematocrit.
        hematocrit: The result.
        waiting: How many of each node's feeders have no result yet.
        ready: Room for a stack of all nodes.
        branches: Room for one node's branches, with the columns below.
    """

    outflow: Floats
    assumed: Floats
    thickening: Floats
    hematocrit: Floats
    waiting: Indices
    ready: Indices
    branches: Floats


COLUMNS = 7
_FLOW, _DIAMETER, _ASSUMED, _THICKENING, _SLOWING, _TRIAL, _HEMATOCRIT = range(COLUMNS)


@subroutine
def _share_of_cells(share: float, ratio: float, skimming: float, threshold: float) -> float:
    """A branch's share of the cells, from that of the flow and its squared ratio of diameters."""
    scaled = (share - threshold) / (1 - 2 * threshold)
    if scaled <= 0:
        return 0.0
    if scaled >= 1:
        return 1.0
    bias = -13.29 * skimming * (ratio - 1) / (ratio + 1)
    steepness = 1 + 6.98 * skimming
    return 1 / (1 + math.exp(-bias - steepness * math.log(scaled / (1 - scaled))))


@subroutine
def _separate(branches: Floats, count: int, mixed: float, skimming: float) -> None:
    """Share out the cells for the trial flows. Each branch is set against the others together."""
    total = 0.0
    widths = 0.0
    largest = 0.0
    for k in range(count):
        total += branches[k, _TRIAL]
        widths += branches[k, _TRIAL] * branches[k, _DIAMETER]
        largest = max(largest, branches[k, _TRIAL])
    # However many branches there are, the strongest stays above the threshold.
    threshold = min(0.964 * skimming, _HIGHEST_THRESHOLD * min(1.0, 2 * largest / total))

    shares = 0.0
    richest = 0.0
    for k in range(count):
        flow = branches[k, _TRIAL]
        diameter = branches[k, _DIAMETER]
        others = widths - flow * diameter
        ratio = (diameter * (total - flow) / others) ** 2 if others > 0 else 1.0
        share = _share_of_cells(flow / total, ratio, skimming, threshold)
        shares += share
        branches[k, _HEMATOCRIT] = share / flow
        richest = max(richest, share / flow)

    scale = mixed * total / shares
    # Drawing all branches towards their mean by one factor keeps the number of cells.
    excess = scale * richest - mixed
    room = max(_FULLEST - mixed, 0.0)
    kept = room / excess if excess > room else 1.0
    for k in range(count):
        branches[k, _HEMATOCRIT] = kept * scale * branches[k, _HEMATOCRIT] + (1 - kept) * mixed


@subroutine
def _slowing(branches: Floats, k: int) -> float:
    """How far the logarithm of a branch's flow should fall, with the cells that it now has."""
    change = branches[k, _HEMATOCRIT] - branches[k, _ASSUMED]
    return math.log(max(1 + _OWN_SHARE * branches[k, _THICKENING] * change, _LEAST_RESISTANCE))


@subroutine
def _anticipate(branches: Floats, count: int, mixed: float, skimming: float) -> None:
    """Share out the cells again, for the flows that the branches will have once they hold them.

    A branch that gains cells slows down, and so loses them again. In capillaries this feedback
    is so strong that the plain law overshoots many times over. Here the flows go only that part
    of the way which their cells then bear out, found by the Illinois method.
    """
    mean = 0.0
    for k in range(count):
        branches[k, _SLOWING] = _slowing(branches, k)
        mean += branches[k, _SLOWING] / count
    square = 0.0
    for k in range(count):
        branches[k, _SLOWING] -= mean
        square += branches[k, _SLOWING] ** 2
    if square < 1e-24:
        return

    low, at_low = 0.0, 1.0
    high, at_high = 1.0, 0.0
    part, last = 1.0, 0.0
    for _ in range(_SEARCHES):
        for k in range(count):
            branches[k, _TRIAL] = branches[k, _FLOW] * math.exp(-part * branches[k, _SLOWING])
        _separate(branches, count, mixed, skimming)
        gap = -part
        for k in range(count):
            gap += branches[k, _SLOWING] * _slowing(branches, k) / square
        if abs(gap) < _SEARCH_TOL * part or (part == 1 and gap > 0):
            return
        stale = 0.5 if gap * last > 0 else 1.0
        if gap > 0:
            low, at_low, at_high = part, gap, stale * at_high
        else:
            high, at_high, at_low = part, gap, stale * at_low
        last = gap
        part = (low * at_high - high * at_low) / (at_high - at_low)


@subroutine
def _fork(at: Junctions, sweep: Sweep, node: int, mixed: float, fresh: float) -> None:
    """Find the haematocrits of the branches of a node that has several, and a parent."""
    branches = sweep.branches
    looks_ahead = len(sweep.assumed) > 0
    entering = widths = 0.0
    count = 0
    for slot in range(at.starts[node], at.starts[node + 1]):
        flow = sweep.outflow[slot]
        if flow < 0:
            entering -= flow
            widths -= flow * at.diameter[slot]
        elif flow > 0:
            branches[count, _FLOW] = branches[count, _TRIAL] = flow
            branches[count, _DIAMETER] = at.diameter[slot]
            if looks_ahead:
                branches[count, _ASSUMED] = sweep.assumed[at.vessel[slot]]
                branches[count, _THICKENING] = sweep.thickening[at.vessel[slot]]
            count += 1
    # Blood from outside comes through no vessel, so it has no layer of plasma to skim.
    skimming = (1 - mixed) / (widths / entering) * entering / (entering + fresh)
    _separate(branches, count, mixed, skimming)
    if looks_ahead:
        _anticipate(branches, count, mixed, skimming)


@subroutine
def _mix(at: Junctions, sweep: Sweep, node: int) -> tuple[float, bool]:
    """The haematocrit of all that enters a node, and whether its branches got their own."""
    entering = leaving = cells = 0.0
    count = 0
    for slot in range(at.starts[node], at.starts[node + 1]):
        flow = sweep.outflow[slot]
        if flow < 0:
            entering -= flow
            cells -= flow * sweep.hematocrit[at.vessel[slot]]
        elif flow > 0:
            leaving += flow
            count += 1
    fresh = 0.0
    if at.is_inlet[node]:
        fresh = max(leaving - entering, 0.0)
        cells += fresh * at.supplied[node]
    mixed = cells / (entering + fresh) if cells > 0 else 0.0
    separates = count > 1 and entering > 0 and mixed > 0
    if separates:
        _fork(at, sweep, node, mixed, fresh)
    return mixed, separates


@kernel
def begin_sweep(at: Junctions, sweep: Sweep, flow: Floats) -> None:
    """Take the vessels' flows. Each node then waits for all vessels that flow into it."""
    for node in range(len(sweep.waiting)):
        feeders = 0
        for slot in range(at.starts[node], at.starts[node + 1]):
            outflow = at.sign[slot] * flow[at.vessel[slot]]
            sweep.outflow[slot] = outflow
            feeders += outflow < 0
        sweep.waiting[node] = feeders


@kernel
def carry_cells(at: Junctions, sweep: Sweep, depth: int) -> None:
    """Go downstream from the first ``depth`` nodes of the stack, while all feeders are known."""
    while depth:
        depth -= 1
        node = sweep.ready[depth]
        mixed, separates = _mix(at, sweep, node)
        branch = 0
        for slot in range(at.starts[node], at.starts[node + 1]):
            if sweep.outflow[slot] <= 0:
                continue
            hematocrit = sweep.branches[branch, _HEMATOCRIT] if separates else mixed
            sweep.hematocrit[at.vessel[slot]] = hematocrit
            branch += 1
            below = at.neighbour[slot]
            if below < len(sweep.waiting):
                sweep.waiting[below] -= 1
                if sweep.waiting[below] == 0:
                    sweep.ready[depth] = below
                    depth += 1
