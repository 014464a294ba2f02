"""The effective conductivity tensor of one cell, from a flow along each of its axes."""

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.upscaling.boxes import ROUND_OFF, Boxes
from dolfinx_netms.upscaling.flow import far_end, flow_between
from dolfinx_netms.upscaling.subnetworks import Subnetwork

#: The largest sideways slope of a flow that is believed. It keeps the gradients independent.
_LARGEST_SLOPE = 0.45


def cell_conductivity(sub: Subnetwork, boxes: Boxes, cell: int) -> Floats:
    """The symmetric, semidefinite K that takes the flows' mean gradients to their mean fluxes."""
    axes, widths = boxes.axes[cell], boxes.widths[cell]
    unit_cube = (sub.x - boxes.centres[cell]) @ axes.T / widths
    flows = [_flow_along(sub, unit_cube, axis) for axis in range(len(axes))]
    gradients, fluxes = (np.array(rows) for rows in zip(*flows, strict=True))
    tensor = np.linalg.solve(gradients, fluxes) * np.outer(widths, widths) / widths.prod()
    blocked = np.diag(fluxes) == 0
    tensor[blocked] = tensor[:, blocked] = 0.0
    values, vectors = np.linalg.eigh((tensor + tensor.T) / 2)
    return axes.T @ (vectors * np.maximum(values, 0.0)) @ vectors.T @ axes


def _flow_along(sub: Subnetwork, x: Floats, axis: int) -> tuple[Floats, Floats]:
    """The mean gradient and flux between two faces of the cube |x| < ½, with the others sealed.

    Edges through those faces are cut off there. Where none passes, as at the sample's boundary,
    the outermost nodes take the face's place.
    """
    nothing = np.eye(x.shape[1])[axis], np.zeros(x.shape[1])
    x, conductance, used = x.copy(), sub.conductance.copy(), sub.inner_edges
    (tail, head), ends = sub.edges.T, []
    for side in (-1, 1):
        position = side * x[:, axis]
        steps = position[head] - position[tail]
        cut = ~sub.inner_edges & (position[head] > 0.5 - ROUND_OFF) & (steps > ROUND_OFF)
        kept = np.clip((0.5 - position[tail[cut]]) / steps[cut], ROUND_OFF**2, 1.0)
        x[head[cut]] = x[tail[cut]] + kept[:, None] * (x[head[cut]] - x[tail[cut]])
        conductance[cut] /= kept
        used = used | cut
        outermost = far_end(position, sub.inside, sub.edges[sub.inner_edges], ROUND_OFF)
        ends.append(np.isin(np.arange(len(x)), head[cut]) if cut.any() else outermost)
    (low, high), edges = ends, sub.edges[used]
    flow = None if (low & high).any() else flow_between(edges, conductance[used], low, high)
    if flow is None:
        return nothing
    flux = flow.flux @ (x[edges[:, 1]] - x[edges[:, 0]])
    if not (length := flux[axis] / flow.total) > ROUND_OFF:
        return nothing
    known = sub.inside & ~np.isnan(flow.u)
    across = flow.u[known] * length - x[known, axis]
    slopes = np.linalg.lstsq(x[known] - x[known].mean(axis=0), across, rcond=ROUND_OFF)[0]
    gradient = np.clip(slopes, -_LARGEST_SLOPE, _LARGEST_SLOPE)
    gradient[axis] = 1.0
    return gradient, flux
