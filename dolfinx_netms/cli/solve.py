"""``dolfinx-netms solve``."""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_netms import plot
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.files import require_writable
from dolfinx_netms.base.parallel import on_root
from dolfinx_netms.cli import methods
from dolfinx_netms.cli.reading import load_network
from dolfinx_netms.cli.report import Report
from dolfinx_netms.cli.solve_options import DEFAULT_STEPS, add_arguments, check_arguments
from dolfinx_netms.io.writing.results import require_result_path, write_result
from dolfinx_netms.long_runs.series import require_series_path
from dolfinx_netms.network.graph import Network
from dolfinx_netms.solvers import norms
from dolfinx_netms.spaces.multiscale.mesh import create_coarse_mesh

__all__ = ["add_arguments", "run"]


def run(args: argparse.Namespace) -> Report:
    """Solve, compare, write and report. Collective."""
    check_arguments(args)
    on_root(MPI.COMM_WORLD, lambda: _check_outputs(args))
    if args.plot:
        plot.require_picture(args.plot)
    is_resumed = args.checkpoint and MPI.COMM_WORLD.bcast(Path(args.checkpoint).exists())
    network = load_network(args)
    methods.check_problem(network, args)
    outcome = methods.METHODS[args.method](network, args)
    solution, conservative = outcome.solution, args.conservative
    values = {
        "method": args.method,
        "nodes": network.num_nodes,
        "edges": network.num_edges,
        "ranks": network.comm.size,
        "t_end": args.t_end,
        "steps": args.t_end and (args.steps or DEFAULT_STEPS),
        **outcome.values,
    }
    if conservative:
        with outcome.timing("conservative"):
            solution.flux(conservative=True)
        # They were of the rates before this correction.
        values.pop("rate_error_estimates", None)
    labels = methods.labels_of(args)
    values["rates"] = {label: solution.rate(label, conservative=conservative) for label in labels}
    if args.output and not args.series:
        flux = solution.flux(conservative=conservative) if solution.network is network else None
        write_result(args.output, network, outcome.u, flux)
    fields = {args.method: outcome.u}
    if args.compare:
        fields["fine"], values["errors"] = _compare(network, args, outcome)
    if args.plot:
        plot.save(plot.solutions(network, fields, mesh=outcome.mesh), args.plot)
    resumed = (f"the run went on from {args.checkpoint}",) if is_resumed else ()
    values |= {"seconds": outcome.seconds, "notes": network.notes + outcome.notes + resumed}
    return Report(values, _lines(values, network))


def _check_outputs(args: argparse.Namespace) -> None:
    if args.series:
        require_series_path(Path(args.series))
    elif args.output:
        require_result_path(args.output)
    for path in filter(None, (args.save_basis, args.checkpoint)):
        require_writable(path)
    used = {Path(path).resolve(): "the network" for path in (args.file, args.edges) if path}
    outputs = {"-o": args.output, "--plot": args.plot, "--save-basis": args.save_basis}
    outputs["--checkpoint"] = args.checkpoint
    for flag, path in outputs.items():
        taken = dict(used)
        if args.load_basis and flag != "--save-basis":
            taken[Path(args.load_basis).resolve()] = "the saved basis"
        if path and (target := Path(path).resolve()) in taken:
            raise InputError(f"{flag} {path} would overwrite {taken[target]}; name another file")
        if path:
            used[target] = f"the file of {flag}"


def _compare(
    network: Network, args: argparse.Namespace, outcome: methods.Outcome
) -> tuple[Any, dict[str, float]]:
    reference = methods.reference(network, args)
    outcome.seconds["fine"] = sum(reference.seconds.values())
    mesh = outcome.mesh or create_coarse_mesh(network, args.grid)
    return reference.u, {
        "l2": norms.l2_error(network, outcome.u, reference.u),
        "energy": norms.energy_error(network, outcome.u, reference.u),
        "cell_average": norms.cell_average_error(mesh, network, outcome.u, reference.u),
    }


def _lines(values: dict[str, Any], network: Network) -> list[str]:
    when = f"{values['steps']} steps to t = {values['t_end']:g}" if values["t_end"] else "steady"
    rows = [
        ("network", f"{network.num_nodes:,} nodes, {network.num_edges:,} edges, {network.dim}D")
    ]
    rows += [("note", note) for note in values["notes"]]
    rows.append(("method", f"{values['method']}, {when}"))
    if values["coarse_dofs"]:
        patches = f" in {values['patches']:,} patches" if "patches" in values else ""
        apart = values.get("unreduced_nodes")
        exact = f"; {apart:,} nodes in separate clusters are solved exactly" if apart else ""
        rows.append(("coarse unknowns", f"{values['coarse_dofs']:,}{patches}{exact}"))
    if "iterations" in values:
        rows.append(("iterations", f"{values['iterations']:g}" + " a step" * bool(values["t_end"])))
    for label, rate in values["rates"].items():
        error = values.get("rate_error_estimates", {}).get(label)
        doubt = "" if error is None else f" (off by about {error:.2g})"
        rows.append((f"rate in at {label}", f"{rate:.6g}{doubt}"))
    if "error_estimate" in values:
        rows.append(("estimated L2 error", f"{100 * values['error_estimate']:.3g} %"))
    names = {"l2": "L2 error", "energy": "energy error", "cell_average": "cell-average error"}
    rows += [(names[name], f"{100 * e:.3g} %") for name, e in values.get("errors", {}).items()]
    rows.append(("seconds", ", ".join(f"{s} {t:.3g}" for s, t in values["seconds"].items())))
    width = max(len(name) for name, _ in rows)
    return [f"{name:{width}}  {text}" for name, text in rows]
