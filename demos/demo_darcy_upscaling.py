# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # From a network to Darcy's law
#
# Upscaling gives each cell of a coarse mesh a conductivity tensor $K$, from small flow problems on
# the nodes in that cell. The tensors are a DOLFINx function, so they go straight into
#
# $$
# \int_\Omega K \nabla p \cdot \nabla v \, dx = 0 .
# $$
#
# We solve this with DOLFINx alone, and compare it with the network's own answer.
#
# ![The network's pressure beside the Darcy pressure](../images/darcy_upscaling.png)
#
# Run it as `python demo_darcy_upscaling.py [FILE] [--grid N] [--length-unit um]`, with or without
# `mpiexec`. The flow is along x.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.fem.petsc import LinearProblem

import dolfinx_netms as netms

parser = argparse.ArgumentParser(description="Upscaled tensors in a Darcy solve")
parser.add_argument("file", nargs="?", help="a network; by default one is generated")
parser.add_argument("--grid", type=int, help="coarse cells along each axis")
parser.add_argument("--length-unit", help="the file's unit of length, such as um")
args = parser.parse_args()
comm = MPI.COMM_WORLD

if args.file:
    network = netms.read_network(args.file, length_unit=args.length_unit)
else:
    network = netms.gallery.case("1a", scale=0.5).network
first, last = (
    ("inlet", "outlet") if {"inlet", "outlet"} <= set(network.labels) else ("left", "right")
)
# -

# The network's own answer, for a unit drop in pressure.

# +
ends = [netms.dirichletbc(1.0, first), netms.dirichletbc(0.0, last)]
pores = netms.SteadyProblem(network, bcs=ends).solve()
network_rate = pores.rate(first)
# -

# The tensors. A cell that no path crosses has none, so a trace of conductivity is added everywhere
# to keep the Darcy problem regular.

# +
coarse = netms.create_coarse_mesh(network, args.grid or (10 if network.dim == 2 else 3))
K = netms.upscale(coarse, network).conductivity()
typical = fem.Constant(coarse, comm.allreduce(K.x.array.max(initial=0.0), MPI.MAX))
relative = K / typical + 1e-9 * ufl.Identity(coarse.geometry.dim)
# -

# From here on it is a plain DOLFINx program. With a unit drop, the rate equals the dissipation.

# +
V = fem.functionspace(coarse, ("Lagrange", 2))
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(relative * ufl.grad(p), ufl.grad(v)) * ufl.dx
L = fem.Constant(coarse, 0.0) * v * ufl.dx
start, end = network.box[:, 0]
near = 1e-6 * (end - start)
bcs = [
    fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < start + near), V),
    fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] > end - near), V),
]
options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
options["ksp_error_if_not_converged"] = True
darcy = LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="darcy_").solve()
dissipation = fem.form(ufl.inner(K * ufl.grad(darcy), ufl.grad(darcy)) * ufl.dx)
darcy_rate = comm.allreduce(fem.assemble_scalar(dissipation))
# -

# The interpolation matrix brings the Darcy pressure to the nodes. Nodes that are cut off from both
# ends have no pressure, and are left out of the comparison.

# +
at_nodes = (netms.coupling.interpolation_matrix(V, network) @ darcy.x.petsc_vec).array
difference = np.sqrt(np.nanmean(network.gather(at_nodes - pores.u) ** 2))
if comm.rank == 0:
    print(f"rate: network {network_rate:.4g}, Darcy {darcy_rate:.4g}")
    print(f"pressure: they differ by {difference:.1%} of the drop, as a root mean square")

Path("out").mkdir(exist_ok=True)
fields = {"network": pores.u, "Darcy": at_nodes}
netms.io.write_network("out/darcy_upscaling_network.vtp", network, node_fields=fields)
darcy.name = "p"
with io.VTKFile(comm, "out/darcy_upscaling.pvd", "w") as file:
    file.write_function([darcy, K])
netms.plot.save(netms.plot.solutions(network, fields, mesh=coarse), "out/darcy_upscaling.png")
# -
