"""The options of every command that reads a network."""

import argparse
import warnings
from typing import Any

from dolfinx_netms.base.errors import InputError, NetworkWarning
from dolfinx_netms.io import read_network
from dolfinx_netms.io.choices import IN_VIVO, LAWS, PHYSICS, ROLES
from dolfinx_netms.io.formats.recognition import FORMAT_NAMES
from dolfinx_netms.io.units import METRES
from dolfinx_netms.network.graph import Network


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"expected two parts joined by '=', not {text!r}")
    return name.strip(), value.strip()


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_reader_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file, and the options that say how to read it."""
    parser.add_argument("file", metavar="FILE", help=f"a network: {FORMAT_NAMES}")
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--law",
        choices=LAWS,
        help="make conductances from geometry (default: the file's own, or else a flow law)",
    )
    group.add_argument(
        "--physics", choices=PHYSICS, help="which of the file's conductances to take"
    )
    group.add_argument(
        "--viscosity",
        type=_number_or_name,
        metavar="MU",
        help=f"in Pa s; or a column, or {IN_VIVO} for blood (default: the file's, or else 1e-3)",
    )
    group.add_argument(
        "--diffusivity",
        type=_number_or_name,
        metavar="D",
        help="in m^2/s, or a column; it asks for diffusion (default: the file's, or else 1e-9)",
    )
    group.add_argument(
        "--length-unit",
        metavar="UNIT",
        help=f"{', '.join(METRES)}, or a size in metres (default: the file's, or else m)",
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
    group.add_argument(
        "--throat-volume",
        action=argparse.BooleanOptionalAction,
        help="whether each pore's capacity includes half of its throats (default: no)",
    )
    group.add_argument(
        "--legacy-reading",
        action="store_true",
        help="make the network that release 0.1.0 made, for a basis saved with that",
    )


def _each_once(flag: str, pairs: list[tuple[str, str]]) -> dict[str, str]:
    values = dict(pairs)
    for name, value in pairs:
        if values[name] != value:
            raise InputError(f"{flag} gives {name} twice, as {value} and as {values[name]}")
    return values


def reader_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of ``read_network``."""
    return {
        "law": args.law,
        "physics": args.physics,
        "viscosity": args.viscosity,
        "diffusivity": args.diffusivity,
        "length_unit": args.length_unit,
        "columns": _each_once("--column", args.column),
        "only": _each_once("--only", args.only),
        "throat_volume": args.throat_volume,
        "edges": args.edges,
        "legacy_reading": args.legacy_reading,
    }


def load_network(args: argparse.Namespace) -> Network:
    """The network that the arguments name. Collective."""
    return read_network(args.file, **reader_options(args))


def load_for_steady_flow(args: argparse.Namespace) -> Network:
    """The same, where capacities do not matter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the throats hold", NetworkWarning)
        return load_network(args)
