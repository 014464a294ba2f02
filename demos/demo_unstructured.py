# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # An unstructured coarse mesh
#
# Any first-order DOLFINx mesh that holds all the nodes can be the coarse mesh: from Gmsh, from a
# file, or from arrays as here. It need not follow the network's edges or its boundary. We grade it
# towards a well, where the solution is steep. Run this as `python demo_unstructured.py`, with or
# without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from scipy.spatial import Delaunay

import dolfinx_netms as netms

comm = MPI.COMM_WORLD
network = netms.gallery.case("1a", scale=0.5).network
well = np.array([0.35, 0.4])
# -

# ## The mesh
#
# The vertices are the well, rings of growing radius around it, and some points on the sides of the
# unit square. SciPy joins them into triangles on rank 0, and DOLFINx shares those among the ranks.

# +
points, triangles = np.empty((0, 2)), np.empty((0, 3), dtype=np.int64)
if comm.rank == 0:
    ring, spoke = np.indices((5, 7)).reshape(2, -1)
    radius, angle = 0.04 * 1.85**ring, 2 * np.pi * (spoke + ring / 2) / 7
    rings = well + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    rings = rings[np.abs(rings - 0.5).max(axis=1) < 0.42]
    lattice = np.indices((5, 5)).reshape(2, -1).T / 4
    sides = lattice[np.abs(lattice - 0.5).max(axis=1) == 0.5]
    points = np.vstack([well, rings, sides])
    triangles = Delaunay(points).simplices.astype(np.int64)

domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
graded = dolfinx.mesh.create_mesh(comm, triangles, domain, points)
# -

# ## The problem
#
# The well is held at 1 and the right face at 0. A set of nodes can be given by a marker, as in
# DOLFINx.


# +
def in_well(x):
    return np.hypot(x[0] - well[0], x[1] - well[1]) < 0.015


bcs = [netms.dirichletbc(1.0, in_well), netms.dirichletbc(0.0, "right")]
fine = netms.SteadyProblem(network, bcs=bcs).solve()
fine_rate = fine.rate(in_well)
# -

# For comparison, take a uniform mesh of triangles with about as many vertices.

# +
uniform = netms.create_coarse_mesh(network, 6, cell_type=dolfinx.mesh.CellType.triangle)
sizes, errors, rates = {}, {}, {}
for name, mesh in {"uniform": uniform, "graded": graded}.items():
    space = netms.multiscale_space(mesh, network, modes=8)
    solution = netms.SteadyProblem(space, bcs=bcs).solve()
    sizes[name], rates[name] = space.num_functions, solution.rate(in_well)
    errors[name] = netms.norms.l2_error(network, solution, fine)
    if comm.rank == 0:
        print(
            f"{name}: {sizes[name]} functions, L2 error {errors[name]:.1%}, "
            f"well rate {rates[name] / fine_rate:.2f} times the fine one"
        )

Path("out").mkdir(exist_ok=True)
figure = netms.plot.network(network, nodes=solution, mesh=graded, title="On the graded mesh")
netms.plot.save(figure, "out/unstructured.png", dpi=100)
# -

# ![The multiscale solution around the well, under the graded mesh](../images/unstructured.png)
#
# The number of modes can vary in space too: `modes` also takes a function of the vertices, such as
# `lambda x: np.where(x[0] < 0.5, 12, 4)`.
