"""Lines of many points: their pieces, their lengths, and the points that they repeat."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation.lines import Lines
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents, Table

#: Points are one if they are nearer than this share of the network's extent: single precision.
_SAME_PLACE = 1e-7
#: How a piece of a polyline gets its part of what is given for the whole line.
SHARED_OUT = {"length": 1, "conductance": -1}


def lengths_of(x: Floats, pieces: Indices) -> Floats:
    """The length of each straight piece."""
    return np.linalg.norm(x[pieces[:, 0]] - x[pieces[:, 1]], axis=1)


def shares_of(length: Floats, line: Indices) -> Floats:
    """Each piece's part of its line's length. The pieces of a line of no length are equal."""
    total = sum_by(line, length, 0)[line]
    return np.where(
        total > 0, length / np.where(total > 0, total, 1.0), 1 / np.bincount(line)[line]
    )


def totals(edges: Table) -> dict[str, int]:
    """The columns of a whole line's length, volume or conductance, with the power of a share."""
    powers: dict[str, int] = {}
    for power, marks in ((1, ("length", "volume")), (-1, ("conductance",))):
        found = (*names.containing(marks, edges.columns), *names.usual(marks[0], edges.columns))
        powers |= dict.fromkeys(found, power)
    return powers


def shared_powers(edges: Table, choices: Choices) -> dict[str, int]:
    """The same with resistances, size factors, and the columns that the user has named."""
    columns = edges.columns
    powers = totals(edges) | dict.fromkeys(names.containing(("resistance",), columns), 1)
    factors = tuple(stem for stems in names.SIZE_FACTORS.values() for stem in stems)
    powers |= {name: -1 for name in columns if names.key(name).startswith(factors)}
    for role, power in SHARED_OUT.items():
        choice = choices.columns.get(role)
        if isinstance(choice, str) and (name := names.find(choice, columns)):
            powers[name] = power
    return powers


def share_out(edges: Table, share: Floats, powers: dict[str, int]) -> None:
    """Give each piece its part of what some columns hold for the whole."""
    columns = edges.columns
    for name, power in powers.items():
        if columns[name].ndim == 1 and columns[name].dtype.kind in "iuf":
            columns[name] = columns[name] * share**power


def polyline_shares(contents: Contents, x: Floats) -> Floats | None:
    """Each edge's part of its polyline, unless every line is one edge."""
    cell = contents.polyline
    if cell is None or contents.ends is None or not (cell[1:] == cell[:-1]).any():
        return None
    contents.notes.append("polylines are cut into edges, which share their length and resistance")
    return shares_of(lengths_of(x, contents.ends), cell)


def _first_of_groups(pairs: Indices, count: int) -> Indices:
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    group = csgraph.connected_components(graph, directed=False)[1]
    return np.unique(group, return_index=True)[1][group]


def coincident(x: Floats) -> Indices:
    """For each point, the first that lies at the same place."""
    # Exact copies go first: a tree would list every pair of a thousand of them.
    distinct, position = np.unique(x, axis=0, return_index=True, return_inverse=True)[1:]
    reach = _SAME_PLACE * np.ptp(x, axis=0).max()
    near = distinct[KDTree(x[distinct]).query_pairs(reach, output_type="ndarray")]
    copies = np.column_stack([np.arange(len(x)), distinct[position]])
    return _first_of_groups(np.concatenate([near, copies]), len(x))


def cut_polylines(contents: Contents, lines: Lines, x: Floats, choices: Choices) -> None:
    """Share out each line's values among its pieces."""
    if (share := polyline_shares(contents, x)) is None:
        return
    assert contents.ends is not None and contents.polyline is not None
    lines.share = share
    share_out(contents.edges, share, shared_powers(contents.edges, choices))
    if contents.joins is not None:
        starts = np.append(True, np.diff(contents.polyline) != 0)
        outer = np.concatenate([contents.ends[starts, 0], contents.ends[np.roll(starts, -1), 1]])
        lines.line_ends = np.bincount(outer, minlength=len(x)) > 0


def join_empty_edges(contents: Contents, lines: Lines, x: Floats, length: Floats | None) -> None:
    """Make one node of the two ends of each edge that has no length."""
    assert contents.ends is not None
    ends = contents.ends
    length = lengths_of(x, ends) if length is None else length
    empty = (length <= _SAME_PLACE * np.ptp(x, axis=0).max()) & (ends[:, 0] != ends[:, 1])
    if empty.any():
        _merge(contents, lines, _first_of_groups(ends[empty], len(x)), ~empty)


def join_cells(contents: Contents, lines: Lines, x: Floats) -> None:
    """Merge a mesh's points that lie at one place, and the straight cells between the same two."""
    assert contents.ends is not None
    first = coincident(x)
    pairs = np.sort(first[contents.ends], axis=1)
    along = contents.centrelines
    kept = np.full(len(pairs), along is not None and along.give_lengths)
    kept[np.unique(pairs, axis=0, return_index=True)[1]] = True
    _merge(contents, lines, first, kept & (pairs[:, 0] != pairs[:, 1]))


def join_polylines(contents: Contents, lines: Lines, x: Floats, choices: Choices) -> None:
    """Merge the points at which lines meet, and the pieces that they repeat."""
    assert contents.ends is not None and contents.polyline is not None
    ends = contents.ends
    first = coincident(x)
    joined = first[ends]
    empty = joined[:, 0] == joined[:, 1]
    in_polyline = np.bincount(contents.polyline)[contents.polyline] > 1
    columns = contents.edges.columns
    has_values = (
        names.containing(("conductance", "length"), columns) or "conductance" in choices.columns
    )
    if has_values and (empty & ~in_polyline & (ends[:, 0] != ends[:, 1])).any():
        contents.notes.append("some points coincide, but are kept apart: edges join them")
        first = np.arange(len(x))
        joined = ends
        empty &= in_polyline
    is_shared = np.bincount(first)[joined].min(axis=1) > 1
    repeats = _repeats(contents, joined, ~empty & (in_polyline | is_shared))
    is_loop = (ends[:, 0] == ends[:, 1]) & ~in_polyline
    _merge(contents, lines, first, is_loop | ~(empty | repeats))


def _repeats(contents: Contents, ends: Indices, is_doubtful: Mask) -> Mask:
    """Pieces that an earlier line has too, as each of VMTK's centrelines has the trunk."""
    columns = contents.edges.columns
    sizes = [
        columns[name]
        for name in (
            *names.containing(("radius", "diameter"), columns),
            *names.usual("radius", columns),
        )
        if columns[name].dtype.kind in "iuf"
    ]
    doubtful = np.flatnonzero(is_doubtful)
    rows = np.column_stack([np.sort(ends, axis=1), *sizes])[doubtful]
    repeats = is_doubtful.copy()
    repeats[doubtful[np.unique(rows, axis=0, return_index=True)[1]]] = False
    return repeats


def _merge(contents: Contents, lines: Lines, first: Indices, kept: Mask) -> None:
    """Mark points as one, and drop the edges that are not kept.

    The points stay apart until the coefficients are known, since each has its own line's radius.
    """
    if count := np.count_nonzero(first != np.arange(len(first))):
        lines.merged = first
        contents.notes.append(
            f"{count:,} points coincide with others, and are merged; see 'file_id'"
        )
    if not kept.all():
        lines.keep(contents, kept)
        contents.notes.append(
            f"dropped {np.count_nonzero(~kept):,} pieces that have no length, or repeat another"
        )
