# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Finding the leaky vessels
#
# A tracer seeps from a net of vessels into tissue that takes it up. Some walls leak far more than
# the others. From a noisy image of the tissue we fit the permeability at every node. Each gradient
# takes one more linear solve, however many there are. Run it as `python demo_leaky_walls.py`, with
# or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import minimize

import dolfinx_netms as netms

# Four vessels each way, with a node every 0.04.
places = np.indices((19, 19)).reshape(2, -1).T
places = places[(places % 6 == 0).any(axis=1)]
segments = np.argwhere(np.triu(np.abs(places[:, None] - places).sum(axis=2) == 1))
x = 0.14 + 0.04 * places
vessels = netms.Network(x, segments, conductance=50.0, capacity=0.0)
tissue = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
# -

# ## The model
#
# The control is the logarithm of each node's wall conductance, which keeps that positive.

# +
domain = netms.Domain(vessels)
V = fem.functionspace(tissue, ("Lagrange", 1))
u, p = domain.function("u"), fem.Function(V, name="p")
wall = domain.trace(p, radius=0.01)
v, q, wall_q = (ufl.TestFunction(f.function_space) for f in (u, p, wall))
d, control = domain.difference, domain.function("control")

leak = 0.01 * ufl.exp(control) * (u - wall)
F = [
    domain.on_edges(vessels.conductance) * d(u) * d(v) * domain.edges,
    leak * (v - wall_q) * domain.nodes,
    (0.1 * ufl.inner(ufl.grad(p), ufl.grad(q)) + 10 * p * q) * ufl.dx,
]
problem = netms.FormProblem(F, [u, p], bcs=[domain.dirichletbc(1.0, "left", u)])
# -

# ## The data, and the fit
#
# The misfit has a small penalty on jumps between neighbours, which the noise would otherwise cause.

# +
truth = 2 * np.exp(-((x - [0.62, 0.42]) ** 2).sum(axis=1) / 0.02)
domain.values(control)[:] = truth[vessels.node_ids]
image = problem.solve().function(p)
image.x.array[:] *= np.random.default_rng(0).normal(1.0, 0.02, len(image.x.array))
image.x.scatter_forward()
misfit = [1e4 * (p - image) ** 2 * ufl.dx, 0.01 * d(control) ** 2 * domain.edges]


def misfit_and_gradient(values):
    domain.values(control)[:] = values[vessels.node_ids]
    problem.solve()
    return problem.evaluate(misfit), domain.gather(problem.gradient(misfit, control))


fit = minimize(misfit_and_gradient, 0 * truth, jac=True, method="L-BFGS-B", options={"maxiter": 30})
found, true = np.exp(fit.x), np.exp(truth)
error = np.linalg.norm(found - true) / np.linalg.norm(true)

if vessels.comm.rank == 0:
    print(f"{len(x)} permeabilities to {error:.0%}, from {fit.nfev} solves and gradients")
    figure, panels = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained")
    for panel, values, title in zip(panels, (true, found), ("True", "Fitted"), strict=True):
        dots = panel.scatter(*x.T, c=values, s=70, vmin=0, vmax=true.max())
        panel.set(aspect="equal", title=title)
    figure.colorbar(dots, ax=panels, label="permeability, over the usual one")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/leaky_walls.png", dpi=100)
# -

# ![The true permeabilities, and the fitted ones](../images/leaky_walls.png)
