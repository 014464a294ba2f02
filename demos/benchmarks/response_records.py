"""Wells that a response space has never seen, against the fine model with the same tolerance.

    python demos/benchmarks/response_records.py --data FOLDER -o docs/response.md

Run it on one rank and an idle machine. docs/response.md gives the method.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling
from dolfinx_netms.network.generators.arrival import mean_arrival_time
from harness import hardware, publish, say, surroundings, table
from large_networks import berea, cortex, kaleidoscope

TOL = 1e-4
STEPS = 50
#: The fine model takes a block of wells for less than it takes each alone.
BLOCK = 4
TISSUE_CELLS = 20
#: The flow is that of this pressure drop.
PRESSURE = 100.0
CASES = {
    "Berea": (berea, (3, 3, 3)),
    "Cortex": (cortex, (2, 2, 2)),
    "… with a flow": (cortex, (2, 2, 2)),
    "… in tissue": (cortex, (2, 2, 2)),
}


def seconds(work, *args, **options):
    start = time.process_time()
    return work(*args, **options), time.process_time() - start


class Study:
    """A network with a shut inlet, two gauges, and a way to pose the problem on any space."""

    def __init__(self, name, data, tiles=None):
        sample, usual = CASES[name]
        tiles = tiles or usual
        made = kaleidoscope(sample(data), tiles, 0.06, np.random.default_rng(1))
        x = made.x / tiles
        conductance = made.conductance / np.median(made.conductance)
        labels = {"inlet": x[:, 0] < 0.02, "outlet": x[:, 0] > 0.98}
        capacity = made.capacity / made.capacity.mean()
        self.network = netms.Network(x, made.edges, conductance, capacity, labels=labels)
        self.length = 0.35 * mean_arrival_time(self.network, "inlet")
        gauge = np.linalg.norm(x - [0.7, 0.5, 0.5], axis=1).argmin()
        self.record = {"outlet": netms.Average("outlet"), "gauge": netms.Average([gauge])}
        # Upstream of both, so that a flow carries each well's signal to them.
        self.sites = np.flatnonzero(np.linalg.norm(x - [0.3, 0.5, 0.5], axis=1) < 0.2)
        self.bcs = [netms.dirichletbc(0.0, "inlet")]
        self._kind = netms.TransientProblem
        if "flow" in name:
            self._add_flow()
        if "tissue" in name:
            self._add_tissue()

    def _add_flow(self):
        bcs = [netms.dirichletbc(PRESSURE, "inlet"), netms.dirichletbc(0.0, "outlet")]
        steady = netms.SteadyProblem(self.network, bcs=bcs).solve()
        self.length = self.network.capacity.sum() / steady.rate("inlet")
        self._kind = partial(netms.TransientProblem, flow=steady)

    def _add_tissue(self):
        cube = mesh.create_unit_cube(MPI.COMM_WORLD, *[TISSUE_CELLS] * 3)
        V = fem.functionspace(cube, ("Lagrange", 1))
        p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = fem.Constant(cube, 20.0) * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
        mass = fem.Constant(cube, self.network.capacity.sum()) * p * v * ufl.dx
        wall = coupling.Exchange(0.01)
        kind = partial(coupling.CoupledTransientProblem, a, None, mass=mass)
        self._kind = lambda space, **options: kind(space, wall, **options)

    def pose(self, space):
        return self._kind(space, bcs=self.bcs, dt=self.length / STEPS)

    def well(self, rng):
        """At a random node, with a rate that swings at a random pace."""
        rates = np.zeros(self.network.num_nodes)
        rates[rng.choice(self.sites)] = 1.0
        pace = rng.uniform(5, 20) / self.length
        return netms.Modulated(rates, lambda t: 1 + np.sin(pace * t))

    def run(self, problem, well, **options):
        problem.source = well
        return problem.solve(STEPS, record=self.record, save_at=[], **options).records


def error(found, exact):
    return max(abs(found[name] - each).max() / abs(each).max() for name, each in exact.items())


def column(study):
    rng = np.random.default_rng(0)
    wells = [study.well(rng) for _ in range(BLOCK)]
    build = partial(netms.response_space, records=study.record, time_scale=study.length, tol=TOL)
    space, offline = seconds(build, study.pose(study.network), [])

    # Both problems keep their set-up from well to well.
    reduced, fine = study.pose(space), study.pose(study.network)
    found = study.run(reduced, wells[0])
    online = np.median([seconds(study.run, reduced, study.well(rng))[1] for _ in range(9)])
    exact = study.run(fine, wells[0], tol=TOL / 100)
    rough, best = seconds(study.run, fine, wells[0], tol=TOL)
    if best < 2:
        loads = [netms.Load(source=well) for well in wells]
        options = {"record": study.record, "save_at": [], "tol": TOL}
        best = min(best, seconds(fine.solve_many, loads, STEPS, **options)[1] / BLOCK)
    say(space, f"{offline:.1f} s, {1e3 * online:.1f} ms, fine {best:.2f} s")
    return {
        "Nodes": f"{study.network.num_nodes:,}",
        "Vectors": space.num_functions,
        "Building, s": f"{offline:.1f}",
        "A run, ms": f"{1e3 * online:.1f}",
        "Its error": f"{error(found, exact):.0e}",
        "A fine run, s": f"{best:.2f}",
        "… its error": f"{error(rough, exact):.0e}",
        "Times faster": f"{best / online:,.0f}",
        "Runs that pay for building": f"{np.ceil(offline / (best - online)):.0f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of real networks")
    parser.add_argument("--tiles", type=int, nargs=3, help="mirror copies along each axis")
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    args = parser.parse_args()
    if args.output:
        surroundings(args.output, "records")
    warnings.filterwarnings("ignore", "some edges are longer")
    study = Study("Cortex", args.data, (2, 2, 1))
    study.run(study.pose(study.network), study.well(np.random.default_rng(0)))  # loads the kernels
    tiles = args.tiles and tuple(args.tiles)
    columns = [column(Study(name, args.data, tiles)) for name in CASES]
    rows = [[key, *(each[key] for each in columns)] for key in columns[0]]
    lines = [*table(["", *CASES], rows), f"On one core of {hardware()}.", ""]
    publish(lines, args.output, "records")


if __name__ == "__main__":
    main()
