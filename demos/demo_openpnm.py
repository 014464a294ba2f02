# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # Inside OpenPNM
#
# An OpenPNM script keeps its set-up and gains one argument: `solver=` for a steady algorithm, or
# `integrator=` for a transient one. Here a solute diffuses into a slab of 1,600 pores and is used
# up on the way. The pore volumes span several orders of magnitude, so the equations are stiff, and
# OpenPNM's explicit integrator would need millions of steps.

# +
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import openpnm as op
import scipy.linalg

import dolfinx_netms as netms

rng = np.random.default_rng(0)
pn = op.network.Cubic([40, 40, 1], spacing=1e-4)
pn["pore.volume"] = 1e-13 * rng.lognormal(0, 1.5, pn.Np)
phase = op.phase.Phase(network=pn)
phase["throat.diffusive_conductance"] = 1e-13 * rng.lognormal(0, 1.5, pn.Nt)
phase["pore.concentration"] = 0.0
phase["pore.uptake"] = -5e-4 * pn["pore.volume"]
phase.add_model(
    "pore.sink", op.models.physics.source_terms.linear, X="pore.concentration", A1="pore.uptake"
)


def pose(kind):
    alg = kind(network=pn, phase=phase)
    alg.set_value_BC(pn.pores("left"), 1.0)
    alg.set_source(pn.pores("left", mode="not"), "pore.sink")
    return alg


# -

# ## The steady state
#
# The solver keeps its factorisation, so later runs on this network cost less than the first.

# +
steady = pose(op.algorithms.FickianDiffusion)
steady.run(solver=netms.openpnm.Solver(pn))
steady_error = np.abs(steady.x - np.linalg.solve(steady.A.toarray(), steady.b)).max()
# -

# ## The way there
#
# The results are where OpenPNM puts them: `alg.soln`, `alg.x` and `alg.rate()`.

# +
times = np.array([50.0, 300.0, 1000.0, 3000.0])
alg = pose(op.algorithms.TransientFickianDiffusion)
alg.run(x0=0.0, tspan=(0, 3000), saveat=times, integrator=netms.openpnm.Integrator(alg))
fine = np.array(alg.soln["pore.concentration"])
# -

# The network is small enough to check against the exact solution, from all its eigenvectors.

# +
rates, modes = scipy.linalg.eigh(alg.A.toarray(), np.diag(pn["pore.volume"]))
weights = modes.T @ (pn["pore.volume"] * (alg["pore.ic"] - steady.x))
exact = steady.x[:, None] + modes @ (weights[:, None] * np.exp(-np.outer(rates, times)))
error = np.linalg.norm(fine - exact) / np.linalg.norm(exact)
# -

# ## On a multiscale space
#
# For many runs on a large network, build a space once and give it to the integrator. The tolerance
# then governs the error in time only, and the space adds its own.

# +
network = netms.read_network(alg)
basis = netms.ProbeBasis(dirichlet=[pn.pores("left")], time_scale=3000.0)
space = netms.multiscale_space(netms.create_coarse_mesh(network, 4), network, modes=8, basis=basis)
integrator = netms.openpnm.Integrator(alg, space=space, rtol=1e-4)
alg.run(x0=0.0, tspan=(0, 3000), saveat=times, integrator=integrator)
reduced = np.array(alg.soln["pore.concentration"])
reduced_error = np.linalg.norm(reduced - exact) / np.linalg.norm(exact)

if MPI.COMM_WORLD.rank == 0:
    print(f"steady: {steady_error:.0e} from a dense solve")
    print(f"transient, {pn.Np} pores: relative error {error:.0e}")
    print(f"transient, {space.num_functions} functions: relative error {reduced_error:.0e}")

    figure, (field, profiles) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    image = field.imshow(fine[:, 2].reshape(40, 40).T, origin="lower", extent=(0, 4, 0, 4), vmin=0)
    field.set(title="t = 1000 s", xlabel="x (mm)", ylabel="y (mm)")
    figure.colorbar(image, label="concentration")
    x = 1e3 * pn.coords[::40, 0]
    lines, dots = (u.reshape(40, 40, -1).mean(axis=1) for u in (fine, reduced))
    profiles.plot(x, lines, label=[f"{time:g} s" for time in times])
    profiles.plot(x[::2], dots[::2], "k.", markersize=4, label=["multiscale", None, None, None])
    profiles.plot(x, steady.x.reshape(40, 40).mean(axis=1), "--", color="gray", label="steady")
    profiles.set(title="Mean over y", xlabel="x (mm)", ylabel="concentration")
    profiles.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/openpnm.png", dpi=90)
# -

# ![The concentration in the slab, and its profiles at four times](../images/openpnm.png)
