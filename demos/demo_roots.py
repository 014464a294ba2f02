# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Roots in drying soil
#
# A plant asks its roots for more water each noon than dry loam can give for long. The soil obeys
# Richards' equation, and the collar gives the demand until it reaches the wilting point. Lengths
# are in cm and times in days. Run it as `python demo_roots.py`, with or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling

# A taproot of 20 segments, with a lateral from every second node.
x = [np.array([0, 0, -0.45 * k]) for k in range(21)]
edges = [[k, k + 1] for k in range(20)]
for start in range(2, 20, 2):
    direction = np.array([np.cos(1.2 * start), np.sin(1.2 * start), -0.4])
    for k in range(1, 7):
        edges.append([start if k == 1 else len(x) - 1, len(x)])
        x.append(x[start] + 0.42 * k * direction)
roots = netms.Network(x, edges, conductance=0.0432 / 0.45, capacity=0.0, labels={"collar": [0]})
wall = coupling.wall_conductance(roots, 1.73e-4, radius=0.1)
# -

# ## The soil
#
# The unknown on both sides is the total head: the pressure head plus the height. Water runs down
# its gradient, so gravity needs no term of its own. The soil's laws take the pressure head.

# +
box = mesh.create_box(
    MPI.COMM_WORLD, [[-3, -3, -10], [3, 3, 0]], [6, 6, 10], mesh.CellType.hexahedron
)
V = fem.functionspace(box, ("Lagrange", 1))
head, v = fem.Function(V), ufl.TestFunction(V)
suction = abs(head - ufl.SpatialCoordinate(box)[2])
base = 1 / (1 + (0.04 * suction) ** 1.6)
content = 0.08 + 0.35 * base**0.375
conductivity = 50 * base**0.1875 * (1 - (1 - base) ** 0.375) ** 2
F = conductivity * ufl.inner(ufl.grad(head), ufl.grad(v)) * ufl.dx(degree=2)
storage = content * v * ufl.dx(scheme="vertex", degree=1)
# -

# ## Four days


# +
def demand(t):
    return 4.0 * (1 - np.cos(2 * np.pi * t))


problem = coupling.NonlinearTransientProblem(
    F,
    head,
    roots,
    coupling.Exchange(wall * ~roots.mask("collar")),
    storage=storage,
    demands=[netms.Demand("collar", demand, minimum=-15000.0)],
    initial=-300.0,
    initial_p=-300.0,
)
record = {"rate": netms.Rate("collar"), "head": netms.Average("collar")}
solution = problem.solve(64, t_end=4.0, record=record)
t, uptake = solution.step_times, -solution.records["rate"]

if MPI.COMM_WORLD.rank == 0:
    print(f"the plant gets {uptake.sum() / demand(t).sum():.0%} of what it asks for")
    figure, (water, collar) = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
    water.plot(t, demand(t), color="lightgray", label="asked for")
    water.plot(t, uptake, label="taken up")
    water.set(xlabel="days", ylabel="cm³ a day", title="Transpiration", ylim=(0, 10))
    water.legend(ncols=2)
    collar.plot(t, solution.records["head"])
    collar.set(xlabel="days", ylabel="cm", title="Head at the collar")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/roots.png", dpi=100)
# -

# ![Transpiration against the demand, and the head at the collar](../images/roots.png)
