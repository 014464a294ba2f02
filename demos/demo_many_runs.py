# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Many runs from a saved basis
#
# A space is built once, and may be used for any number of runs. Here the value on a network's top
# face oscillates, and we ask how much of that reaches the bottom, for sixteen periods. Run it as
# `python demo_many_runs.py`, with or without `mpiexec`.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_netms as netms

case = netms.gallery.case("1a", scale=0.4)
network, t_end = case.network, 24 * case.t_end
Path("out").mkdir(exist_ok=True)
# -

# ## Offline
#
# The probe basis needs to know which nodes will be fixed, but not their values.

# +
mesh = netms.create_coarse_mesh(network, 5)
basis = netms.ProbeBasis(dirichlet=["top"], time_scale=case.t_end)
netms.io.save_basis("out/basis.npz", netms.multiscale_space(mesh, network, modes=8, basis=basis))
# -

# ## Online
#
# The rest could be another program, on another number of ranks. Loading checks that the file was
# made for this very network.

# +
space = netms.io.load_basis("out/basis.npz", network)
# -

# Three things keep the work independent of the network's size once the stepping starts:
#
# - {py:class}`~dolfinx_netms.Modulated` is a fixed pattern times an amplitude, so it is projected
#   onto the space once. A function `f(x, t)` would be projected in every step.
# - `record` keeps a few numbers at every step, straight from the coarse unknowns.
# - `save_at=[]` says that no nodal values are wanted, not even the last.
#
# `solve_many` then steps all the loads together, with one factorisation.


# +
def oscillating(period):
    value = netms.Modulated(1.0, lambda t: np.sin(2 * np.pi * t / period))
    return netms.Load(bcs=[netms.dirichletbc(value, "top")])


periods = t_end / np.geomspace(2, 10, 16)
loads = [oscillating(period) for period in periods]
record = {"middle": netms.Average(lambda x: abs(x[1] - 0.5) < 0.05)}
record["bottom"] = netms.Average("bottom")
run = {"steps": 200, "t_end": t_end, "record": record, "save_at": []}
solutions = netms.TransientProblem(space).solve_many(loads, **run)
# -

# The first and the last run on the fine model, as a check.

# +
fine = netms.TransientProblem(network).solve_many(loads[::15], **run)
difference = max(
    np.abs(ours.records[name] - theirs.records[name]).max()
    for ours, theirs in zip(solutions[::15], fine, strict=True)
    for name in record
)
# -

# Records are the same on every rank. The amplitude is read from the second half of each run.


# +
def amplitudes(solutions, name):
    return [np.ptp(solution.records[name][100:]) / 2 for solution in solutions]


if MPI.COMM_WORLD.rank == 0:
    print(f"{len(loads)} runs on {space.num_functions} functions for {network.num_nodes:,} nodes")
    print(f"the records differ from the fine ones by at most {difference:.1e}")
    figure, (history, response) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    t = solutions[5].step_times
    history.plot(t, np.sin(2 * np.pi * t / periods[5]), color="lightgray", label="top")
    for name in record:
        history.plot(t, solutions[5].records[name], label=name)
        response.semilogy(periods, amplitudes(solutions, name), ".-", label=name)
    checks = [amplitudes(fine, name) for name in record]
    response.plot(np.tile(periods[::15], 2), np.ravel(checks), "ko", fillstyle="none", label="fine")
    history.set(title="One of the runs", xlabel="time", ylabel="mean value")
    response.set(title="All of them", xlabel="period", ylabel="amplitude")
    history.set_ylim(top=1.4)
    history.legend(loc="upper center", ncols=3)
    response.legend()
    figure.savefig("out/many_runs.png", dpi=100)
# -

# ![The records of one run, and the amplitude against the period](../images/many_runs.png)
