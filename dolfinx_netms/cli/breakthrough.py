"""``dolfinx-netms breakthrough``."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_netms import plot
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import replacing, require_writable
from dolfinx_netms.base.parallel import on_root
from dolfinx_netms.cli import values
from dolfinx_netms.cli.reading import add_reader_arguments, load_network
from dolfinx_netms.cli.report import Report
from dolfinx_netms.network.data import DEFAULT_DIFFUSIVITY
from dolfinx_netms.petrophysics.breakthrough import Breakthrough, breakthrough
from dolfinx_netms.plot.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_reader_arguments(parser)
    add = parser.add_argument
    add("--inlet", metavar="LABEL", help="default: inlet, inlets, xmin or left")
    add("--outlet", metavar="LABEL", help="default: the inlet's partner")
    add("--pressure-drop", type=values.positive, default=1e3, metavar="PA", help="default: 1000")
    add("--pore-volumes", type=values.positive, default=3.0, metavar="N", help="default: 3")
    add("--steps", type=values.count, default=300, metavar="N", help="default: 300")
    add("-o", "--output", metavar="FILE", help="write the curve, as .csv")
    add("--plot", metavar="FILE", help="draw it, as .png, .pdf or .svg")


def run(args: argparse.Namespace) -> Report:
    """Solve for the flow, and then for a tracer that it carries. Collective."""
    comm = MPI.COMM_WORLD
    diffusivity = DEFAULT_DIFFUSIVITY if args.diffusivity is None else args.diffusivity
    if not isinstance(diffusivity, float) or not 0 <= diffusivity < np.inf:
        raise InputError(f"--diffusivity must be a number of 0 or more here, not {diffusivity!r}")
    on_root(comm, lambda: _check_outputs(args))
    if args.plot:
        plot.require_picture(args.plot)
    # The file is read for its flow. The diffusivity is the tracer's.
    network = load_network(argparse.Namespace(**vars(args) | {"diffusivity": None}))
    curve = breakthrough(
        network,
        args.inlet,
        args.outlet,
        pressure_drop=args.pressure_drop,
        viscosity=args.viscosity if isinstance(args.viscosity, float) else None,
        diffusivity=diffusivity,
        pore_volumes=args.pore_volumes,
        steps=args.steps,
    )
    if args.output:
        on_root(comm, lambda: _write(args.output, curve))
    if args.plot:
        plot.save(on_root(comm, lambda: _draw(curve)), args.plot)
    return _report(curve, diffusivity, network.notes + curve.notes)


def _check_outputs(args: argparse.Namespace) -> None:
    if args.output:
        if Path(args.output).suffix.lower() != ".csv":
            raise InputError(f"cannot write {args.output}: the curve is written as .csv")
        require_writable(args.output)
        source = Path(args.file).resolve()
        read = {
            source,
            source.with_stem(f"{source.stem}_edges"),
            Path(args.edges or source).resolve(),
        }
        if Path(args.output).resolve() in read:
            raise InputError(f"-o {args.output} would overwrite the network; name another file")


def _write(path: str, curve: Breakthrough) -> None:
    rows = np.column_stack([curve.times, curve.pore_volumes, curve.concentration])
    with replacing(path) as temporary:
        np.savetxt(
            temporary, rows, "%.9g", ",", header="time,pore_volumes,concentration", comments=""
        )


def _draw(curve: Breakthrough) -> "Figure":
    figure = new_figure(6.0, 4.0)
    axes = figure.add_subplot()
    axes.plot(curve.pore_volumes, curve.concentration)
    axes.set(xlabel="pore volumes injected", ylabel="concentration at the outlet", ylim=(0, 1.02))
    axes.set_title(f"Péclet number {curve.peclet:.3g}")
    axes.grid(alpha=0.3)
    return figure


def _report(curve: Breakthrough, diffusivity: float, notes: tuple[str, ...]) -> Report:
    found = {
        "time": curve.times,
        "pore_volumes": curve.pore_volumes,
        "concentration": curve.concentration,
        "half_time": curve.half_time,
        "rate": curve.rate,
        "pore_volume": curve.pore_volume,
        "peclet": curve.peclet,
        "diffusivity": diffusivity,
        "inlet": str(curve.inlet),
        "outlet": str(curve.outlet),
        "notes": notes,
    }
    half = curve.half_time * curve.rate / curve.pore_volume
    reached = f"after {curve.half_time:.4g} s, or {half:.3g} pore volumes"
    lines = [
        f"flow           {curve.rate:.4g} m^3/s from {curve.inlet!s} to {curve.outlet!s}",
        f"pore volume    {curve.pore_volume:.4g} m^3",
        f"Peclet number  {curve.peclet:.3g}, at a diffusivity of {diffusivity:g} m^2/s",
        f"half arrives   {'not within the run' if np.isnan(half) else reached}",
        f"at the end     {curve.concentration[-1]:.4g}",
        *(f"note           {note}" for note in notes),
    ]
    return Report(found, lines)
