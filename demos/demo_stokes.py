# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Pores that feed a Stokes channel
#
# Water is pressed up through a bed of pores into a channel, which is closed on the left and open
# on the right. Each pore at the top pushes on its share of the channel's floor, and gives the flux
# through that share. Along the floor the water slips, against friction.
#
# ![The flow in the pores and in the channel](../images/stokes.png)
#
# The model is plane and has no units. Run it as `python demo_stokes.py`, with or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import dolfinx_netms as netms
from dolfinx_netms import coupling

comm = MPI.COMM_WORLD
LENGTH, HEIGHT, VISCOSITY, PERMEABILITY = 3.0, 0.4, 1.0, 1e-3

grid = np.arange(30 * 8).reshape(30, 8)
x = 0.1 * np.indices(grid.shape).reshape(2, -1).T + [0.05, -0.7]
edges = np.vstack([np.column_stack([g[:-1].ravel(), g[1:].ravel()]) for g in (grid, grid.T)])
conductance = PERMEABILITY / VISCOSITY * np.random.default_rng(2).lognormal(0, 1, len(edges))
pores = netms.Network(x, edges, conductance, 1.0)
# -

# The channel is an ordinary Taylor–Hood problem. Its floor gets no condition.

# +
channel = mesh.create_rectangle(comm, [[0, 0], [LENGTH, HEIGHT]], [60, 8])
elements = [
    basix.ufl.element("P", "triangle", 2, shape=(2,)),
    basix.ufl.element("P", "triangle", 1),
]
W = fem.functionspace(channel, basix.ufl.mixed_element(elements))
w = fem.Function(W)
(u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
stress = 2 * VISCOSITY * ufl.sym(ufl.grad(u)) - p * ufl.Identity(2)
F = (ufl.inner(stress, ufl.grad(v)) + ufl.div(u) * q) * ufl.dx


def side(axis, at):
    """The facets on one side of the channel."""
    return mesh.locate_entities_boundary(channel, 1, lambda x: np.isclose(x[axis], at))


def at_rest(component, facets):
    """A condition that one component of the velocity is zero."""
    space = W.sub(0).sub(component)
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)


walls = np.concatenate([side(0, 0.0), side(1, HEIGHT)])
bcs = [at_rest(0, walls), at_rest(1, walls), netms.dirichletbc(1e3, "bottom")]
# -

# The interface finds the velocity in the form. Its friction is that of Beavers, Joseph and Saffman.

# +
floor = coupling.Interface("top", side(1, 0.0), friction=VISCOSITY / np.sqrt(PERMEABILITY))
solution = coupling.NonlinearSteadyProblem(F, w, pores, floor, part=W.sub(1), bcs=bcs).solve()

outlet = ufl.Measure("ds", channel, subdomain_data=mesh.meshtags(channel, 1, side(0, LENGTH), 1))
inflow = solution.on_network.inflow("bottom")
outflow = comm.allreduce(fem.assemble_scalar(fem.form(u[0] * outlet(1))))
# -

# The channel's own resistance holds back the pores that lie far from its outlet.

# +
velocity = w.sub(0).collapse()
points = velocity.function_space.tabulate_dof_coordinates()[:, :2]
speed = np.linalg.norm(velocity.x.array.reshape(-1, 2), axis=1)
samples = comm.gather(np.column_stack([points, speed]))
fed = pores.gather(solution.nodal_transfer())[grid[:, -1]]
flux = np.abs(pores.gather_edges(solution.on_network.flux()))
if comm.rank == 0:
    print(f"into the pores {inflow:.10g}, out of the channel {outflow:.10g}")
    print(f"the half nearer to the outlet gives {fed[15:].sum() / inflow:.0%} of it")
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    axes = figure.subplots(subplot_kw={"aspect": "equal"})
    figure.colorbar(axes.tricontourf(*np.vstack(samples).T, 20), label="speed", shrink=0.8)
    axes.add_collection(LineCollection(x[edges], linewidths=0.2 + 5 * flux / flux.max()))
    axes.set(title="The width of a throat shows its flow", ylim=(-0.72, HEIGHT))
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/stokes.png", dpi=100)
# -
