"""The cortex's vessels in a block of tissue: the reduced coupled model against the fine one.

    python demos/benchmarks/coupled_cortex.py blinder_fig7a.npz [--cells 16] [--modes 8]

The two kinds of wide vessel at the surface (edge types 3 and 4) are held at 8 and 1 kPa, and the
tissue's top face at zero. Times are CPU time on rank 0, with all set-up: the wall averages, the
space if there is one, assembly, factorisation and the solve. Only compiling the form is left out.
"""

import argparse
from time import process_time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_netms as netms
from dolfinx_netms import coupling

COMM = MPI.COMM_WORLD
SOLVERS = {"direct": {"pc_type": "cholesky"}, "field split": {"pc_type": "fieldsplit"}}


class Cortex:
    """The vessels, the tissue around them, and the conditions on both."""

    def __init__(self, path, cells):
        self.network = network = netms.read_network(path, length_unit="um", viscosity=3e-3)
        ends = network.gather_edges(network.with_ghosts(network.node_ids)[network.edges])
        kinds = network.gather_edges(network.edge_data["type"])
        self.ends = [np.unique(ends[kinds == kind]) for kind in (3, 4)]
        corners = network.box + np.array([[-3e-5], [3e-5]])
        sides = np.ptp(corners, axis=0)
        counts = np.round(cells * sides / sides.min()).astype(int)
        block = mesh.create_box(COMM, corners, counts, mesh.CellType.hexahedron)
        self.V = V = fem.functionspace(block, ("Lagrange", 1))
        p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a = fem.Constant(block, 1e-14) * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx
        top = fem.locate_dofs_geometrical(V, lambda x: x[2] > corners[1, 2] - 1e-9)
        self.bcs = [*map(netms.dirichletbc, (8e3, 1e3), self.ends), fem.dirichletbc(0.0, top, V)]

    def solve(self, permeability, *, grid=3, modes=None, options=None):
        """The problem and its solution, reduced if ``modes`` is given."""
        space, beta = self.network, coupling.wall_conductance(self.network, permeability)
        if modes:
            basis = netms.ProbeBasis(dirichlet=self.ends, reaction=beta)
            coarse = netms.create_coarse_mesh(space, grid)
            space = netms.multiscale_space(coarse, space, modes=modes, basis=basis)
        wall = coupling.Exchange(beta, radius="radius")
        problem = coupling.CoupledSteadyProblem(
            self.a, None, space, wall, bcs=self.bcs, petsc_options=options
        )
        return problem, problem.solve()


def errors(solution, reference):
    """The relative errors of the tissue pressure, in L2, and of the total exchange."""
    squares = [fem.form(f**2 * ufl.dx) for f in (solution.p - reference.p, reference.p)]
    error, norm = (np.sqrt(COMM.allreduce(fem.assemble_scalar(square))) for square in squares)
    return error / norm, abs(solution.transfer() / reference.transfer() - 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", help="blinder_fig7a.npz")
    parser.add_argument(
        "--cells", type=int, default=16, help="tissue cells along the shortest side"
    )
    parser.add_argument("--grid", type=int, default=3)
    parser.add_argument("--modes", type=int, default=8)
    parser.add_argument("--permeability", type=float, nargs="+", default=[1e-12, 1e-10, 1e-9, 1e-8])
    args = parser.parse_args()
    cortex = Cortex(args.file, args.cells)
    fem.form(cortex.a)
    say = print if COMM.rank == 0 else lambda *_: None
    say(f"{cortex.network.num_nodes:,} nodes, {cortex.V.dofmap.index_map.size_global:,} dofs")
    say("    L_p  solver       unknowns  iterations  seconds  × fine  again (s)  p error  exchange")
    for permeability in args.permeability:
        for name, options in SOLVERS.items():
            for modes in (None, args.modes):
                start = process_time()
                problem, solution = cortex.solve(
                    permeability, grid=args.grid, modes=modes, options=options
                )
                seconds = process_time() - start
                problem.solve()
                again = process_time() - start - seconds
                if modes is None:
                    fine, fine_seconds = solution, seconds
                say(
                    f"{permeability:7.0e}  {name:11}  {problem.num_network_dofs:8,}  "
                    f"{solution.iterations or 0:10.0f}  {seconds:7.2f}  "
                    f"{seconds / fine_seconds:6.2f}  {again:9.3f}  "
                    + ("{:7.1e}  {:8.1e}".format(*errors(solution, fine)) if modes else "")
                )


if __name__ == "__main__":
    main()
