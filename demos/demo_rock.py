# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: light
# ---

# # A rock, from file to pressure transient
#
# We read a pore network, find its permeability, and follow a pressure step through it. Run it as
# `python demo_rock.py [FILE]`, with or without `mpiexec`. The file can be `Berea_node1.dat`, or any
# other [network file](../formats.md) in metres.

# +
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import dolfinx_netms as netms

parser = argparse.ArgumentParser(description="A rock's permeability and pressure transient")
parser.add_argument("file", nargs="?", help="a pore network; by default one is generated")
path = parser.parse_args().file
comm = MPI.COMM_WORLD
Path("out").mkdir(exist_ok=True)
# -

# ## The sample
#
# Without a file we generate one, which is no real rock: random pores in a 3 mm cube, with
# log-normal throats between close neighbours. Like an extracted network, it holds only geometry,
# and some of its pores are cut off from the rest.


# +
def write_generated_sample(path, pores=6000, side=3e-3):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, side, (pores, 3))
    throats = KDTree(x).query_pairs(side / pores ** (1 / 3) * 1.1, output_type="ndarray")
    sample = {
        "pore.coords": x,
        "pore.volume": 6e-13 * rng.lognormal(0, 0.8, pores),
        "pore.inlet": x[:, 0] < 0.03 * side,
        "pore.outlet": x[:, 0] > 0.97 * side,
        "throat.conns": throats,
        "throat.radius": 1.5e-5 * rng.lognormal(0, 0.5, len(throats)),
    }
    np.savez(path, **sample)


if path is None:
    path = "out/generated_rock.npz"
    if comm.rank == 0:
        write_generated_sample(path)
# -

# ## Permeability
#
# The reader makes conductances from the geometry, and says how in `network.notes`. The
# permeability comes from one steady solve. If a file brings conductances but no viscosity, give
# the one that they were made with. [`netms.properties`](../properties.md) would add the porosity,
# the formation factor and the tortuosity.

# +
viscosity = 1e-3  # Pa s
network = netms.read_network(path, viscosity=viscosity)
k = netms.permeability(network, viscosity=viscosity)
inlet, outlet = k.inlet, k.outlet
if comm.rank == 0:
    print(path, network, *network.notes, f"permeability: {k.millidarcy:.4g} mD", sep="\n")
# -

# ## A pressure step
#
# The inlet jumps by 1 kPa and the outlet stays at 0. A pore of volume $V$ stores $c V$ per pascal,
# where $c$ is the compressibility of fluid and rock together. The network's capacities are the
# volumes alone, so the problem's time is $t / c$. In that time, the pore volume over the steady
# rate is the scale on which pressure crosses the sample.

# +
compressibility, step = 1e-7, 1e3  # 1/Pa (water with some air in it), Pa
crossing = comm.allreduce(network.capacity.sum()) / k.rate
bcs = [netms.dirichletbc(step, inlet), netms.dirichletbc(0.0, outlet)]
solution = netms.TransientProblem(network, bcs=bcs).solve(
    steps=80,
    t_end=0.6 * crossing,
    save_at=crossing * np.array([0.015, 0.06, 0.15]),
    record={"in": netms.Rate(inlet), "out": netms.Rate(outlet)},
)
inflow, outflow = solution.records["in"], -solution.records["out"]
# -

# This is the fine model, which is the quickest way to one run on a few thousand pores. A rate is
# positive into the network, hence the sign at the outlet. Both rates tend to the steady one.

# +
x, volume = network.gather(network.x[:, 0]), network.gather(network.capacity)
pressures = [solution.gather(time) for time in solution.times]
if comm.rank == 0:
    print(f"at the end: {inflow[-1]:.4g} m^3/s in, {outflow[-1]:.4g} m^3/s out")
    figure, (profiles, rates) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    in_slice, cuts = np.histogram(x, 15, weights=volume)
    centres, filled = (cuts[:-1] + cuts[1:]) / 2, in_slice > 0
    for time, p in zip(solution.times, pressures, strict=True):
        mean = np.histogram(x, cuts, weights=volume * p)[0][filled] / in_slice[filled]
        label = f"{1e3 * compressibility * time:.2g} ms"
        profiles.plot(1e3 * centres[filled], mean, ".-", label=label)
    profiles.set(title="Mean pressure in slices", xlabel="x (mm)", ylabel="Pa")
    t = 1e3 * compressibility * solution.step_times
    rates.plot(t[1:], 1e9 * inflow[1:], t, 1e9 * outflow)
    rates.axhline(1e9 * step * k.rate, color="gray", linestyle="--")
    rates.set(title="Flow", xlabel="t (ms)", ylabel="mm³/s", ylim=(0, 4e9 * step * k.rate))
    rates.legend(["in", "out", "steady"])
    profiles.legend()
    figure.suptitle(f"{Path(path).name}: {k.millidarcy:.0f} mD")
    figure.savefig("out/rock.png", dpi=100)

netms.io.write_network("out/rock.vtp", network, node_fields={"pressure": solution.u})
# -

# ![Pressure profiles and flow rates in the generated sample](../images/rock.png)
#
# Pores that are cut off keep their first pressure. `out/rock.vtp` opens in ParaView.
