"""Lines that run along each other, as each of VMTK's centrelines runs along the trunk."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by

#: A line has left another once it is this many radii from it.
_APART = 0.5
#: Along a shared part it is typically nearer than this many radii ...
_NEAR = 0.2
#: ... and than this share of the part's length. A branch that leaves at 3 degrees is not.
_SLENDER = 1 / 40
#: Tubes whose radii differ by more than this share are two, even on one axis.
_SAME_RADIUS = 0.2
#: Fewer pieces in a row are edges of a graph, and no sampled line.
_FEWEST_PIECES = 3
#: Stands in for the radius of lines that have none, as a share of a typical piece.
_BARE_RADIUS = 0.1
_NEIGHBOURS = 16


class Nearest(NamedTuple):
    """For each point: the nearest piece, the place along it from 0 to 1, and the distance."""

    piece: Indices
    along: Floats
    distance: Floats


@dataclass(frozen=True)
class Overlap:
    """Pieces at one end of a line that lie on other lines, and the pieces that they lie on."""

    pieces: Indices
    hosts: Indices


class Overlaps:
    """Finds where lines start or end on a stretch of another line.

    Args:
        x: The points.
        ends: The two points of each piece. A line's pieces follow each other.
        line: Each piece's line, ascending from 0.
        radius: Each piece's radius, if there is one.
    """

    def __init__(self, x: Floats, ends: Indices, line: Indices, radius: Floats | None) -> None:
        self._x = x
        self._ends = ends
        self._line = line
        self._length = np.linalg.norm(x[ends[:, 1]] - x[ends[:, 0]], axis=1)
        self._step = max(float(np.median(self._length)), float(self._length.mean()))
        bare = np.full(len(ends), _BARE_RADIUS * self._step)
        self._radius = bare if radius is None else np.where(radius > 0, radius, bare)
        self._starts = np.searchsorted(line, np.arange(line[-1] + 2))
        self._kept = np.ones(len(ends), dtype=bool)

    def find(self, *, on_later_lines: bool = False) -> Iterator[Overlap]:
        """Each overlap with earlier lines, or with later ones. What is found is no host after."""
        suspects = self._suspects
        for line in suspects[::-1] if on_later_lines else suspects:
            tree, owner = self._index
            own = np.arange(self._starts[line], self._starts[line + 1])
            points = self._x[self._ends[own].ravel()]
            reach = np.linalg.norm(np.ptp(points, axis=0)) / 2 + self._radius[own].max()
            centre = (points.min(axis=0) + points.max(axis=0)) / 2
            hosts = np.unique(owner[tree.query_ball_point(centre, reach + self._step)])
            is_host = self._line[hosts] > line if on_later_lines else self._line[hosts] < line
            hosts = hosts[is_host & self._kept[hosts]]
            for pieces in self._shared_ends(own, hosts) if len(hosts) else ():
                self._kept[pieces] = False
                yield Overlap(pieces, hosts)

    @cached_property
    def _index(self) -> tuple[KDTree, Indices]:
        """A tree of points along all pieces, and the piece of each."""
        samples, owner = self._samples(np.arange(len(self._ends)))
        return KDTree(samples, balanced_tree=False), owner

    @cached_property
    def _suspects(self) -> Indices:
        """The lines that are worth following."""
        lines = np.flatnonzero(np.diff(self._starts) >= _FEWEST_PIECES)
        if not len(lines) or len(self._starts) < 3 or not 0 < self._step < np.inf:
            return lines[:0]
        return lines[self._starts_near_another(lines, *self._index)]

    def nearest(self, points: Floats, hosts: Indices) -> Nearest:
        """Where some points are nearest to some pieces."""
        samples, owner = self._samples(hosts)
        ranks = list(range(1, min(4, len(samples)) + 1))
        return self._nearest_of(points, owner[KDTree(samples).query(points, ranks)[1]])

    def _samples(self, pieces: Indices) -> tuple[Floats, Indices]:
        """Points along the pieces, no more than a step apart, and the piece of each."""
        counts = np.maximum(np.ceil(self._length[pieces] / self._step), 1).astype(np.int64)
        owner = np.repeat(pieces, counts)
        number = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
        return self._at(owner, (number + 0.5) / np.repeat(counts, counts)), owner

    def _at(self, pieces: Indices, along: Floats) -> Floats:
        first, second = self._x[self._ends[pieces, 0]], self._x[self._ends[pieces, 1]]
        return first + along[..., None] * (second - first)

    def _nearest_of(self, points: Floats, pieces: Indices, usable: Mask | None = None) -> Nearest:
        """The nearest of a row of pieces for each point."""
        first = self._x[self._ends[pieces, 0]]
        step = self._x[self._ends[pieces, 1]] - first
        offset = points[:, None] - first
        along = np.nan_to_num((offset * step).sum(axis=2) / (step * step).sum(axis=2)).clip(0, 1)
        distance = np.linalg.norm(offset - along[..., None] * step, axis=2)
        if usable is not None:
            distance[~usable] = np.inf
        best = np.arange(len(points)), distance.argmin(axis=1)
        return Nearest(pieces[best], along[best], distance[best])

    def _starts_near_another(self, lines: Indices, tree: KDTree, owner: Indices) -> Mask:
        """Whether a line is still on another at one radius from an end, as few branches are."""
        travelled = np.append(0, np.cumsum(self._length))
        first, stop = self._starts[lines], self._starts[lines + 1]
        half = (travelled[stop] - travelled[first]) / 2
        found = np.zeros(len(lines), dtype=bool)
        ranks = list(range(1, min(_NEIGHBOURS, len(owner)) + 1))
        for place in (
            travelled[first] + np.minimum(self._radius[first], half),
            travelled[stop] - np.minimum(self._radius[stop - 1], half),
        ):
            piece = (np.searchsorted(travelled, place) - 1).clip(first, stop - 1)
            probes = self._at(
                piece, np.nan_to_num((place - travelled[piece]) / self._length[piece])
            )
            around = owner[tree.query(probes, ranks)[1]]
            is_other = self._line[around] != lines[:, None]
            near = self._nearest_of(probes, around, is_other)
            # On a very finely sampled line all neighbours are its own, and so tell nothing.
            is_crowded = self._radius[piece] * _NEAR > self._step * _NEIGHBOURS / 2
            found |= (near.distance < _NEAR * self._radius[piece]) | is_crowded
        return found

    def _shared_ends(self, own: Indices, hosts: Indices) -> Iterator[Indices]:
        """The pieces at the start of a line, and those at its end, that lie on the hosts."""
        at_ends = self.nearest(self._x[self._ends[own].ravel()], hosts).distance.reshape(-1, 2)
        middle = self.nearest(self._at(own, np.full(len(own), 0.5)), hosts)
        distance = np.maximum(at_ends.max(axis=1), middle.distance)
        order = np.arange(len(own))
        for _ in ("from the start", "from the end"):
            count = self._shared_count(own[order], distance[order], middle.piece[order])
            if count:
                yield np.sort(own[order[:count]])
            order = order[count:][::-1]

    def _shared_count(self, pieces: Indices, distance: Floats, host: Indices) -> int:
        """How many pieces from the first on are shared."""
        radius = self._radius[pieces]
        count = int(np.append(distance < _APART * radius, False).argmin())
        if not count:
            return 0
        run = slice(count)
        length = self._length[pieces]
        if (
            np.median(distance[run] / radius[run]) > _NEAR
            or np.median(distance[run]) > _SLENDER * length[run].sum()
            or abs(np.median(radius[run] / self._radius[host[run]]) - 1) > _SAME_RADIUS
        ):
            return 0
        if count == len(pieces):
            return count
        # The last pieces are already on their way out. The fork is where they start to drift.
        noise = max(2 * np.median(distance[run]), _NEAR / 2 * radius[count - 1])
        while count > 1 and distance[count - 1] > max(distance[count - 2], noise):
            count -= 1
        return count


def overlapping_lines(x: Floats, ends: Indices, line: Indices, radius: Floats | None) -> Indices:
    """The lines that share more than a tenth of their length with an earlier one."""
    length = np.linalg.norm(x[ends[:, 1]] - x[ends[:, 0]], axis=1)
    shared = np.zeros(len(ends))
    for overlap in Overlaps(x, ends, line, radius).find():
        shared[overlap.pieces] = length[overlap.pieces]
    return np.flatnonzero(sum_by(line, shared, 0) > 0.1 * sum_by(line, length, 0))
