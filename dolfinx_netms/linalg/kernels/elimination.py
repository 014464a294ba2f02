"""Gaussian elimination on a graph, with each node's clique of fill replaced by a random tree.

Eliminating a node with edges w_1 ≤ ... ≤ w_k and total conductance d joins each pair of its
neighbours by w_i w_j / d. Here neighbour i gets a single edge, to a later neighbour drawn in
proportion to w_j, with the weight that makes the expectation exact. So the edges never grow in
number. Nothing is ever subtracted, so weak edges keep their digits beside strong ones.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.kernels.compiling import kernel, subroutine
from dolfinx_netms.linalg.kernels.sorting import INDEX

Flags = npt.NDArray[np.uint8]
Count = np.uint64

#: With up to this many neighbours the whole clique has no more edges than it replaces.
EXACT_DEGREE = 3
NONE = INDEX(0xFFFFFFFF)
_ONE = np.uint64(1)
#: Counting beats a heap up to this many neighbours, as it has no branches to mispredict.
_FEW = 96
_BLOCK = 512
_GOLDEN = 0.6180339887498949


class Remainder(NamedTuple):
    """The graph that is left. Edges have their lower node first, and may repeat."""

    ends: Indices
    weights: Floats
    ground: Floats
    degree: Indices


class Stars(NamedTuple):
    """Nodes to eliminate. Number k has its edges in ``start[k]:start[k + 1]``.

    Elimination turns these into the columns of the factor, with weights divided by the pivot.
    """

    nodes: Indices
    start: Indices
    neighbours: Indices
    weights: Floats
    pivots: Floats


class Scratch(NamedTuple):
    """Room for the star at hand and for a few edges, and each node's slot in that star."""

    neighbours: Indices
    weights: Floats
    sums: Floats
    slot: Indices
    edges: Indices
    edge_weights: Floats
    places: Indices


def create_scratch(nodes: int) -> Scratch:
    """Scratch for a graph. Most of it is never touched, and so takes no memory."""
    room = max(nodes, _BLOCK) + 1
    return Scratch(
        neighbours=np.empty(room, INDEX),
        weights=np.empty(room),
        sums=np.empty(room),
        slot=np.full(nodes, NONE, INDEX),
        edges=np.empty((room, 2), INDEX),
        edge_weights=np.empty(room),
        places=np.empty(room, INDEX),
    )


@kernel
def choose_independent(
    ends: Indices, degree: Indices, candidates: Indices, limit: int, chosen: Flags, nodes: Indices
) -> tuple[int, int]:
    """Flag candidates of low degree, no two of them neighbours, and move them into ``nodes``.

    The other candidates close ranks. Returns the number of chosen nodes, and of their edges.
    """
    for node in candidates:
        chosen[node] = degree[node] <= limit
    for edge in range(len(ends)):
        chosen[ends[edge, 1]] &= ~chosen[ends[edge, 0]]
    count = kept = entries = np.uint64(0)
    for node in candidates:
        taken = np.uint64(chosen[node])
        nodes[count] = node
        candidates[kept] = node
        count += taken
        kept += _ONE - taken
        entries += taken * degree[node]
    return int(count), int(entries)


@kernel
def detach_stars(
    graph: Remainder, count: int, chosen: Flags, stars: Stars, cursor: Indices, scratch: Scratch
) -> int:
    """Move the chosen nodes' edges from the graph to their stars. Returns how many edges stay."""
    ends, weights, _, degree = graph
    stars.start[0] = 0
    for number, node in enumerate(stars.nodes):
        cursor[node] = stars.start[number]
        stars.start[number + 1] = stars.start[number] + degree[node]
    moving = scratch.edges
    moving_weights = scratch.edge_weights
    kept = np.uint64(0)
    for first in range(0, count, _BLOCK):
        # Each edge is written to both lists, and one of them advances: no branch to mispredict.
        moved = np.uint64(0)
        for edge in range(np.uint64(first), np.uint64(min(first + _BLOCK, count))):
            lower = ends[edge, 0]
            upper = ends[edge, 1]
            moves = np.uint64(chosen[lower] | chosen[upper])
            ends[kept, 0] = moving[moved, 0] = lower
            ends[kept, 1] = moving[moved, 1] = upper
            weights[kept] = moving_weights[moved] = weights[edge]
            moved += moves
            kept += _ONE - moves
        for edge in range(moved):
            side = chosen[moving[edge, 1]]
            centre = moving[edge, side]
            neighbour = moving[edge, side ^ 1]
            place = cursor[centre]
            cursor[centre] = place + 1
            stars.neighbours[place] = neighbour
            stars.weights[place] = moving_weights[edge]
            degree[neighbour] -= 1
    return int(kept)


