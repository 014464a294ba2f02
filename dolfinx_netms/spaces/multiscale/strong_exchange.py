"""Where exchange is strong, a reduced model's nodes follow the continuum.

There u is nearly Π p, kinks included, and no few modes can hold those. Without them p would be
forced into the network's space, and more modes would not help. So the share Θ Π p is put into u
from the start, and the modes carry only the rest.
"""

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, Mask, sum_by
from dolfinx_netms.base.parallel import global_any, global_sum
from dolfinx_netms.base.petsc import local_rows
from dolfinx_netms.equations.blocks import ExchangeBlock, SparseBlock, weighted
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.network.laplacian import laplacian
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace

#: A smaller share gains little, and would widen the continuum's stencil.
_LEAST_SHARE = 0.1


def followed_traces(
    space: MultiscaleSpace, typical: Operator, unknown: Unknown, free: Mask
) -> list[SparseBlock]:
    """Θ Π for an unknown on a space, if it exchanges with one continuum. Collective.

    Args:
        space: The space.
        typical: An operator like the Jacobian.
        unknown: The unknown.
        free: Its nodes that are neither fixed nor tied.
    """
    walls = [b for _, b in typical if isinstance(b, ExchangeBlock) and b.trace.test is unknown]
    others = {wall.trace.trial for wall in walls}
    if len(others) != 1 or any(other.network for other in others):
        return []
    beta = np.sum([wall.conductance for wall in walls], axis=0)
    divisor = np.where(beta > 0, beta, np.inf)
    first, *rest = (weighted(wall.trace, wall.conductance / divisor).rows for wall in walls)
    mean = SparseBlock(unknown, others.pop(), sum(rest, first))
    share = _followed_share(space, free, beta, mean.matrix)
    return [weighted(mean, share)] if global_any(unknown.comm, share) else []


def _followed_share(space: MultiscaleSpace, free: Mask, beta: Floats, mean: PETSc.Mat) -> Floats:
    """Θ at this rank's nodes, from 0 to 1. Collective.

    In each patch it is the share that gives the continuum's basis functions the least energy, in
    walls and edges together. Hats blend the patches, so Θ lies in the space: constants stay exact,
    and flux stays conserved.

    Args:
        space: The space.
        free: The nodes that are neither fixed nor matched.
        beta: The nodes' conductance to the continuum.
        mean: Π, nodes by dofs.
    """
    network, cover = space.network, space.cover
    own = cover.order < len(free)
    nodes, hats = cover.order[own], cover.hats[:, own]
    patches = cover.grid.cells[cover.cell[nodes]].T

    def per_patch(values: Floats) -> Floats:
        terms = (hats * (values * free)[nodes]).ravel()
        return global_sum(network.comm, sum_by(patches.ravel(), terms, cover.num_patches))

    rows, flows = local_rows(mean), local_rows(laplacian(network).to_petsc().matMult(mean))
    walls = per_patch(beta * (rows * rows).sum(axis=1))
    total = walls + per_patch((rows * flows).sum(axis=1)).clip(min=0.0)
    shares = walls / np.where(total > 0, total, np.inf)
    # A node that exchanges nothing has no Π p to follow.
    shares[(shares < _LEAST_SHARE) | (per_patch(1.0 * (beta == 0)) > 0)] = 0.0
    followed = np.zeros(len(free))
    followed[nodes] = (hats * shares[patches]).sum(axis=0)
    return followed * free
