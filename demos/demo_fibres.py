# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A stretched net of fibres
#
# Fibres like collagen stiffen as they are pulled, and hardly resist a push. A net of them is soft
# at first, as its fibres turn towards the load. We write its energy, and UFL derives the forces.
# Run it as `python demo_fibres.py`, with or without `mpiexec`.

# +
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.collections import LineCollection

import dolfinx_netms as netms

# A square net with a diagonal in each cell, whose inner nodes are shaken.
SIDE = 17
random = np.random.default_rng(1)
number = np.arange(SIDE**2).reshape(SIDE, SIDE)
x = np.indices((SIDE, SIDE)).reshape(2, -1).T / (SIDE - 1)
x[number[1:-1, 1:-1]] += random.uniform(-0.3, 0.3, (SIDE - 2, SIDE - 2, 2)) / (SIDE - 1)
rises = random.random((SIDE - 1, SIDE - 1)) < 0.5
starts = [number[:-1], number[:, :-1], np.where(rises, number[:-1, :-1], number[:-1, 1:])]
stops = [number[1:], number[:, 1:], np.where(rises, number[1:, 1:], number[1:, :-1])]
fibres = np.column_stack([np.concatenate(each, axis=None) for each in (starts, stops)])
network = netms.Network(x, fibres, conductance=1.0, capacity=0.0)
stiffness = random.lognormal(0.0, 0.5, len(fibres))
# -

# ## The energy
#
# A fibre's strain comes from its true length, so it may turn as far as it likes.

# +
domain = netms.Domain(network)
u = domain.function("u", shape=(2,))
at_rest = domain.on_edges(x[fibres[:, 1]] - x[fibres[:, 0]])
deformed = at_rest + domain.difference(u)
length = ufl.sqrt(ufl.dot(at_rest, at_rest))
strain = ufl.sqrt(ufl.dot(deformed, deformed)) / length - 1
density = (ufl.exp(4 * strain) - 1 - 4 * strain) / 16
energy = domain.on_edges(stiffness) * length * density * domain.edges

pull = fem.Constant(domain.mesh, (0.0, 0.0))
bcs = [domain.dirichletbc(0.0, "left", u), domain.dirichletbc(pull, "right", u)]
problem = netms.FormProblem(ufl.derivative(energy, u), u, bcs=bcs)
# -

# ## Pulling
#
# The force on the grip is the energy's derivative by the grip's displacement.

# +
stretches = np.linspace(0.0, 0.6, 13)
forces, energies = [0.0], [0.0]
for stretch in stretches[1:]:
    pull.value = stretch, 0.0
    domain.values(u)[:, 0] += stretches[1] * network.x[:, 0]  # a guess: all stretch alike
    energies.append(problem.solve(record={"energy": energy}).records["energy"][0])
    forces.append(problem.gradient(energy, pull).value[0])

moved = x + domain.gather(u)
before, after = ((points[fibres[:, 1]] - points[fibres[:, 0]]) @ [1, 1j] for points in (x, moved))
turns = np.abs(np.angle(after / before, deg=True))

if network.comm.rank == 0:
    print(f"fibres turn by up to {turns.max():.0f} degrees")
    figure, (net, curve) = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
    lines = net.add_collection(LineCollection(moved[fibres], array=turns, linewidths=1.2))
    net.autoscale()
    net.set(aspect="equal", title="Stretched by 60 %")
    figure.colorbar(lines, label="turned by, degrees", shrink=0.8)
    curve.plot(stretches, forces, "o-")
    curve.set(xlabel="stretch", ylabel="force", title="The net stiffens")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/fibres.png", dpi=100)
# -

# ![The stretched net, and its force against the stretch](../images/fibres.png)
