# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A tracer breaks through
#
# Water flows through a network of pores, and from some moment on it carries a tracer. We solve for
# the flow once, and then for the tracer at three diffusivities. Run it as
# `python demo_breakthrough.py`, with or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_netms as netms

network = netms.gallery.pore_network("diluted", 50, dim=2)
pressures = [netms.dirichletbc(1.0, "left"), netms.dirichletbc(0.0, "right")]
flow = netms.SteadyProblem(network, bcs=pressures).solve()
rate = flow.rate("left")
residence = network.comm.allreduce(network.capacity.sum()) / rate
# -

# The tracer has conductances of its own, in proportion to the throats' areas. The Péclet number
# compares the flow along all edges with those. `flow=` takes the solution of the flow problem, and
# the outlet needs no condition: the tracer leaves with the water.

# +
areas = np.sqrt(network.conductance)
per_area = network.comm.allreduce(np.abs(flow.flux()).sum()) / network.comm.allreduce(areas.sum())
curves, fronts = {}, {}
for peclet in (0.2, 2, 200):
    pores = network.with_conductance(areas * per_area / peclet)
    problem = netms.TransientProblem(pores, bcs=[netms.dirichletbc(1.0, "left")], flow=flow)
    record = {"out": netms.Rate("right")}
    tracer = problem.solve(120, t_end=3 * residence, save_at=[residence / 2], record=record)
    curves[peclet] = -tracer.records["out"] / rate
    fronts[peclet] = tracer.gather(residence / 2)
# -

# Without diffusion the tracer runs ahead in the wide channels, and never gets into the dead ends.

# +
x = network.gather(network.x)
if MPI.COMM_WORLD.rank == 0:
    figure, (front, outlet) = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
    dots = front.scatter(*x.T[:2], c=fronts[200], s=14, marker="s", cmap="Blues", vmin=-0.1)
    front.set(aspect="equal", xticks=[], yticks=[], title="Péclet 200, after half a pore volume")
    figure.colorbar(dots, label="concentration")
    for peclet, curve in curves.items():
        outlet.plot(tracer.step_times / residence, curve, label=f"Péclet {peclet}")
    outlet.set(xlabel="pore volumes injected", title="At the outlet")
    outlet.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/breakthrough.png", dpi=100)
# -

# ![The tracer's front, and three breakthrough curves](../images/breakthrough.png)
