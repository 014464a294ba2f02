"""Two loops of OpenPNM's users, with Pardiso and with our drop-in solver.

    python demos/benchmarks/openpnm_sweeps.py -o docs/openpnm.md

Only the time inside the solvers counts. Each solver has been used once before, so neither loading
MKL nor loading our kernels does.
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import openpnm as op

import dolfinx_netms as netms
from harness import hardware, publish, say, table


class Clocked:
    def __init__(self, solver):
        self._solver = solver
        self.seconds = 0.0

    def solve(self, A, b, x0=None):
        start = time.perf_counter()
        result = self._solver.solve(A=A, b=b, x0=x0)
        self.seconds += time.perf_counter() - start
        return result


def sample(side):
    np.random.seed(0)  # noqa: NPY002  (OpenPNM draws from the global generator)
    network = op.network.Cubic([side] * 3, spacing=1e-4)
    network.add_model_collection(op.models.collections.geometry.spheres_and_cylinders)
    network.regenerate_models()
    water = op.phase.Water(network=network)
    water.add_model_collection(op.models.collections.physics.basic)
    water.regenerate_models()
    return network, water["throat.hydraulic_conductance"]


def flow(network, conductance, solver):
    phase = op.phase.Phase(network=network)
    phase["throat.hydraulic_conductance"] = conductance
    stokes = op.algorithms.StokesFlow(network=network, phase=phase)
    stokes.set_value_BC(network.pores("left"), 1.0)
    stokes.set_value_BC(network.pores("right"), 0.0)
    stokes.run(solver=solver)
    return stokes.rate(network.pores("left"))[0], np.abs(np.diff(stokes.x[network.conns])[:, 0])


def relative_permeability(network, conductance, solver):
    """Both phases' rates at ten saturations. The other phase's throats conduct a millionth."""
    air = op.phase.Air(network=network)
    air["throat.entry_pressure"] = 1 / network["throat.diameter"]
    invasion = op.algorithms.InvasionPercolation(network=network, phase=air)
    invasion.set_inlet_BC(network.pores("left"))
    invasion.run()
    sequence = invasion["throat.invasion_sequence"]
    rates = []
    for last in np.quantile(sequence, np.linspace(0.05, 0.95, 10)):
        for filled in (sequence <= last, sequence > last):
            rates.append(flow(network, conductance * np.where(filled, 1, 1e-6), solver)[0])
    return np.array(rates)


def dissolution(network, conductance, solver):
    """Fifteen steps, in each of which a throat widens by up to a tenth, as its flow is large."""
    rates = []
    for _ in range(15):
        rate, drops = flow(network, conductance, solver)
        carried = conductance * drops
        conductance = conductance * (1 + 0.1 * carried / carried.max()) ** 4
        rates.append(rate)
    return np.array(rates)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sides", type=int, nargs="+", default=[30, 59])
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    solvers = (op.solvers.PardisoSpsolve, netms.openpnm.Solver)
    for make in solvers:
        flow(*sample(30), make())
    rows = []
    for side in args.sides:
        network, conductance = sample(side)
        for name, loop in (
            ("Relative permeability", relative_permeability),
            ("Dissolution", dissolution),
        ):
            theirs, ours = (Clocked(make()) for make in solvers)
            rates = [loop(network, conductance, solver) for solver in (theirs, ours)]
            difference = np.abs(rates[1] / rates[0] - 1).max()
            times = [f"{each:.2f}" for each in (theirs.seconds, ours.seconds)]
            ratio = f"{ours.seconds / theirs.seconds:.3f}"
            rows.append([name, f"{network.Np:,}", *times, ratio, f"{difference:.0e}"])
            say(*rows[-1])
    header = ["Loop", "Pores", "Pardiso, s", "Ours, s", "Ratio", "Rates differ by"]
    publish(
        [f"On {hardware()}. Pardiso has all cores, and we use one.", "", *table(header, rows)],
        args.output,
        "sweeps",
    )


if __name__ == "__main__":
    main()
