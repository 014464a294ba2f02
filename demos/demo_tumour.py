# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A drug in a tumour
#
# A tumour's vessels leak and it has no lymphatics, so the pressure in it rises until little plasma
# filters out. A large drug, which travels mostly with that plasma, then reaches the rim far better
# than the core. We solve for the fluid first, and then for the drug as it spreads and binds.
#
# ![Pressure in the tissue, and the drug that is bound after a day](../images/tumour.png)
#
# Units are mm, hours and mmHg, and the values are only of a typical size. Run it as
# `python demo_tumour.py`, with or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_netms as netms
from dolfinx_netms import coupling

comm = MPI.COMM_WORLD
THICKNESS, RADIUS, SPACING = 0.05, 0.01, 0.25


def in_tumour(x):
    """Whether points lie in the tumour."""
    return np.hypot(x[0], x[1]) < 1.3


grid = np.arange(256).reshape(16, 16)
x = SPACING * (np.indices(grid.shape).reshape(2, -1).T - 7.5)
x += np.random.default_rng(1).uniform(-0.07, 0.07, x.shape)
edges = np.vstack([np.column_stack([g[:-1].ravel(), g[1:].ravel()]) for g in (grid, grid[1:-1].T)])
volume = 2 * np.pi * RADIUS**2 * SPACING
ends = {"artery": grid[0], "vein": grid[-1]}
vessels = netms.Network(x, edges, 2.5, volume, labels=ends).subdivided(4)
area = coupling.wall_conductance(vessels, 1.0, radius=RADIUS)
leaky = in_tumour(vessels.x.T)

sheet = mesh.create_rectangle(comm, [[-2, -2], [2, 2]], [48, 48])
dx = ufl.dx(degree=2)
V = fem.functionspace(sheet, ("Lagrange", 1))
# -

# ## The fluid
#
# Plasma filters by Starling's law, against the osmotic pressure of its proteins. It seeps through
# the tissue by Darcy's law, and lymphatics outside the tumour drain it.

# +
CONDUCTIVITY = 0.015
lymphatics = fem.Function(fem.functionspace(sheet, ("DG", 0)))
lymphatics.interpolate(lambda x: 0.2 * ~in_tumour(x))
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
darcy = CONDUCTIVITY * ufl.inner(ufl.grad(p), ufl.grad(v)) + lymphatics * p * v

wall = coupling.Exchange(
    area * np.where(leaky, 0.03, 0.0013),
    reflection=np.where(leaky, 0.8, 0.9),
    osmotic_pressure=np.where(leaky, 5.0, 10.0),
)
pressures = [netms.dirichletbc(20.5, "artery"), netms.dirichletbc(19.5, "vein")]
problem = coupling.CoupledSteadyProblem(THICKNESS * darcy * dx, None, vessels, wall, bcs=pressures)
plasma = problem.solve()
# -

# ## The drug
#
# The tissue holds free drug c and bound drug b. The form is conservative: the velocity stands
# beside the test function's gradient, and the lymph takes its drug along. `flow=plasma` does the
# rest, in the vessels and across their walls. Along the vessels the drug is only carried.

# +
W = fem.functionspace(sheet, ("Lagrange", 1, (2,)))
drug = fem.Function(W)
(c, b), (v, w) = ufl.split(drug), ufl.TestFunctions(W)
velocity = -CONDUCTIVITY * ufl.grad(plasma.p)
binding = 0.5 * c * (3 - b) - 0.01 * b
transport = ufl.inner(0.005 * ufl.grad(c) - c * velocity, ufl.grad(v))
F = transport + (lymphatics * plasma.p * c + binding) * v - binding * w

solution = coupling.NonlinearTransientProblem(
    THICKNESS * F * dx,
    drug,
    vessels.with_conductance(0.0),
    coupling.Exchange(area * np.where(leaky, 2e-4, 5e-5), reflection=np.where(leaky, 0.6, 0.9)),
    storage=THICKNESS * (0.3 * c * v + b * w) * dx,
    part=W.sub(0),
    bcs=[netms.dirichletbc(lambda x, t: np.exp(-t / 24), "artery")],
    flow=plasma,
    initial_p=0.0,
).solve(12, t_end=24.0)
# -

# The balance is that of the free drug in the last step, so what binds is among the tissue's losses.

# +
balance = solution.balance()
own = V.dofmap.index_map.size_local
fields = [V.tabulate_dof_coordinates()[:own, :2], plasma.p.x.array[:own]]
bound = fem.Function(V)
bound.interpolate(solution.p.sub(1))
samples = np.vstack(comm.allgather(np.column_stack([*fields, bound.x.array[:own]])))
distance = np.hypot(*samples.T[:2])
core = samples[distance < 0.5, 2:].mean(axis=0)
rim = samples[abs(distance - 1.2) < 0.1, 2:].mean(axis=0)
if comm.rank == 0:
    print(f"pressure: {core[0]:.1f} mmHg in the core, {rim[0]:.1f} at the rim")
    print(f"bound drug: {core[1]:.3f} in the core, {rim[1]:.3f} at the rim")
    print(
        f"of the drug that enters, {abs(balance.imbalance) / balance.inflow:.0e} is unaccounted for"
    )
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    titles = ("Pressure in the tissue, mmHg", "Bound drug after a day")
    for axes, values, title in zip(figure.subplots(1, 2), samples.T[2:], titles, strict=True):
        figure.colorbar(axes.tricontourf(*samples.T[:2], values, 20, cmap="magma"))
        axes.plot(*x[edges].T, color="white", linewidth=0.3)
        axes.set(aspect="equal", title=title, xlabel="mm")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/tumour.png", dpi=100)
# -
