"""Lines of many points: their pieces, their lengths, and the points that they repeat."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation.quantities import SHARED_OUT
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.network.data import NetworkData

#: Points are one if they are nearer than this share of the network's extent: single precision.
_SAME_PLACE = 1e-7


def pieces_of(points: Indices, sizes: Indices) -> tuple[Indices, Indices]:
    """The two points of each piece, and its line, for lines that list their points in a row."""
    line = np.repeat(np.arange(len(sizes)), sizes)
    first = np.flatnonzero(line[:-1] == line[1:])
    return np.column_stack([points[first], points[first + 1]]), line[first]


def lengths_of(x: Floats, pieces: Indices) -> Floats:
    """The length of each straight piece."""
    return np.linalg.norm(x[pieces[:, 0]] - x[pieces[:, 1]], axis=1)


def shares_of(length: Floats, line: Indices) -> Floats:
    """Each piece's part of its line's length. The pieces of a line of no length are equal."""
    total = sum_by(line, length, 0)[line]
    return np.where(
        total > 0, length / np.where(total > 0, total, 1.0), 1 / np.bincount(line)[line]
    )


def share_out(contents: Contents, share: Floats, choices: Choices) -> None:
    """Give each piece of a polyline its part of the line's length, volume and resistance."""
    columns = contents.edges.columns
    powers: dict[str, int] = {}
    for power, marks in ((1, ("length", "volume")), (-1, ("conductance",))):
        found = (*names.containing(marks, columns), *names.usual(marks[0], columns))
        powers |= dict.fromkeys(found, power)
    if not choices.legacy:
        contents.share = share
        powers |= dict.fromkeys(names.containing(("resistance",), columns), 1)
        factors = tuple(stem for stems in names.SIZE_FACTORS.values() for stem in stems)
        powers |= {name: -1 for name in columns if names.key(name).startswith(factors)}
        for role, power in SHARED_OUT.items():
            choice = choices.columns.get(role)
            if isinstance(choice, str) and (name := names.find(choice, columns)):
                powers[name] = power
    for name, power in powers.items():
        if columns[name].ndim == 1 and columns[name].dtype.kind in "iuf":
            columns[name] = columns[name] * share**power
    contents.notes.append("polylines are cut into edges, which share their length and resistance")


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


def merge_empty_edges(contents: Contents, x: Floats, length: Floats | None = None) -> None:
    """Make one node of the two ends of each edge that has no length."""
    assert contents.ends is not None
    ends = contents.ends
    length = lengths_of(x, ends) if length is None else length
    empty = (length <= _SAME_PLACE * np.ptp(x, axis=0).max()) & (ends[:, 0] != ends[:, 1])
    if empty.any():
        merge(contents, _first_of_groups(ends[empty], len(x)), ~empty)


def merge(contents: Contents, first: Indices, kept: Mask) -> None:
    """Mark points as one, and drop the edges that are not kept.

    The points stay apart until the coefficients are known, since each has its own line's radius.
    """
    assert contents.ends is not None
    if count := np.count_nonzero(first != np.arange(len(first))):
        contents.merged = first
        contents.notes.append(
            f"{count:,} points coincide with others, and are merged; see 'file_id'"
        )
    if not kept.all():
        contents.ends = contents.ends[kept]
        contents.edges.keep(kept)
        contents.tapers = {name: taper.of(kept) for name, taper in contents.tapers.items()}
        contents.share = None if contents.share is None else contents.share[kept]
        contents.closed = None if contents.closed is None else contents.closed[kept]
        contents.notes.append(
            f"dropped {np.count_nonzero(~kept):,} pieces that have no length, or repeat another"
        )


def join_merged(data: NetworkData, first: Indices, *, add_up: bool) -> NetworkData:
    """The network with one node for each group. ``add_up`` adds the points' capacities."""
    kept, number = np.unique(first, return_inverse=True)
    node_data = {"file_id": np.arange(len(first))} | data.node_data
    return replace(
        data,
        x=data.x[kept],
        edges=number[data.edges].astype(data.edges.dtype),
        capacity=sum_by(number, data.capacity, len(kept)) if add_up else data.capacity[kept],
        labels={name: np.bincount(number, mask) > 0 for name, mask in data.labels.items()},
        node_data={name: values[kept] for name, values in node_data.items()},
    )
