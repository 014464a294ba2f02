"""OpenPNM's networks, phases and algorithms, in both directions."""

from typing import Any

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import collective_errors
from dolfinx_netms.base.stack import load_openpnm
from dolfinx_netms.io import names
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.columns import Column, Contents
from dolfinx_netms.io.export import Export, Fields, gather_export
from dolfinx_netms.io.npz import from_arrays, openpnm_arrays
from dolfinx_netms.network.graph import Network

#: What an algorithm's conductance is for, by the quantity that it solves for.
_PHYSICS = {
    "pore.pressure": "hydraulic",
    "pore.concentration": "diffusive",
    "pore.temperature": "thermal",
    "pore.voltage": "electrical",
}
_FLUID_KEYS = ("pore.viscosity", "throat.viscosity", "pore.diffusivity", "throat.diffusivity")


def from_openpnm(source: Any, choices: Choices) -> Contents:
    """The network, with the conductances and fluids of the phases that the source stands for."""
    network = source.network
    arrays = {name: np.asarray(values) for name, values in dict.items(network)}
    phases = list(network.project.phases)
    is_phase = any(source is phase for phase in phases)
    if not is_phase and not isinstance(source, list) and source is not network:
        return _from_algorithm(source, _without_conductances(arrays), choices)
    phases = [source] if is_phase else phases
    conductances = {
        f"{phase.name}.{name}": np.asarray(values)
        for phase in phases
        for name, values in dict.items(phase)
        if name.startswith("throat.") and "conductance" in name
    }
    if is_phase and conductances:
        arrays = _without_conductances(arrays)
    for phase in phases:
        arrays |= _fluid_of(phase)
    return from_arrays(arrays | conductances, choices)


def _fluid_of(phase: Any) -> dict[str, Column]:
    stored = dict(dict.items(phase))
    return {f"{phase.name}.{key}": np.asarray(stored[key]) for key in _FLUID_KEYS if key in stored}


def _from_algorithm(algorithm: Any, arrays: dict[str, Column], choices: Choices) -> Contents:
    """What the algorithm's settings name is what it solves with."""
    settings = algorithm.settings
    try:
        key = settings["conductance"]
        phase = algorithm.network.project[settings["phase"]]
        arrays[key] = np.asarray(phase[key])
    except (AttributeError, KeyError) as error:
        raise InputError(f"the algorithm {algorithm.name} has no conductance: {error}") from None
    contents = from_arrays(arrays | _fluid_of(phase), choices)
    if choices.legacy:
        return contents
    contents.roles["conductance"] = key.removeprefix("throat.")
    if names.physics(key) is None:
        contents.physics = _PHYSICS.get(settings["quantity"])
    if volume := getattr(settings, "pore_volume", None):
        if volume not in arrays and volume != "pore.volume":
            raise InputError(f"the network lacks {volume}, the pore_volume of {algorithm.name}")
        contents.roles["capacity"] = volume.removeprefix("pore.")
    return contents


def _without_conductances(arrays: dict[str, Column]) -> dict[str, Column]:
    return {name: values for name, values in arrays.items() if "conductance" not in name}


def to_openpnm(
    network: Network,
    *,
    node_fields: Fields | None = None,
    edge_fields: Fields | None = None,
    into: Any = None,
) -> Any:
    """A network and its fields as an OpenPNM network, on rank 0. Collective.

    Edges keep their order and direction, so the signs of fluxes hold.

    Args:
        network: The network. Its conductance becomes ``throat.conductance``, and its capacity
            ``pore.volume``.
        node_fields: Named arrays over this rank's nodes. ``u`` becomes ``pore.u``.
        edge_fields: Named arrays over this rank's edges.
        into: An OpenPNM network or phase on rank 0, with the same pores and throats. It is given
            the fields alone, and no new network is made.

    Returns:
        The OpenPNM object on rank 0, and None elsewhere.
    """
    export = gather_export(network, node_fields, edge_fields)
    openpnm = load_openpnm()
    with collective_errors(network.comm):
        if export is None:
            return None
        if into is not None:
            return _fill(into, export)
        arrays = openpnm_arrays(export)
        made = openpnm.network.Network()
        made.update(arrays)
        return made


def _fill(target: Any, export: Export) -> Any:
    if not isinstance(target, dict) or not hasattr(target, "network"):
        raise InputError(f"into must be an OpenPNM network or phase, not {type(target).__name__}")
    theirs, ours = target.network["throat.conns"], export.data.edges
    if not export.edge_fields:
        theirs, ours = np.sort(theirs), np.sort(ours)
    if len(export.data.x) != target.network.Np or not np.array_equal(theirs, ours):
        raise InputError(
            f"{target.network.name} ({target.network.Np} pores, {len(theirs)} throats) is not "
            f"this network ({len(export.data.x)} nodes, {len(ours)} edges) in the same order"
        )
    arrays = {
        f"{item}.{name.removeprefix(f'{item}.')}": values
        for item, fields in (("pore", export.node_fields), ("throat", export.edge_fields))
        for name, values in fields.items()
    }
    for name in arrays.keys() & {"pore.coords", "throat.conns"}:
        raise InputError(f"a field cannot replace {name}")
    target.update(arrays)
    return target
