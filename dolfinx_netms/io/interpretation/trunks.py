"""Counting once a trunk that several lines share, though their points in it differ."""

from dataclasses import replace

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.interpretation.overlaps import Overlap, Overlaps
from dolfinx_netms.io.interpretation.polylines import share_out, shared_powers
from dolfinx_netms.io.interpretation.quantities import Quantities
from dolfinx_netms.io.parsing import names

#: A fork this near to a point of the trunk, as a share of the piece, is at that point.
_AT_A_POINT = 0.01


def merge_shared_trunks(found: Quantities) -> None:
    """Drop what a line shares with another, and join the rest of it to that one."""
    has_own = names.containing(("conductance", "resistance"), found.edges.columns)
    # What is given for a whole line, or for each of the file's pieces, needs all of them.
    is_per_piece = any(np.ndim(choice) for choice in found.choices.columns.values())
    if found.contents.joins != "same place" or has_own or is_per_piece or not len(found.ends):
        return
    merger = _Merger(found)
    dropped = merger.run(on_later_lines=False)
    # The line that starts farthest upstream may come later in the file.
    dropped += (_Merger(found) if dropped else merger).run(on_later_lines=True)
    if dropped:
        found.contents.notes.append(
            f"dropped {dropped:,} pieces that run along another line: a shared trunk counts once"
        )


class _Merger:
    """Passes over the lines, until one has changed them."""

    def __init__(self, found: Quantities) -> None:
        self._found = found
        merged = found.lines.merged
        self._node = np.arange(len(found.x)) if merged is None else merged.copy()
        self._kept: Mask = np.ones(len(found.ends), dtype=bool)
        #: For a piece of a trunk, the places along it where lines fork off, and their points.
        self._forks: dict[int, dict[float, int]] = {}
        self._overlaps = Overlaps(found.x, found.ends, self._line_numbers(), self._radius())

    def _line_numbers(self) -> Indices:
        """Pieces that follow each other are a line, even if each is a cell of its own."""
        joined = self._node[self._found.ends]
        is_new = joined[1:, 0] != joined[:-1, 1]
        if (cell := self._found.contents.polyline) is not None:
            is_whole = np.bincount(cell)[cell] > 1
            is_new |= (cell[1:] != cell[:-1]) & (is_whole[1:] | is_whole[:-1])
        return np.append(0, np.cumsum(is_new))

    def _radius(self) -> Floats | None:
        try:
            radius = replace(self._found, used={}).take("radius")
        except InputError:
            return None
        return None if radius is None else radius.values

    def run(self, *, on_later_lines: bool) -> int:
        """Merge the overlaps, and count the pieces dropped."""
        for overlap in self._overlaps.find(on_later_lines=on_later_lines):
            self._merge(overlap)
        if dropped := int(np.count_nonzero(~self._kept)):
            self._rebuild()
        return dropped

    def _merge(self, overlap: Overlap) -> None:
        x, ends, node = self._found.x, self._found.ends, self._node
        at_forks = [point for forks in self._forks.values() for point in forks.values()]
        on_hosts = np.append(node[ends[overlap.hosts]], node[at_forks])
        own = np.setdiff1d(node[ends[overlap.pieces]], on_hosts)
        # Pieces between the very same points differ in radius, or they would be gone by now.
        if not len(own):
            return
        self._kept[overlap.pieces] = False
        goes_on = np.isin(own, node[ends[self._kept]])
        near = self._overlaps.nearest(x[own], overlap.hosts)
        target = np.arange(len(x))
        target[own] = node[ends[near.piece, np.rint(near.along).astype(int)]]
        is_inside = (near.along > _AT_A_POINT) & (near.along < 1 - _AT_A_POINT)
        for k in np.flatnonzero(goes_on & is_inside):
            target[own[k]] = self._fork(int(own[k]), int(near.piece[k]), float(near.along[k]))
        self._node = target[node]

    def _fork(self, point: int, piece: int, along: float) -> int:
        """The node of a fork inside a piece: an earlier one there, or else this point, moved."""
        forks = self._forks.setdefault(piece, {})
        for place, earlier in forks.items():
            if abs(place - along) < _AT_A_POINT:
                return earlier
        forks[along] = point
        first, second = self._found.x[self._found.ends[piece]]
        self._found.x[self._node == point] = first + along * (second - first)
        return point

    def _rebuild(self) -> None:
        """Drop the shared pieces, and cut the trunk's at the forks."""
        found = self._found
        counts = self._kept.astype(np.int64)
        for piece, forks in self._forks.items():
            counts[piece] += len(forks)
        rows = np.repeat(np.arange(len(counts)), counts)
        ends = found.ends[rows]
        part = np.ones(len(rows))
        for piece, forks in self._forks.items():
            places = sorted(forks)
            first = int(np.searchsorted(rows, piece))
            last = first + len(places)
            ends[first:last, 1] = ends[first + 1 : last + 1, 0] = [forks[t] for t in places]
            part[first : last + 1] = np.diff([0, *places, 1])
        found.lines.keep(found.contents, rows)
        found.ends = found.contents.ends = ends
        found.lines.merged = self._node
        share_out(found.edges, part, shared_powers(found.edges, found.choices))
        if found.lines.share is not None:
            found.lines.share = found.lines.share * part
