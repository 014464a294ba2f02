"""``dolfinx-netms permeability``."""

import argparse

from dolfinx_netms.cli.reading import add_reader_arguments, load_for_steady_flow
from dolfinx_netms.cli.report import Report
from dolfinx_netms.petrophysics.permeability import permeability


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_reader_arguments(parser)
    parser.add_argument("--inlet", metavar="LABEL", help="default: inlet, inlets, xmin or left")
    parser.add_argument("--outlet", metavar="LABEL", help="default: the inlet's partner")
    parser.add_argument("--length", type=float, help="in m (default: from inlet to outlet)")
    parser.add_argument("--area", type=float, help="in m^2 (default: the sample's cross-section)")


def run(args: argparse.Namespace) -> Report:
    """Solve for a unit pressure drop, and apply Darcy's law."""
    network = load_for_steady_flow(args)
    result = permeability(
        network,
        args.inlet,
        args.outlet,
        viscosity=args.viscosity if isinstance(args.viscosity, float) else None,
        length=args.length,
        area=args.area,
    )
    inlet, outlet = str(result.inlet), str(result.outlet)
    notes = network.notes + result.notes
    values = {
        "permeability_mD": result.millidarcy,
        "permeability_m2": result.value,
        "inlet": inlet,
        "outlet": outlet,
        "rate": result.rate,
        "length": result.length,
        "area": result.area,
        "viscosity": result.viscosity,
        "notes": notes,
    }
    lines = [
        f"permeability  {result.millidarcy:.5g} mD ({result.value:.4g} m^2)",
        f"flow          {result.rate:.4g} m^3/s from {inlet} to {outlet} at 1 Pa",
        f"sample        {result.length:.4g} m long, {result.area:.4g} m^2 across, "
        f"viscosity {result.viscosity:g} Pa s",
        *(f"note          {note}" for note in notes),
    ]
    return Report(values, lines)