@kernel
def eliminate_stars(graph: Remainder, count: int, stars: Stars, scratch: Scratch, seed: int) -> int:
    """Eliminate detached nodes, and append their fill. Returns the new number of edges."""
    edges = np.uint64(count)
    read = np.uint64(0)
    for number in range(len(stars.nodes)):
        stop = np.uint64(stars.start[number + 1])
        size = np.uint64(0)
        for entry in range(read, stop):
            size = _collect(scratch, size, stars.neighbours[entry], stars.weights[entry])
        read = stop
        edges = _eliminate(graph, edges, stars, number, scratch, size, seed)
    return int(edges)


@kernel
def link_edges(ends: Indices, rank: Indices, head: Indices, following: Indices) -> None:
    """Put each edge on the list of its end of lower rank."""
    for edge in range(len(ends)):
        _link(ends, edge, rank, head, following)


@kernel
def eliminate_in_order(
    graph: Remainder,
    rank: Indices,
    head: Indices,
    following: Indices,
    stars: Stars,
    scratch: Scratch,
    seed: int,
) -> int:
    """Eliminate nodes one after another, while their columns fit. Returns how many did.

    A node's fill takes the places of its own edges, and places left over get weight zero.
    """
    ends, weights, ground, degree = graph
    places = scratch.places
    fill = Remainder(scratch.edges, scratch.edge_weights, ground, degree)
    stars.start[0] = 0
    for number, node in enumerate(stars.nodes):
        if stars.start[number] + len(head) > len(stars.neighbours):
            return number
        size = np.uint64(0)
        edge = head[node]
        while edge != NONE:
            places[size] = edge
            size = _collect(scratch, size, ends[edge, 0] ^ ends[edge, 1] ^ node, weights[edge])
            weights[edge] = 0.0
            edge = following[edge]
        for new in range(_eliminate(fill, np.uint64(0), stars, number, scratch, size, seed)):
            edge = places[new]
            ends[edge, 0] = fill.ends[new, 0]
            ends[edge, 1] = fill.ends[new, 1]
            weights[edge] = fill.weights[new]
            _link(ends, edge, rank, head, following)
    return len(stars.nodes)


@subroutine
def _link(ends: Indices, edge: int, rank: Indices, head: Indices, following: Indices) -> None:
    node = ends[edge, np.uint64(rank[ends[edge, 1]] < rank[ends[edge, 0]])]
    following[edge] = head[node]
    head[node] = edge


@subroutine
def _collect(scratch: Scratch, size: Count, neighbour: int, weight: float) -> Count:
    """Add an edge to the star at hand, or to its twin there. Returns the star's new size."""
    slot = scratch.slot[neighbour]
    if slot != NONE:
        scratch.weights[slot] += weight
        return size
    scratch.slot[neighbour] = size
    scratch.neighbours[size] = neighbour
    scratch.weights[size] = weight
    return size + _ONE


