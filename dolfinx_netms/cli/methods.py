"""The four methods of ``dolfinx-netms solve``, each from options to a timed outcome."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.cli.solve_options import DEFAULT_EVERY, DEFAULT_MODES, DEFAULT_STEPS
from dolfinx_netms.equations.records import Rate
from dolfinx_netms.io.conditions import PRESSURE_COLUMN, boundary_conditions
from dolfinx_netms.io.stored.basis_file import load_basis, save_basis
from dolfinx_netms.io.stored.checkpoint import Checkpoint
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import outflow
from dolfinx_netms.problems.models import network_of
from dolfinx_netms.problems.network import SteadyProblem, TransientProblem
from dolfinx_netms.problems.solution import Solution
from dolfinx_netms.spaces.multiscale.build import multiscale_space
from dolfinx_netms.spaces.multiscale.mesh import create_coarse_mesh, excess_of_grid, suggest_grid
from dolfinx_netms.spaces.multiscale.probe import ProbeBasis
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.multiscale.two_level import TwoLevelPreconditioner
from dolfinx_netms.systems.boundary import Boundary
from dolfinx_netms.systems.conditions import dirichletbc
from dolfinx_netms.upscaling import upscale

_WARN_ABOVE = 0.05
#: Probe modes stay accurate on large patches, where they make a small coarse system.
_PROBE_CELLS = 125
#: With no option about the method or the space, values and rates are held to this.
_AUTOMATIC_TOL = 0.01
_AUTOMATIC_CELLS = 64


@dataclass
class Outcome:
    """What a method found. ``values`` go into the report as they are."""

    comm: MPI.Comm
    solution: Solution = field(init=False)
    u: Floats = field(init=False)
    mesh: Mesh | None = None
    values: dict[str, Any] = field(default_factory=lambda: {"coarse_dofs": 0})
    seconds: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the wall time of the slowest rank to a stage. Collective."""
        self.comm.barrier()
        start = MPI.Wtime()
        yield
        elapsed = self.comm.allreduce(MPI.Wtime() - start, MPI.MAX)
        self.seconds[stage] = self.seconds.get(stage, 0.0) + elapsed

    def set_up_and_solve(
        self,
        problem: SteadyProblem | TransientProblem,
        args: Any,
        tol: float | None = None,
        *,
        writes: bool = True,
    ) -> None:
        """The factorisation counts as offline; the steps and the final state as online."""
        with self.timing("offline"):
            if isinstance(problem, SteadyProblem):
                problem.setup()
            else:
                problem.setup(args.steps or DEFAULT_STEPS)
        files = _files(args) if writes else {}
        with self.timing("online"):
            self.solution = _solve(problem, args, tol, rates=tol is not None, **files)
        self.u = self.solution.u
        if self.solution.iterations is not None:
            self.values["iterations"] = self.solution.iterations


def _pose(
    space: MultiscaleSpace | Network, args: argparse.Namespace, **options: Any
) -> SteadyProblem | TransientProblem:
    network = network_of(space)
    options = {
        "bcs": [dirichletbc(value, label) for label, value in args.dirichlet],
        "source": args.source * network.capacity,
        "reaction": args.reaction * network.capacity,
        "petsc_options": dict(args.petsc_option),
    } | options
    if takes_own_conditions(network, args):
        own = boundary_conditions(network)
        options["bcs"] = own["bcs"]
        options["source"] = options["source"] + own["source"][network.node_ids]
    if args.t_end is None:
        return SteadyProblem(space, **options)
    dt = args.t_end / (args.steps or DEFAULT_STEPS)
    return TransientProblem(space, initial=args.initial, dt=dt, **options)


