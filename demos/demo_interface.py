# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A pore network between two Darcy blocks
#
# Only the middle third of this sample is resolved pore by pore. The thirds on either side obey
# Darcy's law, $\nabla \cdot (K \nabla p) = 0$. Where they meet, each boundary pore takes the mean
# pressure of its share of the face, and its flow enters the block through that share.
#
# ![Pressure in the two blocks and the network between them](../images/interface.png)
#
# Run it as `python demo_interface.py [FILE] [--length-unit um]`, with or without `mpiexec`. The
# flow is along x, and a flat network must be level.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import dolfinx_netms as netms
from dolfinx_netms import coupling

parser = argparse.ArgumentParser(description="A pore network between two Darcy blocks")
parser.add_argument("file", nargs="?", help="a network; by default one is generated")
parser.add_argument("--length-unit", help="the file's unit of length, such as um")
args = parser.parse_args()
comm = MPI.COMM_WORLD

if args.file:
    network = netms.read_network(args.file, length_unit=args.length_unit)
else:
    network = netms.gallery.pore_network("delaunay", 24, dim=2)
first, last = (
    ("inlet", "outlet") if {"inlet", "outlet"} <= set(network.labels) else ("left", "right")
)
# -

# The blocks get the conductivity that the network has by itself, between two even pressures.

# +
lower, upper = network.box[:, : network.dim]
width = upper[0] - lower[0]
ends = [netms.dirichletbc(1.0, first), netms.dirichletbc(0.0, last)]
rate_alone = netms.SteadyProblem(network, bcs=ends).solve().rate(first)
conductivity = rate_alone * width / np.prod((upper - lower)[1:])
# -

# One mesh holds both blocks: a long box with its middle third cut out.

# +
n, margin = (32 if network.dim == 2 else 10), width * np.eye(network.dim)[0]
create = mesh.create_rectangle if network.dim == 2 else mesh.create_box
whole = create(comm, [lower - margin, upper + margin], [3 * n] + [n] * (network.dim - 1))
middle = (lower[0] + upper[0]) / 2
cells = mesh.locate_entities(whole, network.dim, lambda x: np.abs(x[0] - middle) > 0.499 * width)
blocks = mesh.create_submesh(whole, network.dim, cells)[0]


def face(at):
    """The facets in the plane x = at."""
    return mesh.locate_entities_boundary(
        blocks, network.dim - 1, lambda x: np.abs(x[0] - at) < 1e-6 * width
    )


V = fem.functionspace(blocks, ("Lagrange", 1))
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = fem.Constant(blocks, conductivity) * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
bcs = [
    fem.dirichletbc(value, fem.locate_dofs_topological(V, network.dim - 1, face(at)), V)
    for value, at in [(1.0, lower[0] - width), (0.0, upper[0] + width)]
]
# -

# An interface is a set of nodes and a set of facets.

# +
upstream = coupling.Interface(first, face(lower[0]))
downstream = coupling.Interface(last, face(upper[0]))
solution = coupling.CoupledSteadyProblem(a, None, network, [upstream, downstream], bcs=bcs).solve()
# -

# Three equal resistances in series would carry a third of the network's own rate. The coupled rate
# is lower, because the flow in the blocks must crowd towards the pores that conduct best.

# +
inflow, outflow = -solution.transfer(upstream), solution.transfer(downstream)
in_series = rate_alone / 3
if comm.rank == 0:
    print(f"into the network {inflow:.10g}, out of it {outflow:.10g}")
    print(f"that is {inflow / in_series:.1%} of the rate through three even resistances")
# -

# Last, the files for ParaView and the picture, which shows a 3D sample at half height.

# +
Path("out").mkdir(exist_ok=True)
flux = solution.on_network.flux()
netms.io.write_network(
    "out/interface_pores.vtp", network, node_fields={"p": solution.u}, edge_fields={"flux": flux}
)
with io.VTKFile(comm, "out/interface_blocks.pvd", "w") as file:
    file.write_function(solution.p)

dofs = np.column_stack([V.tabulate_dof_coordinates(), solution.p.x.array])
if network.dim == 3:
    dofs = dofs[np.abs(dofs[:, 2] - (lower[2] + upper[2]) / 2) < 1e-6 * width]
dofs, pores = comm.gather(dofs), network.gather_data()
u, flux = solution.on_network.gather(), np.abs(network.gather_edges(flux))
if comm.rank == 0:
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    axes, dofs = figure.subplots(subplot_kw={"aspect": "equal"}), np.concatenate(dofs)
    for x, y, _, values in (dofs[dofs[:, 0] < middle].T, dofs[dofs[:, 0] > middle].T):
        filled = axes.tricontourf(x, y, values, np.linspace(-1e-9, 1 + 1e-9, 41))
    lines = LineCollection(pores.x[pores.edges][..., :2], array=u[pores.edges].mean(axis=1))
    lines.set(clim=(0, 1), linewidths=0.2 + 4 * flux / flux.max())
    axes.add_collection(lines)
    axes.set(title="Pressure; the width of a throat shows its flow", xlabel="x", ylabel="y")
    figure.colorbar(filled, ticks=[0, 0.5, 1], shrink=0.8)
    figure.savefig("out/interface.png", dpi=100)
# -
