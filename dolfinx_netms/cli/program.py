"""Parsing the command line, running a command, and printing its report or its error."""

import argparse
import io
import json
import math
import re
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib.metadata import version
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.errors import ConvergenceError, InputError, NetworkWarning
from dolfinx_netms.base.stopping import Stopped, stopping_at_once
from dolfinx_netms.cli import (
    blood,
    breakthrough,
    demo,
    generate,
    info,
    permeability,
    properties,
    solve,
)
from dolfinx_netms.cli.progress import showing_progress

_PROGRAM = "dolfinx-netms"
_COMMANDS = {
    "demo": (demo, "solve a generated network, fine and multiscale"),
    "info": (info, "describe a network file"),
    "permeability": (permeability, "the absolute permeability of a pore network"),
    "properties": (properties, "porosity, permeability, formation factor and tortuosity"),
    "breakthrough": (breakthrough, "the breakthrough curve of a tracer"),
    "blood": (blood, "pressure, flow and haematocrit in a network of microvessels"),
    "solve": (solve, "solve a steady or transient problem on a network file"),
    "generate": (generate, "write one of the paper's test cases to a file"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    description = "Solve C du/dt + L u = f on spatial networks. Runs under mpiexec too."
    # Abbreviations would break whenever a flag is added.
    parser = _Parser(prog=_PROGRAM, description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=version(_PROGRAM))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object instead")
    return parser


def _with_negative_values_attached(words: Sequence[str]) -> list[str]:
    """``--source -1e-3`` as ``--source=-1e-3``, or argparse would take the number for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _plain(value: Any) -> Any:
    """A value that JSON can hold: no NumPy types, and null for NaN."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _run(words: Sequence[str]) -> None:
    args = build_parser().parse_args(_with_negative_values_attached(words))
    # Libraries that print must not get into the report.
    with warnings.catch_warnings(), showing_progress() as say, redirect_stdout(sys.stderr):
        warnings.simplefilter("always", NetworkWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        report = _COMMANDS[args.command][0].run(args)
    print(json.dumps(_plain(report.values)) if args.json else "\n".join(report.lines))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 2 for bad input, or 1 if a solver fails. Collective.

    Ctrl-C and SIGTERM end the process at once, with status 130 or 143. A run with a checkpoint
    writes that first on SIGTERM.
    """
    comm = MPI.COMM_WORLD
    # PETSc would report a closed pipe, as in `dolfinx-netms ... | head`, as a crash.
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        with stopping_at_once(signal.SIGINT, signal.SIGTERM), ExitStack() as silence:
            if comm.rank:
                silence.enter_context(redirect_stdout(io.StringIO()))
                silence.enter_context(redirect_stderr(io.StringIO()))
            _run(sys.argv[1:] if argv is None else argv)
    except (InputError, ConvergenceError) as error:
        if comm.rank == 0:
            print(f"{_PROGRAM}: error: {error}", file=sys.stderr, flush=True)
        return 2 if isinstance(error, InputError) else 1
    except Stopped as stop:
        if comm.rank == 0:
            print(f"{_PROGRAM}: {stop.message}", file=sys.stderr, flush=True)
        # Once one rank has left with this status, mpiexec may kill the others.
        comm.barrier()
        return 128 + signal.SIGTERM
    except Exception:
        if comm.size == 1:
            raise
        # This rank may be alone in failing, with the others waiting for it.
        traceback.print_exc()
        comm.Abort(1)
    return 0
