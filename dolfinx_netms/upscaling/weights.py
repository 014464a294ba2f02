"""The effective conductance of each link: a flux over a drop in the mean potential."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.network.clusters import clusters_by_size
from dolfinx_netms.upscaling.boxes import ROUND_OFF, Boxes
from dolfinx_netms.upscaling.flow import far_end, flow_between
from dolfinx_netms.upscaling.groups import Groups, Links
from dolfinx_netms.upscaling.subnetworks import CellSolver, Subnetwork

#: A potential difference below this is round-off.
_NO_FLUX = 1e-12


def link_weights(solver: CellSolver, boxes: Boxes, groups: Groups, links: Links) -> Floats:
    """The weight of every link, zero where there is no through path. Collective."""
    weights, lumped = _direct_weights(groups, links), groups.lumped[links.pairs]

    between_cells = np.flatnonzero(lumped.all(axis=1))
    pairs = links.pairs[between_cells]
    regions = [boxes.joining(*cells) for cells in groups.cell[pairs].tolist()]
    found = solver.run(regions, lambda k, sub: two_cell_weight(sub, boxes, groups, *pairs[k]))
    weights[between_cells] = [found[k] for k in range(len(pairs))]

    to_boundary = np.flatnonzero(lumped[:, 0] != lumped[:, 1])
    free, fixed = (links.pairs[to_boundary][side[to_boundary]] for side in (lumped, ~lumped))
    keys = np.column_stack([free, groups.boundary[fixed]])
    faces, face = np.unique(keys, axis=0, return_inverse=True)
    regions = groups.cell[faces[:, :1]].tolist()
    by_group = solver.run(regions, lambda k, sub: dirichlet_weights(sub, boxes, groups, *faces[k]))
    weights[to_boundary] = [by_group[k].get(g, 0.0) for k, g in zip(face, fixed, strict=True)]
    return weights


def two_cell_weight(sub: Subnetwork, boxes: Boxes, groups: Groups, one: int, other: int) -> float:
    """q / (ū_i − ū_j) for a flow from the far end of one cell to the far end of another.

    Where the two share only an edge or a corner, the subnetwork has the cells around that too, so
    that edges across it carry their share of the flow and no more.
    """
    edges, conductance = sub.edges[sub.inner_edges], sub.conductance[sub.inner_edges]
    start, end = boxes.centres[groups.cell[[one, other]]]
    along = (sub.x - start) @ (end - start) / np.sum((end - start) ** 2)
    behind, ahead = (sub.inside & (groups.host[sub.group] == group) for group in (one, other))
    low, high = _open_end(sub, -along, behind), _open_end(sub, along, ahead)
    if (flow := flow_between(edges, conductance, low, high)) is None:
        return 0.0
    first, second = sub.group[edges].T
    sign = 1.0 * ((first == one) & (second == other)) - ((first == other) & (second == one))
    bypassed = ((behind[edges[:, 0]] != behind[edges[:, 1]]) & (sign == 0)).any()
    direct = conductance[sign != 0].sum()
    flux = float(sign @ flow.flux) if bypassed else flow.total
    if flux <= bypassed * _NO_FLUX * direct:
        return 0.0
    drop = flow.mean(ahead, sub.weight) - flow.mean(behind, sub.weight)
    # Dead ends can make the drop vanish. But even two perfectly conducting cells are joined by
    # no more than the edges between them.
    return flux / max(drop, flux / direct)


def _open_end(sub: Subnetwork, position: Floats, members: Mask) -> Mask:
    """The members at the far end, and those that a long edge joins to a node beyond it."""
    end = far_end(position, members, sub.edges[sub.inner_edges], ROUND_OFF)
    tail, head = sub.edges[~sub.inner_edges].T
    end[tail[members[tail] & (position[head] > position[members].max() + ROUND_OFF)]] = True
    return end


def dirichlet_weights(
    sub: Subnetwork, boxes: Boxes, groups: Groups, free: int, boundary: int
) -> dict[int, float]:
    """q / (g − ū) for a flow from some Dirichlet nodes to the part of a cell farthest from them.

    There is a weight for each of their groups, as an edge may come from another cell.
    """
    hosted = sub.inside & (groups.host[sub.group] == free)
    fixed, (first, second) = groups.boundary[sub.group] == boundary, sub.edges.T
    is_free = sub.group == free
    entering = (is_free[first] & fixed[second]) | (fixed[first] & is_free[second])
    used = sub.inner_edges | entering
    edges, conductance = sub.edges[used], sub.conductance[used]
    low = fixed & hosted
    low[sub.edges[entering]] = fixed[sub.edges[entering]]
    distance = KDTree(sub.x[low]).query(sub.x)[0] / boxes.widths[groups.cell[free]].max()
    high = far_end(distance, hosted & ~low, edges, ROUND_OFF)
    if (flow := flow_between(edges, conductance, low, high)) is None:
        return {}
    inlets = sub.edges[entering]
    senders, sender = np.unique(sub.group[inlets[fixed[inlets]]], return_inverse=True)
    weights = np.bincount(sender, np.abs(flow.flux[entering[used]])) / flow.mean(hosted, sub.weight)
    return dict(zip(senders.tolist(), weights.tolist(), strict=True))


def _direct_weights(groups: Groups, links: Links) -> Floats:
    """Weights that need no cell problem: the edges' own, but along one Dirichlet set.

    There the groups' centres are far apart, and an edge sees only its part of their difference.
    """
    first, second = links.pairs.T
    distance = np.linalg.norm(groups.x[first] - groups.x[second], axis=1)
    along_set = (groups.boundary[first] == groups.boundary[second]) & (groups.boundary[first] > 0)
    shorter = along_set & (links.length < distance)
    return links.conductance * np.divide(
        links.length, distance, out=np.ones(len(first)), where=shorter
    )


def dead_ends(groups: Groups, links: Links, weights: Floats) -> Indices:
    """One link each for the parts that zero weights have cut off, so that they have a value.

    These links close no loop and join no two Dirichlet nodes, so no steady flow passes them.
    """
    part = clusters_by_size(links.pairs[weights > 0], len(groups)) + 1
    part[np.isin(part, part[groups.boundary > 0])] = 0
    ends = np.sort(part[links.pairs], axis=1)
    candidates = np.flatnonzero(ends[:, 0] != ends[:, 1])
    candidates = candidates[np.argsort(-links.conductance[candidates], kind="stable")]
    distinct, rank = np.unique(ends[candidates], axis=0, return_index=True)
    graph = sparse.csr_array((rank + 1.0, tuple(distinct.T)), shape=(len(groups) + 1,) * 2)
    return candidates[csgraph.minimum_spanning_tree(graph).data.astype(int) - 1]


def severed(groups: Groups, edges: Indices) -> Mask:
    """The fine clusters whose Dirichlet sets no one coarse cluster joins."""

    def sets_reached(cluster: Indices) -> Indices:
        found = [np.isin(cluster, cluster[nodes]) for nodes in groups.labels.values()]
        return np.sum(found, axis=0) + np.zeros(len(groups), dtype=int)

    whole = sets_reached(clusters_by_size(edges, len(groups))) == sets_reached(groups.cluster)
    return np.bincount(groups.cluster, whole) == 0
