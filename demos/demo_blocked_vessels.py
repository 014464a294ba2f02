# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Which vessels matter most when blocked
#
# Blood crosses a capillary bed from an arteriole to a venule. We block every vessel in turn, and
# ask how much of the flow is lost. Run it as `python demo_blocked_vessels.py`, with or without
# `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from scipy import sparse, spatial

import dolfinx_netms as netms

# -

# ## A capillary bed
#
# The capillaries are the edges of a Voronoi diagram, in a square of 1 mm.

# +
rng = np.random.default_rng(3)
centres = np.indices((26, 26)).reshape(2, -1).T + rng.uniform(-0.4, 0.4, (26**2, 2))
diagram = spatial.Voronoi((centres - 1.5) / 22)
inside = np.all(np.abs(diagram.vertices - 0.5) < 0.5, axis=1)
ridges = np.array(diagram.ridge_vertices)
ridges = ridges[np.all((ridges >= 0) & inside[ridges], axis=1)]
used, edges = np.unique(ridges, return_inverse=True)
x = 1e-3 * diagram.vertices[used]
length = np.linalg.norm(x[edges[:, 0]] - x[edges[:, 1]], axis=1)
# -

# Two trees grow along shortest paths, each to twenty places on its own side. A vessel that feeds n
# of them gets a radius in proportion to the cube root of n, as Murray's law has it.

# +
graph = sparse.csr_array((length, edges.T), shape=(len(x), len(x)))
fed = np.zeros(len(edges))
inlet, outlet = (np.argmin(np.linalg.norm(x - end, axis=1)) for end in ([0, 5e-4], [1e-3, 5e-4]))
for root in (inlet, outlet):
    _, parent = sparse.csgraph.dijkstra(graph, False, root, return_predecessors=True)
    for node in rng.choice(np.flatnonzero(np.abs(x[:, 0] - x[root, 0]) < 4e-4), 20):
        while parent[node] >= 0:
            fed += np.isin(edges, [node, parent[node]]).all(axis=1)
            node = parent[node]
radius = 3e-6 * np.cbrt(1 + 4 * fed)
conductance = np.pi * radius**4 / (8 * 3e-3 * length)
network = netms.Network(x, edges, conductance, 1.0, labels={"in": [inlet], "out": [outlet]})
# -

# ## Each vessel in turn
#
# {py:meth}`~dolfinx_netms.SteadyProblem.vary_edges` gives what a new solve for each blocked vessel
# would, from one factorisation.

# +
bcs = [netms.dirichletbc(4000.0, "in"), netms.dirichletbc(0.0, "out")]
problem = netms.SteadyProblem(network, bcs=bcs)
solution = problem.solve()
flow = solution.rate("in")
blocked = problem.vary_edges(np.arange(len(edges)), {"flow": netms.Rate("in")})
lost = -blocked.changes["flow"] / flow
# -

# The derivative by each conductance costs only one solve. It tells what a slight narrowing does,
# but falls short for a blockage, most of all where the flow has no good way round.

# +
derivative = network.gather_edges(solution.sensitivity(netms.Rate("in")))
extrapolated = conductance * derivative / flow

if MPI.COMM_WORLD.rank == 0:
    print(f"{np.sum(lost > 0.01)} of {len(edges)} vessels cost over 1 % of the flow when blocked")
    print(f"the worst is vessel {lost.argmax()}, which costs {lost.max():.0%}")
    figure, (bed, both) = plt.subplots(1, 2, figsize=(9.5, 4.2), layout="constrained")
    vessels = LineCollection(1e3 * x[edges], linewidths=3.5e5 * radius, capstyle="round")
    vessels.set(array=100 * lost.clip(1e-5), norm=LogNorm(1e-3, 100), cmap="plasma_r")
    bed.add_collection(vessels)
    bed.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="mm", title="Flow lost when blocked")
    figure.colorbar(vessels, label="%")
    both.loglog(100 * extrapolated, 100 * lost, ".", markersize=3)
    both.loglog([1e-3, 100], [1e-3, 100], color="gray", linewidth=1)
    both.set(xlim=(1e-3, 100), ylim=(1e-3, 100), title="The derivative falls short")
    both.set(xlabel="loss by the derivative, %", ylabel="true loss, %")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/blocked_vessels.png", dpi=100)
# -

# ![The loss of flow for each vessel, and its linear estimate](../images/blocked_vessels.png)
