"""The default solver of vessels in tissue, against LU and PETSc's field splits.

    python demos/benchmarks/coupled_speed.py --data FOLDER -o docs/performance.md

Run it on one rank and an idle machine. docs/performance.md gives the method.
"""

import time
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling
from harness import hardware, publish_parts, say, table
from large_networks import cortex, kaleidoscope
from measure import gigabytes

#: A wall's conductance over a tissue cell's, which is that of the median vessel.
WALLS = (0.01, 1.0, 100.0)
KINDS = ("Plain", "Flow", "Wall's mean", "Uptake")
#: The flow of a pressure drop this many times the drop in u gives edges a Péclet number near 1.
PRESSURE = 100.0
#: By this many iterations a split has taken about as long as LU.
_SPLIT = {"pc_type": "fieldsplit", "ksp_rtol": 1e-10, "ksp_max_it": 250}
SPLITS = {
    "approximate": _SPLIT,
    "exact": {
        **_SPLIT,
        "fieldsplit_network_pc_type": "lu",
        "fieldsplit_network_pc_factor_mat_solver_type": "mumps",
    },
}


class Tissue:
    """Mirrored vessels in a closed cube of P1 tetrahedra, with a drop from side to side."""

    def __init__(self, data, tiles, cells):
        vessels = kaleidoscope(cortex(data), tiles, 0.08, np.random.default_rng(1))
        x = vessels.x / tiles
        conductance = vessels.conductance / np.median(vessels.conductance)
        self.network = netms.Network(x, vessels.edges, conductance, 1.0)
        self.bcs = [netms.dirichletbc(1.0, x[:, 0] < 0.03), netms.dirichletbc(0.0, x[:, 0] > 0.97)]
        self.cells = cells
        cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
        V = fem.functionspace(cube, ("Lagrange", 1))
        gradients = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V)))
        self.a = fem.Constant(cube, float(cells)) * gradients * ufl.dx
        self.beta = fem.Constant(cube, 1.0)

    def pose(self, kind, options=None):
        wall = coupling.Exchange(
            self.beta, radius=0.2 / self.cells if kind == "Wall's mean" else None
        )
        terms = {}
        if kind == "Flow":
            flow = netms.SteadyProblem(self.network, bcs=self.bcs).solve().flux(conservative=True)
            terms["flow"] = PRESSURE * flow
        if kind == "Uptake":
            terms["reaction"] = netms.NonlinearReaction(lambda u: 1e-3 * u / (0.2 + np.abs(u)))
        return coupling.CoupledSteadyProblem(
            self.a, None, self.network, wall, bcs=self.bcs, petsc_options=options, **terms
        )


def solves(tissue, kind, options=None):
    """For each wall: the values, the linear iterations and the processor time, from scratch."""
    problem = tissue.pose(kind, options)
    # All solvers need the nodes found in the mesh and the form assembled, so that is not timed.
    say(kind, options, f"{problem.num_network_dofs:,} nodes")
    for wall in WALLS:
        tissue.beta.value = wall
        problem._kept = None
        start = time.process_time()
        try:
            u = problem.solve().u
        except netms.ConvergenceError:
            # A stronger wall is only harder.
            yield from [(None, 0, np.inf)] * (len(WALLS) - WALLS.index(wall))
            return
        seconds = time.process_time() - start
        iterations = problem._workspace.last_solver.iterations
        say(wall, f"{seconds:.2f} s", iterations)
        yield u, iterations, seconds


def comparison(tissue):
    """The table's rows, and the largest difference between the default's values and LU's."""
    rows = []
    apart = 0.0
    for kind in KINDS:
        ours, lu = (list(solves(tissue, kind, options)) for options in (None, {"pc_type": "lu"}))
        splits = {name: list(solves(tissue, kind, options)) for name, options in SPLITS.items()}
        for number, wall in enumerate(WALLS):
            (u, iterations, seconds), (exact, _, direct) = ours[number], lu[number]
            apart = max(apart, np.abs(u - exact).max())
            split, name = min((found[number][2], name) for name, found in splits.items())
            best = f"{split:.1f} ({name})" if np.isfinite(split) else "gave up"
            times = [f"{seconds:.1f}", f"{direct:.1f}", f"{seconds / direct:.2f}", best]
            rows.append([kind, f"{wall:g}", iterations, *times])
    return rows, apart


def small(data):
    tissue = Tissue(data, (2, 2, 2), 40)
    next(solves(tissue, "Flow"))  # loads the kernels
    rows, apart = comparison(tissue)
    header = ["", "Wall", "Iterations", "Default, s", "LU, s", "Ratio", "Best split, s"]
    return [
        f"{tissue.network.num_nodes:,} nodes in 40³ cells, on one core of {hardware()}. The "
        f"default's values are within {apart:.0e} of LU's.",
        "",
        *table(header, rows),
    ]


def large(data):
    tissue = Tissue(data, (5, 4, 4), 100)
    found = zip(WALLS, solves(tissue, "Plain"), strict=True)
    rows = [[f"{wall:g}", iterations, f"{seconds:.0f}"] for wall, (_, iterations, seconds) in found]
    peak = gigabytes("VmHWM")
    # The weakest wall is where a split does best.
    split = next(solves(tissue, "Plain", _SPLIT))[2]
    return [
        f"{tissue.network.num_nodes:,} nodes in 100³ cells need {peak:.1f} GB at the peak, with "
        f"the mesh. At the weakest wall the approximate split takes {split:.0f} s.",
        "",
        *table(["Wall", "Iterations", "Default, s"], rows),
    ]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "some edges are longer")
    publish_parts({"coupled": small, "million": large}, __doc__)
