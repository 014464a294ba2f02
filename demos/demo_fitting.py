# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Conductances from a few measured rates
#
# A chip of pores has eight ports, and has clogged unevenly. We raise the pressure at one port at a
# time, measure what comes out of the others, and recover how far each of nine zones has clogged.
# Run it as `python demo_fitting.py`, with or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import dolfinx_netms as netms

clean = netms.gallery.pore_network("regular", 36, dim=2)
midpoints = clean.with_ghosts(clean.x)[clean.edges, :2].mean(axis=1)
zone = (3 * midpoints).astype(int) @ [1, 3]
# -

# ## The experiments
#
# There are two ports on each side. Three of them take turns as the inlet, which gives 21 rates.

# +
places = [(0, 0.25), (0.25, 0), (0.75, 0), (1, 0.25), (1, 0.75), (0.75, 1), (0.25, 1), (0, 0.75)]
ports = [clean.nodes(lambda x, p=p: np.hypot(x[0] - p[0], x[1] - p[1]) < 0.08) for p in places]
inlets = (0, 3, 5)
loads = [
    netms.Load(bcs=[netms.dirichletbc(1.0 * (k == inlet), port) for k, port in enumerate(ports)])
    for inlet in inlets
]
problem = netms.SteadyProblem(clean)
# -

# The unknowns are the logarithms of each zone's factor on the conductances. The problem is given
# each new network in turn, and keeps what it can of its set-up.


# +
def measure(logarithms):
    """Each solution with each of its outlets."""
    problem.space = clean.with_conductance(clean.conductance * np.exp(logarithms)[zone])
    solutions = zip(inlets, problem.solve_many(loads), strict=True)
    return [(u, port) for inlet, u in solutions for k, port in enumerate(ports) if k != inlet]


truth = np.log([1.0, 0.5, 0.9, 0.3, 0.6, 0.1, 0.8, 0.2, 1.0])
exact = np.array([solution.rate(port) for solution, port in measure(truth)])
measured = exact * np.random.default_rng(0).normal(1, 0.01, len(exact))
# -

# ## The fit
#
# The rates have 1 % of noise. {py:meth}`~dolfinx_netms.Solution.sensitivity` gives a rate's
# derivative by every conductance from one more solve, so the Jacobian would cost no more with an
# unknown for each edge.


# +
def misfit(logarithms):
    return np.log([solution.rate(port) for solution, port in measure(logarithms)] / measured)


def jacobian(logarithms):
    rows = []
    for solution, port in measure(logarithms):
        by_edge = solution.network.conductance * solution.sensitivity(netms.Rate(port))
        by_zone = clean.comm.allreduce(np.bincount(zone, by_edge, minlength=9))
        rows.append(by_zone / solution.rate(port))
    return np.array(rows)


fit = least_squares(misfit, np.zeros(9), jacobian)
worst = np.abs(np.exp(fit.x - truth) - 1).max()

if MPI.COMM_WORLD.rank == 0:
    print(f"after {fit.nfev} trials, every zone is right to {worst:.0%}")
    figure, panels = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained")
    for axes, title, values in zip(panels, ("True", "Recovered"), (truth, fit.x), strict=True):
        factors = np.exp(values).reshape(3, 3)
        axes.imshow(factors, "Blues", origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=2)
        for (row, column), factor in np.ndenumerate(factors):
            axes.text((column + 0.5) / 3, (row + 0.5) / 3, f"{factor:.2f}", ha="center")
        colours = ["crimson" if k in inlets else "black" for k in range(8)]
        axes.scatter(*np.transpose(places), s=90, c=colours)
        axes.set(xticks=[], yticks=[], xlim=(-0.04, 1.04), ylim=(-0.04, 1.04), frame_on=False)
        axes.set_title(f"{title} factors on the conductance")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/fitting.png", dpi=100)
# -

# ![The true and the recovered factors, with the inlets in red](../images/fitting.png)
