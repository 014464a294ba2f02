"""An order of the nodes in which each comes after those that flow into it."""

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.linalg.kernels.compiling import kernel


def flow_order(upstream: Indices, downstream: Indices, size: int) -> Indices:
    """The nodes, as near to their given order as the edges allow. A cycle is cut somewhere."""
    feeders = sparse.csr_array((np.ones(len(upstream), bool), (downstream, upstream)), (size, size))
    starts = feeders.indptr.astype(np.int64)
    order, stack = np.empty((2, size), np.int64)
    seen = np.zeros(size, np.uint8)
    _search(starts, feeders.indices.astype(np.int64), starts.copy(), seen, stack, order)
    return order


@kernel
def _search(
    starts: Indices,
    feeders: Indices,
    cursor: Indices,
    seen: Indices,
    stack: Indices,
    order: Indices,
) -> None:
    done = 0
    for root in range(len(order)):
        if seen[root]:
            continue
        seen[root] = 1
        stack[0] = root
        depth = 1
        while depth:
            node = stack[depth - 1]
            if cursor[node] == starts[node + 1]:
                order[done] = node
                done += 1
                depth -= 1
                continue
            feeder = feeders[cursor[node]]
            cursor[node] += 1
            if not seen[feeder]:
                seen[feeder] = 1
                stack[depth] = feeder
                depth += 1
