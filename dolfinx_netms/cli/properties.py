"""``dolfinx-netms properties``."""

import argparse

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.cli.reading import add_reader_arguments, load_for_steady_flow
from dolfinx_netms.cli.report import Report
from dolfinx_netms.petrophysics.properties import DEFINITIONS, properties


def _sides(text: str) -> list[float]:
    try:
        sides = [float(side) for side in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected lengths between commas, not {text!r}") from None
    return sides * 3 if len(sides) == 1 else sides


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_reader_arguments(parser)
    parser.add_argument(
        "--size",
        type=_sides,
        metavar="X[,Y,Z]",
        help="the sample's sides in m (default: those of the box, or of a lattice's cells)",
    )


def _number(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.5g}"


def _row(name: str, values: Floats | list[str]) -> str:
    cells = [value if isinstance(value, str) else _number(value) for value in values]
    return (f"{name:<19}" + "".join(f"{cell:<17} " for cell in cells)).rstrip()


def run(args: argparse.Namespace) -> Report:
    """Solve for flow and for diffusion along each axis."""
    network = load_for_steady_flow(args)
    result = properties(network, size=args.size)
    notes = network.notes + result.notes
    values = {
        "porosity": result.porosity,
        "permeability_mD": result.millidarcy,
        "permeability_m2": result.permeability,
        "formation_factor": result.formation_factor,
        "tortuosity": result.tortuosity,
        "size": result.size,
        "length": result.length,
        "faces": result.faces,
        "definitions": DEFINITIONS,
        "notes": notes,
    }
    lines = [
        _row("porosity", [_number(result.porosity)]),
        _row("", ["x", "y", "z"]),
        _row("permeability (mD)", result.millidarcy),
        _row("formation factor", result.formation_factor),
        _row("tortuosity", result.tortuosity),
        _row("between", [", ".join(pair or "-") for pair in result.faces]),
        _row("L (m)", result.length),
        _row("sample's side (m)", result.size),
        "",
        *(f"{name.replace('_', ' ')}: {text}" for name, text in DEFINITIONS.items()),
        "",
        *(f"note: {note}" for note in notes),
    ]
    return Report(values, lines)
