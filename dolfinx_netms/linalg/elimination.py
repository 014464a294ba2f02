"""Eliminating the nodes of one process's graph, batch by batch."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.linalg.kernels import columns, elimination, sorting
from dolfinx_netms.linalg.kernels.columns import Columns
from dolfinx_netms.linalg.kernels.elimination import EXACT_DEGREE, NONE, Remainder, Stars
from dolfinx_netms.linalg.kernels.sorting import INDEX

#: Exact rounds go on while each removes this share of the nodes that are left.
_WORTH_A_ROUND = 0.04
#: A sampled round chooses among about this share of the nodes: those of lowest degree.
_CANDIDATES = 0.3
#: A round reads all edges. Once it removes less than this share of them, lists are cheaper.
_SPARSE_ROUND = 0.04
#: Repeated edges are merged whenever the nodes have shrunk to this share.
_MERGE_AT = 0.5
#: The nodes in a tile of the substitution, as a power of two.
_TILE_BITS = 12


@dataclass(frozen=True)
class Graph:
    """The matrix L + diag(ground) of some weighted edges, on one process."""

    ends: Indices
    weights: Floats
    ground: Floats


class Elimination:
    """A graph that loses its nodes to the columns of a factor.

    Args:
        graph: The graph.
        held: The nodes that must stay.
        seed: The seed of the sampling.
        order: The nodes with neighbours close together, unless they are numbered so already.
    """

    def __init__(self, graph: Graph, held: Mask, seed: int, order: Indices | None = None) -> None:
        size = len(held)
        self._seed = seed
        self._identity = np.arange(size, dtype=INDEX)
        self._order = self._identity if order is None else order
        self._is_open = ~held.take(self._order)
        self._open = self._identity[self._is_open]
        self._held = self._identity[~self._is_open]
        self._batches: list[Stars] = []
        self._tile = self._identity >> _TILE_BITS
        self._key = np.zeros(size, INDEX)
        self._chosen = np.zeros(size, np.uint8)
        self._cursor = np.empty(size + 1, INDEX)
        self._scratch = elimination.create_scratch(size)
        degree = np.empty(size, INDEX)
        self._graph = Remainder(graph.ends, graph.weights, graph.ground.take(self._order), degree)
        self._count = len(graph.weights)
        self._merge(sorting.inverse(self._order))

    def eliminate_exactly(self) -> None:
        """Remove dead ends, chains and triple junctions, which adds no error and no edge."""
        while before := len(self._open):
            self._independent_round(EXACT_DEGREE)
            if len(self._open) > (1 - _WORTH_A_ROUND) * before:
                break
            self._merge_if_due()

    def eliminate_all(self) -> None:
        """Remove all nodes that are not held, those of low degree first."""
        while len(self._open):
            edges = self._count
            sample = self._open[:: len(self._open) // 1000 | 1]
            limit = np.sort(self._graph.degree[sample])[int(_CANDIDATES * len(sample))]
            if self._independent_round(int(limit)) < _SPARSE_ROUND * edges:
                break
            self._merge_if_due()
        while len(self._open):
            self._merge(self._identity)
            self._ordered_round()

    def remainder(self) -> tuple[Indices, Graph]:
        """The nodes that are left, and the graph on them, numbered in that order."""
        left = self._left()
        number = np.zeros(len(self._order), INDEX)
        number[left] = self._identity[: len(left)]
        self._merge(number)
        ends, weights, ground, _ = self._graph
        return self._order[left], Graph(ends[: self._count], weights[: self._count], ground[left])

    def columns(self, dtype: npt.DTypeLike, rest: Indices | None = None) -> tuple[Columns, Indices]:
        """The factor, and each node's place in it.

        Args:
            dtype: The type of the entries.
            rest: The places, after all columns, of the nodes that are left. By default in order.
        """
        eliminated = np.concatenate([self._open[:0], *(stars.nodes for stars in self._batches)])
        sequence = sorting.sorted_by(self._tile, sorting.sorted_by(self._key, eliminated))
        count = len(sequence)
        left = self._left()
        place = np.empty(len(self._order), INDEX)
        place[sequence] = self._identity[:count]
        place[left] = self._identity[count:] if rest is None else count + rest

        start = np.zeros(count + 1, INDEX)
        for stars in self._batches:
            columns.measure_columns(stars, place, start[1:])
        np.cumsum(start, out=start)
        entries = int(start[-1])
        factor = Columns(start, np.empty(entries, INDEX), np.empty(entries, dtype), np.empty(count))
        while self._batches:
            columns.copy_columns(self._batches.pop(), place, factor)
        as_given = np.empty_like(place)
        as_given[self._order] = place
        return factor, as_given

    def _left(self) -> Indices:
        return np.sort(np.concatenate([self._open, self._held]), kind="stable")

    def _merge(self, number: Indices) -> None:
        """Renumber the edges, sort them, and add up those that repeat."""
        old = self._graph
        ends = np.empty((self._count, 2), INDEX)
        weights = np.empty(self._count)
        count = sorting.sort_edges(
            old.ends[: self._count], old.weights[: self._count], number, self._cursor, ends, weights
        )
        self._count = sorting.merge_repeats(ends[:count], weights[:count], self._cursor, old.degree)
        self._graph = old._replace(ends=ends, weights=weights)
        self._merged_at = len(self._open)

    def _merge_if_due(self) -> None:
        if len(self._open) < _MERGE_AT * self._merged_at:
            self._merge(self._identity)

    def _independent_round(self, limit: int) -> int:
        """Eliminate nodes of at most some degree that share no edge. Returns their edges' count."""
        graph = self._graph
        nodes = np.empty(len(self._open) + 1, INDEX)
        count, entries = elimination.choose_independent(
            graph.ends[: self._count], graph.degree, self._open, limit, self._chosen, nodes
        )
        self._open = self._open[: len(self._open) - count]
        stars = _empty_stars(nodes[:count].copy(), entries)
        kept = elimination.detach_stars(
            graph, self._count, self._chosen, stars, self._cursor, self._scratch
        )
        self._count = elimination.eliminate_stars(graph, kept, stars, self._scratch, self._seed)
        self._keep(stars, independent=True)
        return entries

    def _ordered_round(self) -> None:
        """Eliminate the half of the nodes that has the lower degrees, one after another."""
        graph = self._graph
        # Ties go by chance: a front that sweeps through space would gather ever more edges.
        shuffled = np.random.default_rng(self._seed).permutation(self._open)
        queue = sorting.sorted_by(graph.degree, shuffled)
        rank = np.full(len(self._order), NONE, INDEX)
        rank[queue] = self._identity[: len(queue)]
        head = np.full(len(self._order), NONE, INDEX)
        following = np.empty(self._count, INDEX)
        elimination.link_edges(graph.ends[: self._count], rank, head, following)
        stars = _empty_stars(queue[: len(queue) // 2 + 32], 2 * self._count + len(head) + 1)
        count = elimination.eliminate_in_order(
            graph, rank, head, following, stars, self._scratch, self._seed
        )
        self._open = np.sort(queue[count:])
        self._keep(stars._replace(nodes=queue[:count]), independent=False)

    def _keep(self, stars: Stars, *, independent: bool) -> None:
        columns.schedule(stars, len(self._batches), independent, self._tile, self._key)
        self._batches.append(stars)


def _empty_stars(nodes: Indices, entries: int) -> Stars:
    start = np.empty(len(nodes) + 1, INDEX)
    return Stars(nodes, start, np.empty(entries, INDEX), np.empty(entries), np.empty(len(nodes)))
