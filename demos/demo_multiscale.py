# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A first multiscale solve
#
# A pore network starts empty and fills from its top face. With capacities $C$ at the nodes and the
# Laplacian $L$ of the edges' conductances, the values $u$ at the nodes obey
#
# $$
# C \frac{du}{dt} + L u = 0 .
# $$
#
# We solve this with a few hundred unknowns, and compare with the solve that has one for each node.
# Run it as `python demo_multiscale.py`, with or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import dolfinx_netms as netms

case = netms.gallery.case("2a", scale=0.4)
network = case.network
# -

# This is a lattice with random throats that has lost some of its nodes and edges. For a network of
# your own, use {py:func}`~dolfinx_netms.read_network`, or give arrays to
# {py:class}`~dolfinx_netms.Network`.
#
# ## The space
#
# A coarse DOLFINx mesh is laid over the network. The cells around each vertex make a *patch*. The
# space holds the vertex's hat function times the lowest *modes* of the patch's own Laplacian. It
# knows nothing of boundary values or sources, so one space serves any problem on this network.

# +
mesh = netms.create_coarse_mesh(network, 5)
space = netms.multiscale_space(mesh, network, modes=16)
# -

# ## The problem
#
# The faces of the network's box have labels such as `top`. Where no condition is given, nothing
# crosses the boundary. Given the network in place of the space, the same class solves the *fine*
# model.

# +
bcs = [netms.dirichletbc(1.0, "top")]
solution = netms.TransientProblem(space, bcs=bcs).solve(steps=50, t_end=case.t_end)
fine = netms.TransientProblem(network, bcs=bcs).solve(steps=50, t_end=case.t_end)
error = netms.norms.l2_error(network, solution, fine)
# -

# `solution.u` holds the values at this rank's nodes, and `solution.gather()` all of them, in the
# network's own order. Calls such as `gather` and `rate` are collective: make them on every rank,
# and only print on one.

# +
u = solution.gather()
inflow, fine_inflow = solution.rate("top"), fine.rate("top")
if MPI.COMM_WORLD.rank == 0:
    print(network, space, sep="\n")
    print(f"L2 error {error:.1%}; inflow {inflow:.3g}, and {fine_inflow:.3g} in the fine model")
# -

# ## A better basis
#
# If you know which nodes will be fixed and about how long a run lasts, the *probe* basis gives a
# smaller error with half the modes.

# +
basis = netms.ProbeBasis(dirichlet=["top"], time_scale=case.t_end)
probe_space = netms.multiscale_space(mesh, network, modes=8, basis=basis)
probed = netms.TransientProblem(probe_space, bcs=bcs).solve(steps=50, t_end=case.t_end)
probe_error = netms.norms.l2_error(network, probed, fine)
if MPI.COMM_WORLD.rank == 0:
    print(f"probe basis: L2 error {probe_error:.3%} with {probe_space.num_functions} functions")

fields = {
    f"fine: {network.num_nodes:,} nodes": fine,
    f"spectral: {space.num_functions} functions\nerror {error:.1%}": solution,
    f"probe: {probe_space.num_functions} functions\nerror {probe_error:.3%}": probed,
}
Path("out").mkdir(exist_ok=True)
netms.plot.save(netms.plot.solutions(network, fields, mesh=mesh), "out/multiscale.png", dpi=100)
netms.io.write_network("out/multiscale.vtp", network, node_fields={"u": probed.u})  # for ParaView
# -

# ![The fine solution beside two multiscale ones, under the coarse mesh](../images/multiscale.png)
#
# On a network this small, one fine run takes less time than building a space. A space pays when it
# is [used many times](demo_many_runs.md). To know its error without the fine solution, see
# [the error estimate](demo_tolerance.md).
