"""``dolfinx-netms blood``."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.errors import InputError, NetworkWarning
from dolfinx_netms.base.parallel import global_max, global_sum, on_root
from dolfinx_netms.blood.flow import MAX_ITERATIONS, blood_flow
from dolfinx_netms.blood.solution import BloodFlow
from dolfinx_netms.cli import values
from dolfinx_netms.cli.reading import add_reader_arguments, load_for_steady_flow
from dolfinx_netms.cli.report import Report
from dolfinx_netms.io import boundary_conditions, write_network
from dolfinx_netms.io.conditions import PRESSURE_COLUMN
from dolfinx_netms.io.writing.results import require_result_path
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import outflow
from dolfinx_netms.network.laws import CELL_VOLUME, PLASMA_VISCOSITY
from dolfinx_netms.systems.conditions import dirichletbc


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_reader_arguments(parser)
    add = parser.add_argument
    add(
        "--dirichlet",
        type=values.condition,
        action="append",
        default=[],
        metavar="LABEL=PA",
        help="fix the pressure on a label; may be repeated (default: the file's conditions)",
    )
    add(
        "--hematocrit",
        type=values.number,
        metavar="H",
        help="that of the blood that enters (default: the file's, or else 0.45)",
    )
    add(
        "--plasma-viscosity",
        type=values.positive,
        default=PLASMA_VISCOSITY,
        metavar="MU",
        help="in Pa s (default: %(default)g)",
    )
    add(
        "--cell-volume",
        type=values.positive,
        default=CELL_VOLUME,
        metavar="V",
        help="that of a red cell in m^3 (default: the rat's, %(default)g)",
    )
    add(
        "--tol",
        type=values.fraction,
        metavar="E",
        help="the mean mismatch in haematocrit allowed (default: 1e-6 in every vessel)",
    )
    add(
        "--max-iterations",
        type=values.count,
        default=MAX_ITERATIONS,
        metavar="N",
        help="default: %(default)s",
    )
    add("-o", "--output", metavar="FILE", help="network and results: .npz, .vtp, .vtu or .csv")


def run(args: argparse.Namespace) -> Report:
    """Solve, write and report. Collective."""
    on_root(MPI.COMM_WORLD, lambda: _check_arguments(args))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the hematocrit is not used", NetworkWarning)
        network = load_for_steady_flow(args)
    blood = blood_flow(
        network,
        **_conditions(network, args),
        hematocrit=args.hematocrit,
        tol=args.tol,
        max_iterations=args.max_iterations,
        plasma_viscosity=args.plasma_viscosity,
        cell_volume=args.cell_volume,
    )
    if args.output:
        on_edges = {"flow": blood.flux(), "mismatch": blood.mismatch}
        write_network(
            args.output, blood.network, node_fields={"pressure": blood.u}, edge_fields=on_edges
        )
    found = _summary(blood)
    found["rates"] = {label: blood.rate(label) for label, _ in args.dirichlet}
    return Report(found, _lines(found))


def _check_arguments(args: argparse.Namespace) -> None:
    if args.viscosity is not None or args.diffusivity is not None:
        raise InputError(
            "blood takes no --viscosity and no --diffusivity: its viscosity follows from the "
            "haematocrit and --plasma-viscosity"
        )
    if not args.output:
        return
    require_result_path(args.output)
    target = Path(args.output).resolve()
    written = {target, target.with_stem(f"{target.stem}_edges")}
    source = Path(args.file).resolve()
    read = {source, source.with_stem(f"{source.stem}_edges"), Path(args.edges or source).resolve()}
    if (written if target.suffix.lower() == ".csv" else {target}) & read:
        raise InputError(f"-o {args.output} would overwrite the network; name another file")


def _conditions(network: Network, args: argparse.Namespace) -> dict[str, Any]:
    if args.dirichlet:
        return {"bcs": [dirichletbc(value, label) for label, value in args.dirichlet]}
    if PRESSURE_COLUMN in network.node_data:
        return boundary_conditions(network)
    raise InputError(
        f"{args.file} has no boundary conditions; fix pressures with --dirichlet LABEL=PA, "
        f"on some of the labels {', '.join(network.labels)}"
    )


def _summary(blood: BloodFlow) -> dict[str, Any]:
    network = blood.network
    comm = network.comm
    flows = ~blood.stagnant
    counts = global_sum(comm, [blood.stagnant.sum(), (blood.hematocrit[flows] == 0).sum()])
    entering = outflow(network, np.nan_to_num(blood.u)).clip(min=0).sum()
    hematocrit = network.gather_edges(np.where(flows, blood.hematocrit, np.nan))
    hematocrit = hematocrit[~np.isnan(hematocrit)]
    return {
        "nodes": network.num_nodes,
        "edges": network.num_edges,
        "iterations": blood.iterations,
        "settled": blood.settled,
        "mismatch": global_max(comm, blood.mismatch),
        "inflow": comm.allreduce(entering),
        "hematocrit": np.quantile(hematocrit, [0, 0.5, 1]) if len(hematocrit) else [np.nan] * 3,
        "stagnant": counts[0],
        "plasma_only": counts[1],
        "notes": (
            *network.notes,
            "viscosity: replaced by the in vivo law, at the new haematocrits",
        ),
    }


def _lines(found: dict[str, Any]) -> list[str]:
    least, median, greatest = found["hematocrit"]
    ending = "settled" if found["settled"] else "not settled"
    rows = [
        ("network", f"{found['nodes']:,} nodes, {found['edges']:,} edges"),
        *(("note", note) for note in found["notes"]),
        ("iterations", f"{found['iterations']}, {ending}"),
        ("largest mismatch", f"{found['mismatch']:.2g}"),
        ("inflow", f"{found['inflow']:.6g} m^3/s"),
        *((f"rate in at {label}", f"{rate:.6g} m^3/s") for label, rate in found["rates"].items()),
        ("haematocrit", f"median {median:.3f}, from {least:.3f} to {greatest:.3f}"),
        ("vessels", f"{found['stagnant']:,} stagnant, {found['plasma_only']:,} with plasma only"),
    ]
    width = max(len(name) for name, _ in rows)
    return [f"{name:{width}}  {text}" for name, text in rows]