@subroutine
def _eliminate(
    graph: Remainder,
    edges: Count,
    stars: Stars,
    number: int,
    scratch: Scratch,
    size: Count,
    seed: int,
) -> Count:
    """Turn the star at hand into a column, and append its fill. Returns the number of edges."""
    first = np.uint64(stars.start[number])
    stars.start[number + 1] = first + size
    neighbours = stars.neighbours
    weights = stars.weights
    _sort_star(scratch, size, neighbours, weights, first)
    sums = scratch.sums
    total = 0.0
    for place in range(size):
        total += weights[first + place]
        sums[place] = total
        scratch.slot[neighbours[first + place]] = NONE
    node = stars.nodes[number]
    ground = graph.ground[node]
    stars.pivots[number] = total + ground
    inverse = 1 / (total + ground)

    # One draw for the star, turned by the golden angle for each edge, spreads the tree evenly.
    draw = _uniform(node, seed)
    for place in range(size):
        neighbour = neighbours[first + place]
        share = weights[first + place] * inverse
        weights[first + place] = share
        graph.ground[neighbour] += share * ground
        if size <= EXACT_DEGREE:
            for later in range(first + place + _ONE, first + size):
                edges = _append(graph, edges, neighbour, neighbours[later], share * weights[later])
        elif place + _ONE < size:
            rest = total - sums[place]
            draw += _GOLDEN
            draw -= np.floor(draw)
            later = _search(sums, place + _ONE, size, total - draw * rest)
            edges = _append(graph, edges, neighbour, neighbours[first + later], share * rest)
    return edges


@subroutine
def _append(graph: Remainder, edge: Count, one: int, other: int, weight: float) -> Count:
    graph.ends[edge, 0] = min(one, other)
    graph.ends[edge, 1] = max(one, other)
    graph.weights[edge] = weight
    graph.degree[one] += 1
    graph.degree[other] += 1
    return edge + _ONE


@subroutine
def _search(sums: Floats, first: Count, stop: Count, target: float) -> Count:
    """The first place whose sum reaches the target, or else the last."""
    length = stop - first
    while length > _ONE:
        half = length >> _ONE
        first += half * np.uint64(sums[first + half - _ONE] < target)
        length -= half
    return first


@subroutine
def _sort_star(
    scratch: Scratch, size: Count, neighbours: Indices, weights: Floats, first: Count
) -> None:
    """Copy the star at hand into a column, weakest edge first if its fill will be sampled."""
    if size <= EXACT_DEGREE:
        # So what exact elimination leaves depends on the pattern alone, not on the weights.
        for place in range(size):
            neighbours[first + place] = scratch.neighbours[place]
            weights[first + place] = scratch.weights[place]
        return
    if size > _FEW:
        _shell_sort(scratch.neighbours, scratch.weights, np.int64(size))
    # The last bits of each weight give way to its place, so that no two keys are equal.
    keys = scratch.sums.view(np.uint64)
    bits = scratch.weights.view(np.uint64)
    for place in range(size):
        keys[place] = bits[place] & ~np.uint64(127) | place
    for place in range(size):
        rank = np.uint64(place if size > _FEW else np.uint64(0))
        if size <= _FEW:
            for other in range(size):
                rank += np.uint64(keys[other] < keys[place])
        neighbours[first + rank] = scratch.neighbours[place]
        weights[first + rank] = scratch.weights[place]


@subroutine
def _shell_sort(neighbours: Indices, weights: Floats, size: int) -> None:
    gap = size
    while gap > 1:
        gap = max(gap * 2 // 5, 1)
        for place in range(gap, size):
            neighbour = neighbours[place]
            weight = weights[place]
            hole = place
            while hole >= gap and weights[hole - gap] > weight:
                neighbours[hole] = neighbours[hole - gap]
                weights[hole] = weights[hole - gap]
                hole -= gap
            neighbours[hole] = neighbour
            weights[hole] = weight


@subroutine
def _uniform(node: int, seed: int) -> float:
    """A number in [0, 1), hashed from a node and the seed."""
    bits = np.uint64(node) + (np.uint64(seed) << np.uint64(32)) + _ONE
    for _ in range(3):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(31)
    return np.int64(bits >> np.uint64(11)) * 2.0**-53
