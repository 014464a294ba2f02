# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Oxygen from capillaries to tissue
#
# Blood crosses a sheet of tissue through an uneven grid of capillaries. Haemoglobin gives up its
# oxygen as the pressure falls, and the tissue takes it up by Michaelis–Menten kinetics. Lengths are
# in µm and oxygen is in mmHg. Run it as `python demo_oxygen.py`, with or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.collections import LineCollection

import dolfinx_netms as netms
from dolfinx_netms import coupling

grid = np.arange(49).reshape(7, 7)
x = 20 + 60.0 * np.indices(grid.shape).reshape(2, -1).T
edges = np.vstack([np.column_stack([g[:-1].ravel(), g[1:].ravel()]) for g in (grid, grid.T)])
radii = 4 * np.random.default_rng(4).lognormal(0, 0.2, len(edges))
ends = {"artery": [grid[0, 3]], "vein": [grid[-1, 3]]}
vessels = netms.Network(x, edges, 1.0, 1.0, labels=ends).subdivided(6)
# -

# ## The red cells
#
# At each fork the faster branch takes more than its share of the red cells, so some capillaries
# carry little but plasma. [`blood_flow`](../blood.md) finds the flows and the haematocrits
# together, in SI units. Their product is the flow of red cells, which is what brings the oxygen.

# +
tubes = netms.Network(1e-6 * x, edges, 1.0, 1.0, labels=ends, edge_data={"radius": 1e-6 * radii})
pressures = [netms.dirichletbc(2000.0, "artery"), netms.dirichletbc(0.0, "vein")]
blood = netms.blood_flow(tubes, bcs=pressures, hematocrit=0.45)
hematocrit = tubes.gather_edges(blood.hematocrit)
share_of_cells = hematocrit * tubes.gather_edges(blood.flux()) / (0.45 * blood.rate("artery"))
# -

# ## The oxygen in them
#
# The network's unknown is the oxygen content, as a share of what haemoglobin can bind, because that
# is what the cells carry. Hill's curve, with a little dissolved oxygen, gives the content at each
# pressure. The wall passes oxygen in proportion to the difference in pressure.

# +
table = np.linspace(-200, 200, 4001)
content = 1 - 1 / (1 + (table.clip(0) / 26) ** 2.7) + 3e-4 * table
wall = coupling.wall_conductance(vessels.with_conductance(1e9), 0.01, radius=3.0)
exchange = coupling.NonlinearExchange(lambda u, p: wall * (np.interp(u, content, table) - p))
arterial = np.interp(95.0, table, content)
# -

# ## The tissue
#
# Its equation is an ordinary UFL residual. Rates are divided by the tissue's diffusion coefficient
# and thickness, and in those units the blood brings 6,000 when it is saturated.

# +
sheet = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [400, 400]], [60, 60])
V = fem.functionspace(sheet, ("Lagrange", 1))
p, v = fem.Function(V), ufl.TestFunction(V)
uptake = 0.025 * p / (1 + abs(p))
F = (ufl.inner(ufl.grad(p), ufl.grad(v)) + uptake * v) * ufl.dx(degree=2)

problem = coupling.NonlinearSteadyProblem(
    F,
    p,
    vessels.with_conductance(0.0),
    exchange,
    bcs=[netms.dirichletbc(arterial, "artery")],
    flow=np.repeat(6000 * share_of_cells, 6),
    guess=arterial,
)
solution = problem.solve()
extracted = solution.transfer() / solution.on_network.inflow("artery")

own = V.dofmap.index_map.size_local
samples = np.column_stack([V.tabulate_dof_coordinates()[:own, :2], p.x.array[:own]])
samples = MPI.COMM_WORLD.gather(samples)
nodes, carried = vessels.gather(vessels.x), solution.on_network.gather()
if MPI.COMM_WORLD.rank == 0:
    print(f"{solution.iterations:.0f} Newton steps; the tissue takes {extracted:.0%} of the oxygen")
    figure, (left, axes) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    lines = LineCollection(x[edges], array=hematocrit, linewidths=radii, cmap="viridis")
    left.add_collection(lines)
    left.set(aspect="equal", xlim=(0, 400), ylim=(0, 400), xlabel="µm")
    left.set_title("Blood enters on the left")
    figure.colorbar(lines, label="haematocrit")
    tissue = axes.tricontourf(
        *np.vstack(samples).T, np.arange(0, 91, 5), cmap="magma", extend="min"
    )
    dots = axes.scatter(*nodes.T[:2], c=carried, s=16, cmap="coolwarm", vmin=0, vmax=1)
    axes.set(aspect="equal", xlabel="µm", title="Oxygen")
    figure.colorbar(dots, label="saturation of the blood")
    figure.colorbar(tissue, label="oxygen in the tissue, mmHg")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/oxygen.png", dpi=100)
# -

# ![The haematocrit, and the oxygen in the capillaries and in the tissue](../images/oxygen.png)
