# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Leaky vessels in tissue
#
# Blood flows through a bed of capillaries. Plasma leaks through their walls and seeps through the
# tissue to a drained surface:
#
# $$
# (L u)_i + \beta_i (u_i - \bar p_i) = 0, \qquad
# \int_\Omega K \nabla p \cdot \nabla v \, dx = \sum_i \beta_i (u_i - \bar p_i) \, \bar v_i .
# $$
#
# A bar is the mean over the vessel wall at node $i$. The tissue is an ordinary DOLFINx problem, on
# a mesh that knows nothing of the vessels. We solve with all nodes, and then with a multiscale
# space in their place.
#
# ![Pressure in the vessels and in the tissue](../images/perfusion.png)
#
# Run it as `python demo_perfusion.py [FILE] [--length-unit um]`, with or without `mpiexec`. A file
# must give radii or diameters.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

import dolfinx_netms as netms
from dolfinx_netms import coupling

parser = argparse.ArgumentParser(description="Leaky vessels in tissue")
parser.add_argument("file", nargs="?", help="a network; by default one is generated")
parser.add_argument("--length-unit", help="the file's unit of length, such as um")
args = parser.parse_args()
comm = MPI.COMM_WORLD
# -

# Without a file, the vessels join the centres of neighbouring tetrahedra in a cloud of points.
# Blood enters at 4 kPa through the first twentieth of the bed and leaves at 1 kPa through the last.

# +
source, unit = args.file, args.length_unit
if source is None:
    rng = np.random.default_rng(0)
    cloud = Delaunay(rng.uniform(0, [900, 600, 300], (500, 3)))
    x = cloud.points[cloud.simplices].mean(axis=1)
    edges = np.column_stack([np.arange(len(x)).repeat(4), cloud.neighbors.ravel()])
    edges = edges[edges[:, 0] < edges[:, 1]]
    edges = edges[np.linalg.norm(x[edges[:, 0]] - x[edges[:, 1]], axis=1) < 60]
    used, ends = np.unique(edges, return_inverse=True)
    diameters = rng.lognormal(np.log(4), 0.25, len(edges))
    source = {"pore.coords": x[used], "throat.conns": ends, "throat.diameter": diameters}
    unit = "um"
network = netms.read_network(source, viscosity=3e-3, length_unit=unit)

lower, upper = network.box
size = upper - lower
arterial = network.nodes(lambda x: x[0] < lower[0] + 0.05 * size[0])
venous = network.nodes(lambda x: x[0] > upper[0] - 0.05 * size[0])
blood = [netms.dirichletbc(4000.0, arterial), netms.dirichletbc(1000.0, venous)]
# -

# The tissue is a block around the vessels, with zero pressure on one side.

# +
corners = np.array([lower - 0.05 * size.max(), upper + 0.05 * size.max()])
cells = 2 * np.ceil(12 * np.ptp(corners, axis=0) / size.max()).astype(int)
block = mesh.create_box(comm, corners, cells, mesh.CellType.hexahedron)
V = fem.functionspace(block, ("Lagrange", 1))
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = fem.Constant(block, 2e-14) * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
surface = fem.locate_dofs_geometrical(V, lambda x: x[1] > corners[1, 1] - 1e-6 * size.max())
drained = fem.dirichletbc(0.0, surface, V)
# -

# Three lines join the two. `None` is the tissue's linear form, which is zero here.

# +
beta = coupling.wall_conductance(network, permeability=1e-11)
wall = coupling.Exchange(beta, radius="radius")
fine = coupling.CoupledSteadyProblem(a, None, network, wall, bcs=[*blood, drained]).solve()
# -

# A multiscale space takes the network's place in the same call. Its probes include the exchange.

# +
basis = netms.ProbeBasis(dirichlet=[arterial, venous], reaction=beta)
space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=8, basis=basis)
problem = coupling.CoupledSteadyProblem(a, None, space, wall, bcs=[*blood, drained])
reduced = problem.solve()

squares = [fem.form(f**2 * ufl.dx) for f in (reduced.p - fine.p, fine.p)]
pressure_error = np.sqrt(np.divide(*(comm.allreduce(fem.assemble_scalar(f)) for f in squares)))
inflow, leakage = fine.on_network.rate(arterial), fine.transfer()
leakage_error, unknowns = abs(reduced.transfer() / leakage - 1), problem.num_network_dofs
if comm.rank == 0:
    print(f"inflow {inflow:.4g} m^3/s, net leakage {leakage:.4g} m^3/s")
    print(f"reduced model: {unknowns:,} unknowns for {network.num_nodes:,} nodes")
    print(f"its error: {pressure_error:.1e} in tissue pressure, {leakage_error:.1e} in leakage")
# -

# Last, the files for ParaView and the picture.

# +
Path("out").mkdir(exist_ok=True)
fields = {"pressure": fine.u, "leakage": fine.nodal_transfer()}
netms.io.write_network("out/perfusion_vessels.vtp", network, node_fields=fields)
with io.VTKFile(comm, "out/perfusion_tissue.pvd", "w") as file:
    file.write_function(fine.p)

dofs = np.column_stack([V.tabulate_dof_coordinates(), fine.p.x.array])
dofs = comm.gather(dofs[np.abs(dofs[:, 2] - corners[:, 2].mean()) < 1e-6 * size.max()])
whole, u = network.gather_data(), fine.on_network.gather()
if comm.rank == 0:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True, subplot_kw={"aspect": "equal"})
    lines = LineCollection(1e3 * whole.x[whole.edges][..., :2], cmap="coolwarm", linewidths=0.5)
    lines.set_array(u[whole.edges].mean(axis=1))
    figure.colorbar(left.add_collection(lines), label="Pa")
    x, y, _, values = np.concatenate(dofs).T
    figure.colorbar(right.tricontourf(1e3 * x, 1e3 * y, values, 20), label="Pa")
    left.set(title="Vessels, from above", xlabel="x (mm)", ylabel="y (mm)")
    right.set(title="Tissue, at half height", xlabel="x (mm)")
    figure.savefig("out/perfusion.png", dpi=100)
# -