def _files(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments for what a run writes as it goes."""
    files: dict[str, Any] = {}
    if args.series:
        times = np.linspace(0.0, args.t_end, (args.steps or DEFAULT_STEPS) + 1)
        files |= {"output": args.series, "save_at": times[:: args.save_every]}
    if args.checkpoint:
        files["checkpoint"] = Checkpoint(args.checkpoint, args.checkpoint_every or DEFAULT_EVERY)
    return files


def _solve(
    problem: SteadyProblem | TransientProblem,
    args: Any,
    tol: float | None,
    *,
    rates: bool = False,
    **files: Any,
) -> Solution:
    control = [Rate(bc.nodes) for bc in problem.bcs] if rates else []
    if isinstance(problem, SteadyProblem):
        return problem.solve(tol=tol, control=control)
    return problem.solve(
        args.steps or DEFAULT_STEPS, t_end=args.t_end, tol=tol, control=control, **files
    )


def takes_own_conditions(network: Network, args: argparse.Namespace) -> bool:
    """Whether the file has boundary conditions, and no --dirichlet replaces them."""
    return not args.dirichlet and PRESSURE_COLUMN in network.node_data


def check_problem(network: Network, args: argparse.Namespace) -> None:
    """Find faults in the conditions before any long work. Collective."""
    if args.method == "upscaled" and takes_own_conditions(network, args):
        raise InputError("--method upscaled cannot take the file's conditions; give --dirichlet")
    Boundary(network, _pose(network, args).bcs).require_agreement(0.0)
    uses_grid = args.grid and not args.load_basis and (args.method != "fine" or args.compare)
    if uses_grid and (excess := excess_of_grid(network, args.grid)):
        raise InputError(f"{excess}, so it reduces nothing; use a coarser --grid")


def labels_of(args: argparse.Namespace) -> Sequence[str]:
    """The Dirichlet labels, each once."""
    return list(dict(args.dirichlet))


def _space(network: Network, args: argparse.Namespace, outcome: Outcome) -> MultiscaleSpace:
    if args.load_basis:
        space = load_basis(args.load_basis, network)
        if not isinstance(space, MultiscaleSpace):
            raise InputError(
                f"{args.load_basis} holds a response or snapshot space, for use in Python"
            )
        if args.modes and args.modes > space.modes.max():
            message = f"{args.load_basis} has at most {space.modes.max()} modes, not {args.modes}"
            warn(message)
        space = space.truncate(args.modes) if args.modes else space
    else:
        basis = None
        grid = args.grid
        if args.basis == "probe" or args.automatic:
            cells = _AUTOMATIC_CELLS if args.automatic else _PROBE_CELLS
            grid = grid or suggest_grid(network, max_cells=cells)
            basis = ProbeBasis(
                dirichlet=[bc.nodes for bc in _pose(network, args).bcs],
                time_scale=args.t_end,
                reaction=args.reaction * network.capacity,
                seed=args.seed or 0,
            )
        outcome.mesh = create_coarse_mesh(network, grid)
        modes = args.modes or DEFAULT_MODES
        if basis and args.spectral_modes:
            space = multiscale_space(outcome.mesh, network, modes=args.spectral_modes)
            space = space.extend(basis, modes)
        else:
            space = multiscale_space(outcome.mesh, network, modes=modes, basis=basis)
    if args.threshold or args.budget:
        return space.truncate(threshold=args.threshold, budget=args.budget)
    return space


def _describe_space(space: MultiscaleSpace, args: argparse.Namespace, outcome: Outcome) -> None:
    outcome.mesh = outcome.mesh or space.cover.grid.create_mesh(space.network.comm)
    outcome.values["patches"] = int((space.cover.sizes > 0).sum())
    if args.save_basis:
        with outcome.timing("save"):
            save_basis(args.save_basis, space)


def fine(network: Network, args: argparse.Namespace) -> Outcome:
    """The network's own equations."""
    outcome = Outcome(network.comm)
    outcome.set_up_and_solve(_pose(network, args), args, args.tol)
    return outcome


def reference(network: Network, args: argparse.Namespace) -> Outcome:
    """The same by the default solver, to its full accuracy."""
    outcome = Outcome(network.comm)
    outcome.set_up_and_solve(_pose(network, args, petsc_options=None), args, writes=False)
    return outcome


def multiscale(network: Network, args: argparse.Namespace) -> Outcome:
    """The Galerkin solution in a multiscale space, and its estimated error."""
    outcome = Outcome(network.comm)
    estimate = None
    with outcome.timing("offline"):
        problem = _pose(_space(network, args, outcome), args)
        if args.automatic:
            estimate = _solve(problem, args, _AUTOMATIC_TOL, rates=True).estimate_error()
            estimate = None if args.no_estimate else estimate
        elif args.tol:
            estimate = _solve(problem, args, args.tol).estimate_error()
    # A job that is killed during its steps should leave the space that it built.
    assert isinstance(problem.space, MultiscaleSpace)
    _describe_space(problem.space, args, outcome)
    outcome.set_up_and_solve(problem, args)
    if args.series:
        outcome.notes = (
            "any tolerance or estimate is for the final state, and not for earlier ones",
        )
    outcome.values["coarse_dofs"] = problem.num_coarse_dofs
    outcome.values["unreduced_nodes"] = network.comm.allreduce(int((network.cluster > 0).sum()))
    if not args.no_estimate:
        with outcome.timing("estimate"):
            estimate = estimate or outcome.solution.estimate_error()
    if estimate is not None:
        outcome.values["error_estimate"] = estimate.relative
        # Rates depend on gradients, and can be further off than the values are.
        missed = outflow(network, estimate.correction)
        outcome.values["rate_error_estimates"] = {
            label: abs(network.comm.allreduce(missed[network.mask(label)].sum()))
            for label in labels_of(args)
        }
        if estimate.relative > _WARN_ABOVE and not args.tol:
            warn(
                f"the estimated error is {estimate.relative:.1%}; ask for less with --tol, or use "
                "--basis probe, more --modes or --method fine"
            )
    return outcome


def iterative(network: Network, args: argparse.Namespace) -> Outcome:
    """The fine solution, by CG with the two-level preconditioner."""
    outcome = Outcome(network.comm)
    with outcome.timing("offline"):
        space = _space(network, args, outcome)
    options = {"ksp_rtol": args.tol or 1e-8, **dict(args.petsc_option)}
    preconditioner = TwoLevelPreconditioner(space)
    problem = _pose(network, args, preconditioner=preconditioner, petsc_options=options)
    _describe_space(space, args, outcome)
    outcome.set_up_and_solve(problem, args)
    outcome.values["coarse_dofs"] = space.num_functions
    return outcome


def upscaled(network: Network, args: argparse.Namespace) -> Outcome:
    """The coarse finite-volume solution, as each cell's value at its nodes."""
    outcome = Outcome(network.comm)
    with outcome.timing("offline"):
        outcome.mesh = create_coarse_mesh(network, args.grid)
        model = upscale(outcome.mesh, network, dirichlet=labels_of(args))
        rates = {"source": args.source, "reaction": args.reaction}
        totals = {name: model.total(rate * network.capacity) for name, rate in rates.items()}
    problem = _pose(model.network, args, **totals)
    with model.naming_fine_nodes():
        outcome.set_up_and_solve(problem, args)
    with outcome.timing("online"):
        outcome.u = model.reconstruct(outcome.solution)
    fixed = Boundary(model.network, problem.bcs).fixed
    outcome.values["coarse_dofs"] = network.comm.allreduce(int((~fixed).sum()))
    if not args.compare:
        outcome.notes = ("upscaling has no error estimate and can be far off; try --compare",)
    return outcome


METHODS = {"fine": fine, "multiscale": multiscale, "iterative": iterative, "upscaled": upscaled}
