# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # An error estimate and a tolerance
#
# How many modes are enough depends on the network, and a poor multiscale solution looks as smooth
# as a good one. So estimate the error, or ask for the accuracy that you need. Run this as
# `python demo_tolerance.py`, with or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
from matplotlib.colors import CenteredNorm

import dolfinx_netms as netms

comm = MPI.COMM_WORLD
case = netms.gallery.case("2a", scale=0.3)
network = case.network
bcs = [netms.dirichletbc(1.0, "top")]
space = netms.multiscale_space(netms.create_coarse_mesh(network, 5), network, modes=16)
# -

# The fine solution is here only to judge the results. Neither the estimate nor `tol` uses it.

# +
fine = netms.TransientProblem(network, bcs=bcs).solve(steps=20, t_end=case.t_end)
# -

# ## The estimate
#
# {py:meth}`~dolfinx_netms.Solution.estimate_error` compares with a rough run of the fine model.
# That takes far longer than the multiscale run itself: estimate a typical run, not every one.
# `truncate` gives a space of fewer modes without solving anything again.

# +
sizes, estimates, errors = [], [], []
for modes in (2, 4, 8, 16):
    smaller = space.truncate(modes)
    solution = netms.TransientProblem(smaller, bcs=bcs).solve(steps=20, t_end=case.t_end)
    sizes.append(smaller.num_functions)
    estimate = solution.estimate_error()
    estimates.append(estimate.relative)
    errors.append(netms.norms.l2_error(network, solution, fine))
    if comm.rank == 0:
        print(f"{modes:2} modes: estimate {estimates[-1]:.2%}, error {errors[-1]:.2%}")
# -

# ## The tolerance
#
# With `tol`, the problem adds functions to the patches where the estimated error is, until the
# relative L2 error is below it. The enriched space replaces `problem.space`, so each solve here
# starts from the one before. A tolerance that cannot be met raises
# {py:class}`~dolfinx_netms.ConvergenceError`.

# +
problem = netms.TransientProblem(space.truncate(2), bcs=bcs)
tolerances, enriched_sizes, reached = [1e-1, 1e-2, 1e-3, 1e-4], [], []
for tol in tolerances:
    solution = problem.solve(steps=20, t_end=case.t_end, tol=tol)
    enriched_sizes.append(problem.space.num_functions)
    reached.append(netms.norms.l2_error(network, solution, fine))
    if comm.rank == 0:
        print(f"tol {tol:g}: error {reached[-1]:.1e} with {enriched_sizes[-1]} functions")
# -

# The added functions are fitted to this run, so check the estimate again for a very different
# load. Both the estimate and `tol` cover the space alone; the time steps have an error of their
# own.
#
# The picture also shows `estimate.correction`, the estimated error at each node.

# +
x, correction = network.gather(network.x), network.gather(estimate.correction)
if comm.rank == 0:
    figure, (curves, where) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    curves.semilogy(sizes, errors, "o-", label="spectral modes")
    curves.semilogy(sizes, estimates, "k+", markersize=12, label="their estimate")
    curves.semilogy(enriched_sizes, reached, "s-", label="enriched")
    curves.semilogy(enriched_sizes, tolerances, "_", color="gray", markersize=16, label="tol")
    curves.set(title="Error against size", xlabel="functions", ylabel="relative L2 error")
    curves.legend(loc="lower left", fontsize="small")
    dots = where.scatter(
        *x.T[:2], s=9, c=correction, marker="s", norm=CenteredNorm(), cmap="coolwarm"
    )
    where.set(title="Estimated error with 16 spectral modes", aspect="equal")
    figure.colorbar(dots)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/tolerance.png", dpi=100)
# -

# ![The error against the space's size, and its estimate at the nodes](../images/tolerance.png)
