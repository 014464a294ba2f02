# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A porous electrode
#
# A salt fills the pores of a cathode. Its cations are deposited on the walls at the rate of Butler
# and Volmer, and both ions diffuse and migrate. We lower the electrode's voltage step by step, and
# draw the current. All is in SI units. Run it as `python demo_electrode.py`, with or without
# `mpiexec`.

# +
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_netms as netms

FARADAY, THERMAL_VOLTAGE = 96485.33, 0.02569
SHAPE, SPACING, BULK = (20, 8, 8), 5e-6, 1000.0

number = np.arange(np.prod(SHAPE)).reshape(SHAPE)
ends = [(np.delete(number, -1, axis), np.delete(number, 0, axis)) for axis in range(3)]
throats = np.vstack([np.column_stack([one.ravel(), other.ravel()]) for one, other in ends])
radius = SPACING * np.random.default_rng(0).uniform(0.15, 0.4, len(throats))
x = SPACING * np.indices(SHAPE).reshape(3, -1).T
# The conductance is a throat's area over its length. The separator is on the left.
network = netms.Network(x, throats, np.pi * radius**2 / SPACING, capacity=0.0)
# -

# ## The equations
#
# The electrolyte is neutral, so both ions have the concentration `c`. No anions are made or used,
# and the charge that flows into a pore leaves through its wall.

# +
domain = netms.Domain(network)
c, phi = domain.function("c"), domain.function("phi")
v, psi = (ufl.TestFunction(f.function_space) for f in (c, phi))
d, opening = domain.difference, domain.on_edges(network.conductance)
separator = domain.on_nodes("left")
voltage = fem.Constant(domain.mesh, 0.0)


def flux(diffusivity, valence):
    conductance = diffusivity * opening
    return domain.fitted_flux(c, conductance, -valence * conductance * d(phi) / THERMAL_VOLTAGE)


cations, anions = flux(1.0e-10, +1), flux(2.0e-10, -1)
current = FARADAY * (cations - anions)
overpotential = (voltage - phi) / THERMAL_VOLTAGE
exchange_current = 0.05 * 3 * SPACING**2 * (1 - separator)
reaction = exchange_current * (c / BULK * ufl.exp(-overpotential / 2) - ufl.exp(overpotential / 2))

F = [
    -anions * d(v) * domain.edges,
    -current * d(psi) * domain.edges + reaction * psi * domain.nodes,
]
bcs = [domain.dirichletbc(BULK, "left", c), domain.dirichletbc(0.0, "left", phi)]
problem = netms.FormProblem(F, [c, phi], bcs=bcs)
# -

# ## The polarisation curve
#
# Each solve begins from the one before. The current that enters from the separator must be what
# the walls take.

# +
domain.values(c)[:] = BULK
record = {"entering": -current * d(separator) * domain.edges, "taken": reaction * domain.nodes}
area = SHAPE[1] * SHAPE[2] * SPACING**2
voltages = -np.linspace(0.03, 0.51, 17)
curve, profiles = [], []
for voltage.value in voltages:
    records = problem.solve(record=record).records
    curve.append([records["entering"][0] / area, records["taken"][0] / area])
    profiles.append(domain.gather(c).reshape(SHAPE).mean(axis=(1, 2)))
entering, taken = np.transpose(curve)

if network.comm.rank == 0:
    print(f"the charge balances to {np.abs(entering / taken - 1).max():.0e}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
    left.plot(entering, voltages, label="from the separator")
    left.plot(taken, voltages, "o", fillstyle="none", label="into the walls")
    left.set(xlabel="A/m²", ylabel="V", title="Polarisation curve")
    left.legend()
    for volts, profile in zip(voltages[4::4], profiles[4::4], strict=True):
        right.plot(1e6 * SPACING * np.arange(SHAPE[0]), profile, label=f"{volts:.2f} V")
    right.set(xlabel="µm from the separator", ylabel="mol/m³", title="Salt")
    right.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/electrode.png", dpi=100)
# -

# ![The polarisation curve, and the salt's concentration at four voltages](../images/electrode.png)
