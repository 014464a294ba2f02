# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A thousand oxygen runs
#
# How much of a tissue is short of oxygen? Its blood flow, its consumption and the blood's
# saturation are all uncertain, so the answer is a distribution. That takes a thousand nonlinear
# solves of vessels and tissue together, which a [snapshot space](../snapshots.md) makes from a few.
# Run it as `python demo_uncertain_oxygen.py [RUNS [SIDE]]`, with or without `mpiexec`.

# +
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling

runs, side = (*map(int, sys.argv[1:]), *(1000, 30)[len(sys.argv) - 1 :])
# -

# ## The capillaries and their blood
#
# They are an uneven lattice in a unit cube, crossed by a flow of 1. What they carry is the oxygen
# content, as a share of what haemoglobin can bind.

# +
rng = np.random.default_rng(0)
grid = np.arange(side**3).reshape(side, side, side)
x = (np.indices(grid.shape).reshape(3, -1).T + 0.5) / side
pairs = [np.moveaxis(grid, axis, 0) for axis in range(3)]
edges = np.vstack([np.column_stack([each[:-1].ravel(), each[1:].ravel()]) for each in pairs])
ends = {"artery": grid[0].ravel(), "vein": grid[-1].ravel()}
tubes = netms.Network(x, edges, rng.lognormal(0, 1.5, len(edges)), 1.0, labels=ends)
pressures = [netms.dirichletbc(1.0, "artery"), netms.dirichletbc(0.0, "vein")]
blood = netms.SteadyProblem(tubes, bcs=pressures).solve()
flow = blood.flux(conservative=True) / blood.rate("artery")
vessels = tubes.with_conductance(1e-3 / side**2)
# -

# ## The walls and the tissue
#
# A wall passes oxygen in proportion to the difference in its pressure, which Hill's curve gives
# from the content, in mmHg. The walls' coefficients come through `data`, so that a reduced space
# can evaluate the law at a few of them.


# +
def leak(content, p, wall):
    bound = content.clip(0.02, 0.98)
    return wall * (26 * (bound / (1 - bound)) ** (1 / 2.7) + 150 * (content - bound) - p)


walls = 0.04 / side**3 * rng.lognormal(0, 0.3, len(x))
exchange = coupling.NonlinearExchange(leak, data={"wall": walls})
cube = mesh.create_unit_cube(vessels.comm, side, side, side)
V = fem.functionspace(cube, ("Lagrange", 1))
p, v = fem.Function(V), ufl.TestFunction(V)
consumption = fem.Constant(cube, 0.0)
uptake = consumption * p / (3 + abs(p))
F = (1e-4 * ufl.inner(ufl.grad(p), ufl.grad(v)) + uptake * v) * ufl.dx(degree=2)
problem = coupling.NonlinearSteadyProblem(F, p, vessels, exchange, guess=0.7)
own = V.dofmap.index_map.size_local


def solve(model, parameters, **options):
    perfusion, consumption.value, saturation = parameters
    problem.space, problem.flow = model, perfusion * flow
    problem.bcs = [netms.dirichletbc(saturation, "artery")]
    p.x.array[:] = 25.0
    return problem.solve(**options)


def hypoxic(solution):
    """The share of the tissue's points below 10 mmHg."""
    return vessels.comm.allreduce(np.sum(solution.p.x.array[:own] < 10)) / (side + 1) ** 3


# -

# ## The study
#
# The space starts from one run. With `tol`, a solve whose indicator is too large becomes a fine
# run, and the space learns from it. So this plain loop trains itself, mostly in its first rounds.

# +
draws = np.column_stack(
    [rng.lognormal(0, 0.1, runs), rng.lognormal(-0.35, 0.1, runs), rng.uniform(0.85, 0.95, runs)]
)
start = time.perf_counter()
space = netms.snapshot_space([solve(vessels, draws.mean(axis=0))])
shares, were_fine = np.zeros(runs), np.zeros(runs, dtype=bool)
for run, parameters in enumerate(draws):
    solution = solve(space, parameters, tol=1e-2)
    shares[run], were_fine[run] = hypoxic(solution), solution.space is None
seconds = time.perf_counter() - start
# -

# ## The check
#
# Five of the reduced runs, from the least hypoxic to the most, are made again on the fine model.

# +
reduced = np.flatnonzero(~were_fine)
checked = reduced[np.argsort(shares[reduced])[np.linspace(0, len(reduced) - 1, 5).astype(int)]]
start = time.perf_counter()
exact = np.array([hypoxic(solve(vessels, draws[run], tol=1e-2)) for run in checked])
each_fine = (time.perf_counter() - start) / len(checked)

if vessels.comm.rank == 0:
    low, median, high = np.percentile(shares, [5, 50, 95])
    print(f"Hypoxic: {median:.1%} of the tissue, and from {low:.1%} to {high:.1%} in 9 runs of 10")
    print(f"{runs} runs took {seconds:.0f} s, with {space.num_runs} fine ones")
    print(f"All fine, they would take {runs * each_fine:.0f} s")
    print(f"The checked runs are within {np.abs(shares[checked] - exact).max():.2%} of the volume")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    left.hist(100 * shares, bins=40, color="tab:blue")
    left.set(xlabel="tissue below 10 mmHg, %", ylabel="runs", title="The distribution")
    demand = draws[:, 1] / (draws[:, 0] * draws[:, 2])
    right.plot(demand[reduced], 100 * shares[reduced], ".", ms=3, label="reduced")
    right.plot(demand[were_fine], 100 * shares[were_fine], "x", label="fine, and learnt from")
    right.plot(demand[checked], 100 * exact, "ko", fillstyle="none", label="fine, as a check")
    right.set(xlabel="consumption over supply", ylabel="tissue below 10 mmHg, %")
    right.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/uncertain_oxygen.png", dpi=100)
# -

# ![The distribution of the hypoxic volume, and each run](../images/uncertain_oxygen.png)
