"""What the npz and VTK files that we write say of the whole network."""

from collections.abc import Mapping

import numpy as np

from dolfinx_netms.io.parsing.contents import Column, Contents
from dolfinx_netms.network.data import NetworkData, real_array

NPZ_VERSION = 1
VTK_VERSION = 1


def facts_of(data: NetworkData) -> dict[str, Column]:
    """What is known of the whole network, as arrays."""
    names = ("physics", "viscosity", "diffusivity", "void_volume", "sides")
    known = {name: getattr(data, name) for name in names}
    return {name: np.atleast_1d(value) for name, value in known.items() if value is not None}


def read_facts(contents: Contents, arrays: Mapping[str, Column]) -> None:
    """Take back what :func:`facts_of` gave. A file need not have any of it."""
    single = {name: values.ravel()[0] for name, values in arrays.items() if values.size == 1}
    if "physics" in single:
        contents.physics = str(single["physics"])
    for name in single.keys() & {"viscosity", "diffusivity"}:
        contents.fluids[name] = float(real_array(f"the {name}", single[name]))
    if "sides" in arrays and arrays["sides"].shape == (3,):
        contents.sides = real_array("the sides", arrays["sides"])
    if "void_volume" in single:
        contents.void_volume = float(real_array("the void volume", single["void_volume"]))
