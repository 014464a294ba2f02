"""The options of every command that reads a network."""

import argparse
from typing import Any

from dolfinx_netms.io import read_network
from dolfinx_netms.io.choices import LAWS, METRES, ROLES
from dolfinx_netms.network.graph import Network


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"expected two parts joined by '=', not {text!r}")
    return name.strip(), value.strip()


def add_reader_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file, and the options that say how to read it."""
    parser.add_argument(
        "file", metavar="FILE", help="a network: npz, Statoil, CSV, VTK, DGF, PerGeos or JSON"
    )
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--law",
        choices=LAWS,
        help="make conductances from geometry (default: the file's own, or else a flow law)",
    )
    group.add_argument("--viscosity", type=float, metavar="MU", help="in Pa s (default: 1e-3)")
    group.add_argument(
        "--diffusivity", type=float, default=1e-9, metavar="D", help="in m^2/s (default: 1e-9)"
    )
    group.add_argument(
        "--length-unit",
        metavar="UNIT",
        help=f"the file's unit: {', '.join(METRES)}, or a size in metres (default: m)",
    )
    group.add_argument(
        "--column",
        type=_assignment,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help=f"the column, or a number, for one of: {', '.join(ROLES)}",
    )
    group.add_argument(
        "--only",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="let only the edges with this value conduct",
    )
    group.add_argument("--edges", metavar="FILE", help="the edge table, if FILE is a node table")


def reader_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of ``read_network``."""
    return {
        "law": args.law,
        "viscosity": 1e-3 if args.viscosity is None else args.viscosity,
        "diffusivity": args.diffusivity,
        "length_unit": args.length_unit,
        "columns": dict(args.column),
        "only": dict(args.only),
        "edges": args.edges,
    }


def load_network(args: argparse.Namespace) -> Network:
    """The network that the arguments name. Collective."""
    return read_network(args.file, **reader_options(args))
