"""The options of ``dolfinx-netms solve``, and their checks."""

import argparse
from pathlib import Path

from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.cli import values
from dolfinx_netms.cli.reading import add_reader_arguments

DEFAULT_MODES = 8
DEFAULT_STEPS = 50
DEFAULT_EVERY = 10

_SPACE = ["modes", "basis", "seed", "threshold", "budget"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument_group("the problem").add_argument
    add(
        "--dirichlet",
        type=values.condition,
        action="append",
        default=[],
        metavar="LABEL=VALUE",
        help="fix the value on a label; may be repeated",
    )
    add(
        "--source",
        type=values.number,
        default=0.0,
        metavar="VALUE",
        help="a rate per unit capacity",
    )
    add("--reaction", type=values.number, default=0.0, metavar="K", help="a first-order decay rate")
    add("--initial", type=values.number, default=0.0, metavar="VALUE", help="the initial state (0)")
    add("--t-end", type=values.positive, metavar="T", help="the end time; steady without it")
    add("--steps", type=values.count, metavar="N", help=f"backward Euler steps ({DEFAULT_STEPS})")

    add = parser.add_argument_group("the method").add_argument
    add(
        "--method",
        choices=["multiscale", "fine", "upscaled", "iterative"],
        help="multiscale by default; with no option about the method or the space, it chooses "
        "the space, and enriches it until values and rates are within 1 %%",
    )
    add(
        "--grid",
        type=values.grid,
        metavar="N[,N[,N]]",
        help="coarse cells per axis (by network size)",
    )
    add("--modes", type=values.count, metavar="M", help=f"modes per patch ({DEFAULT_MODES})")
    add("--basis", choices=["spectral", "probe"], help="the kind of modes (spectral)")
    add(
        "--spectral-modes",
        type=values.count,
        metavar="K",
        help="put the probes on top of K of these",
    )
    add("--seed", type=values.seed, metavar="N", help="the seed of the probes (0)")
    add(
        "--threshold",
        type=values.positive,
        metavar="E",
        help="keep modes with eigenvalues below this",
    )
    add(
        "--budget", type=values.count, metavar="N", help="keep the lowest modes, N functions in all"
    )
    add(
        "--tol",
        type=values.fraction,
        metavar="E",
        help="multiscale and fine: the L2 error allowed; iterative: the residual tolerance (1e-8)",
    )
    add("--save-basis", metavar="FILE", help="save the space, for later runs on this network")
    add("--load-basis", metavar="FILE", help="use a saved space instead of building one")
    add(
        "--petsc-option",
        type=values.option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="an option for the linear solver; may be repeated",
    )

    add = parser.add_argument_group("the results").add_argument
    add("--compare", action="store_true", help="solve the fine model too, and give the errors")
    add("--no-estimate", action="store_true", help="skip the multiscale error estimate")
    add("--conservative", action="store_true", help="make fluxes balance at every node")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="the final state, as .npz, .vtp, .vtu or .csv; or every step, as .xdmf",
    )
    add(
        "--save-every", type=values.count, metavar="N", help="the steps between states in .xdmf (1)"
    )
    add("--plot", metavar="FILE", help="a picture of the final state: .png, .pdf or .svg")
    add("--checkpoint", metavar="FILE", help="keep the run here, and go on from it if it is there")
    add(
        "--checkpoint-every",
        type=values.count,
        metavar="N",
        help=f"the steps between checkpoints ({DEFAULT_EVERY})",
    )
    add_reader_arguments(parser)


def check_arguments(args: argparse.Namespace) -> None:
    """Refuse options that contradict each other, and warn of those that do nothing.

    This also settles the method, and sets ``automatic`` if the choice of a space is left to us.
    It sets ``series`` to the output, if that takes the steps as they come.
    """
    chosen = [*_SPACE, "method", "grid", "spectral_modes", "tol", "load_basis"]
    args.automatic = all(getattr(args, name) is None for name in chosen)
    args.method = args.method or "multiscale"
    if args.steps and not args.t_end:
        raise InputError("--steps needs --t-end; without both, the problem is steady")
    if args.threshold and args.budget:
        raise InputError("give --threshold or --budget, not both")
    if args.spectral_modes and (args.basis != "probe" or args.load_basis):
        raise InputError("--spectral-modes goes under a new --basis probe; otherwise use --modes")
    has_space = args.method in ("multiscale", "iterative")
    if not has_space and (args.save_basis or args.load_basis):
        raise InputError(f"--method {args.method} has no basis to save or load")
    if args.method == "upscaled" and (args.tol or args.conservative):
        raise InputError("--method upscaled has no --tol and no --conservative; use multiscale")
    _check_long_run(args)
    if not has_space:
        _warn_unused(args, _SPACE, f"--method {args.method}")
    if args.load_basis:
        _warn_unused(args, ["grid", "basis", "seed"], "--load-basis")
    if args.initial and not args.t_end:
        _warn_unused(args, ["initial"], "a steady problem")


def _check_long_run(args: argparse.Namespace) -> None:
    args.series = args.output if Path(args.output or "").suffix.lower() == ".xdmf" else None
    if (args.series or args.checkpoint) and not args.t_end:
        flag = "an .xdmf output" if args.series else "--checkpoint"
        raise InputError(f"{flag} needs --t-end; without it, the problem is steady")
    if args.save_every and not args.series:
        raise InputError("--save-every needs an output of the steps, such as -o run.xdmf")
    if args.checkpoint_every and not args.checkpoint:
        raise InputError("--checkpoint-every needs --checkpoint")
    if args.series and args.method == "upscaled":
        raise InputError("--method upscaled gives only its final state; write that as .vtp")
    if args.series and args.conservative:
        warn(f"--conservative corrects the final rates, but not the fluxes in {args.series}")


def _warn_unused(args: argparse.Namespace, names: list[str], cause: str) -> None:
    if given := [f"--{name}" for name in names if getattr(args, name) is not None]:
        warn(f"{cause} does not use {', '.join(given)}")
