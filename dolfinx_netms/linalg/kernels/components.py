"""The connected components of a graph, by union and find."""

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.linalg.kernels.compiling import kernel, subroutine


@subroutine
def _root(parent: Indices, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def label_components(ends: Indices, weights: Floats, label: Indices) -> None:
    """Turn the nodes' own numbers into those of their components, in the order of first nodes."""
    for edge in range(len(weights)):
        if weights[edge] > 0:
            one = _root(label, ends[edge, 0])
            other = _root(label, ends[edge, 1])
            label[max(one, other)] = min(one, other)
    # A parent comes before its child, and so has its final label by then.
    count = 0
    for node in range(len(label)):
        if label[node] == node:
            label[node] = count
            count += 1
        else:
            label[node] = label[label[node]]
