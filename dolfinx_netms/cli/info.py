"""Describe a network file, and suggest how to solve it."""

import argparse
from dataclasses import asdict
from typing import Any

import numpy as np

from dolfinx_netms.cli.reading import add_reader_arguments, load_network, reader_options
from dolfinx_netms.cli.report import Report
from dolfinx_netms.io import read_network
from dolfinx_netms.io.choices import LAYOUT_ROLES, UndecidedError
from dolfinx_netms.network import embedding
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.summary import positive_range, summarise
from dolfinx_netms.spaces.multiscale.mesh import suggest_grid

#: Below this size a fine run takes seconds, and only very many runs repay a multiscale space.
_LARGE = 200_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_reader_arguments(parser)


def run(args: argparse.Namespace) -> Report:
    """Describe the file. One that leaves its coefficients open is described without them."""
    try:
        values = _values(load_network(args))
    except UndecidedError as error:
        options = reader_options(args)
        layout = {role: name for role, name in options["columns"].items() if role in LAYOUT_ROLES}
        options["columns"] = layout | {"conductance": 1, "capacity": 1}
        options |= dict.fromkeys(("law", "physics", "viscosity", "diffusivity", "throat_volume"))
        try:
            values = _values(read_network(args.file, **options))
        except UndecidedError:
            options["length_unit"] = "m"
            values = _values(read_network(args.file, **options))
        made_up = ("conductance:", "diffusive_factor", "capacity:", "length unit:")
        values["notes"] = [note for note in values["notes"] if not note.startswith(made_up)]
        values["ranges"] |= {"conductance": None, "capacity": None}
        values["undecided"] = str(error)
    return Report(values, _lines(values))


def _values(network: Network) -> dict[str, Any]:
    arrays = {"conductance": network.conductance, "capacity": network.capacity}
    for name in ("radius", "length"):
        if name in network.edge_data and network.edge_data[name].dtype.kind in "iuf":
            arrays[name] = network.edge_data[name].astype(np.float64)
    return {
        "nodes": network.num_nodes,
        "edges": network.num_edges,
        "dim": network.dim,
        "physics": network.physics,
        "box": network.box.tolist(),
        "clusters": network.num_clusters,
        **asdict(summarise(network)),
        "ranges": {name: positive_range(network.comm, values) for name, values in arrays.items()},
        "node_data": list(network.node_data),
        "edge_data": list(network.edge_data),
        "notes": list(network.notes),
        "undecided": None,
        "suggested_grid": list(suggest_grid(network)),
        "suggested_method": "fine" if network.num_nodes < 10 * _LARGE else "multiscale",
    }


def _advice(values: dict[str, Any]) -> str:
    grid = ",".join(map(str, values["suggested_grid"]))
    space = f"--method multiscale with --basis probe, or with --grid {grid} --tol E"
    if values["suggested_method"] == "multiscale":
        return f"{space}; --method fine for one steady solve"
    runs = "many" if values["nodes"] >= _LARGE else "very many"
    return f"--method fine; for {runs} runs, {space}"


def _lines(values: dict[str, Any]) -> list[str]:
    sides = zip(*values["box"], strict=True)
    changes = [
        f"{values[name]:,} {what}"
        for name, what in (
            ("repeated_edges", "repeated edges add up"),
            ("loops", "loops are ignored"),
            ("zero_edges", "edges of conductance 0 are ignored"),
        )
        if values[name]
    ]
    ranges = {
        name: "{:.3g} to {:.3g}".format(*span) if span else "none above 0"
        for name, span in values["ranges"].items()
    }
    if values["undecided"]:
        ranges |= dict.fromkeys(("conductance", "capacity"), "not chosen yet; see below")
    elif values["zero_capacities"]:
        ranges["capacity"] += f", and 0 at {values['zero_capacities']:,} nodes"
    rows = [
        ("nodes", f"{values['nodes']:,} in {values['dim']}D"),
        ("edges", f"{values['edges']:,}"),
        (
            "box",
            " x ".join(f"[{low:.6g}, {high:.6g}]" for low, high in sides)
            * (embedding.NOTE not in values["notes"]),
        ),
        (
            "clusters",
            f"{values['clusters']:,} connected components; "
            f"nodes in the largest: {values['largest_cluster']:,}, "
            f"isolated: {values['isolated_nodes']:,}",
        ),
        ("labels", ", ".join(f"{name} ({count:,})" for name, count in values["labels"].items())),
        ("physics", values["physics"]),
        *ranges.items(),
        ("merged, dropped", "; ".join(changes) or "nothing"),
        ("node data", ", ".join(values["node_data"])),
        ("edge data", ", ".join(values["edge_data"])),
        *(("note", note) for note in values["notes"]),
        ("to decide", values["undecided"]),
        ("suggested", _advice(values)),
    ]
    return [f"{name:<16} {text}" for name, text in rows if text]
