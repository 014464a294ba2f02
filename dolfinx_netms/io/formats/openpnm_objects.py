"""OpenPNM's networks, phases and algorithms."""

from typing import Any

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.formats.arrays import from_arrays
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents, as_column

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
    arrays |= _params_of(network)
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


def _params_of(network: Any) -> dict[str, Column]:
    """OpenPNM keeps these apart from its arrays, PoreSpy's voxel size among them."""
    params = {f"param.{name}": value for name, value in network.params.items()}
    return {
        name: as_column(value) if isinstance(value, list | tuple) else np.asarray(value)
        for name, value in params.items()
        # Those of a file of ours describe arrays that may have been changed since.
        if "param.netms_version" not in params
    }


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
