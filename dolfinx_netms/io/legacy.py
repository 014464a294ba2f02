"""The networks that release 0.1.0 made of its sources, for the bases that were saved with it.

That release knew less. So its reading is today's, with all that it did not know taken away.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.interpretation import polylines
from dolfinx_netms.io.interpretation.centrelines import average_points
from dolfinx_netms.io.interpretation.conductance import find_conductance
from dolfinx_netms.io.interpretation.fluid import PROPERTIES, fluid_columns
from dolfinx_netms.io.interpretation.pipeline import assemble, lay_out
from dolfinx_netms.io.interpretation.quantities import Quantities
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.network.data import NetworkData

#: How the keys start of the edges' columns that meant nothing to it.
_UNKNOWN = (
    *("resistance", "hydraulicresistance", "transmissibility", "hydraulicfactor"),
    *names.SIZE_FACTORS["diffusive"],
)
_CONDUIT_LENGTHS = ("conduitlength", "pore1length", "pore2length")
_PHASES = ("phase", "phases", "domaintype")
_WEIGHTS = ("weight", "w", "g", "cond")


class _Quantities(Quantities):
    """Any column with the word serves, nodes with a radius are spheres, and nothing is periodic."""

    def is_eligible(self, name: str) -> bool:
        return True

    def are_pores(self, node_radius: Floats, edge_radius: Floats) -> bool:
        return True

    @property
    def radius_is_from_area(self) -> bool:
        return False

    @cached_property
    def distance(self) -> Floats:
        return polylines.lengths_of(self.x, self.ends)


def interpret_as_release_0_1(contents: Contents, choices: Choices) -> NetworkData:
    """The network that release 0.1.0 made, errors included."""
    if (
        choices.diffusivity is not None
        and choices.wanted_physics == "diffusive"
        and not (choices.law or choices.physics)
    ):
        contents.warn("the diffusivity is not used: release 0.1.0 needed the law 'diffusion' too")
        choices = replace(choices, diffusivity=None)
    _forget_statements(contents)
    found = _Quantities(**vars(lay_out(contents, choices)))
    if not contents.has_coordinates:
        raise InputError("the nodes have no coordinates, and release 0.1.0 read no such network")
    _set_unknown_columns_aside(found)
    _choose_conductance(found)
    return assemble(found, find_conductance(found), choices)


def _forget_statements(contents: Contents) -> None:
    """Units, fluids and the shapes of lines."""
    if contents.centrelines is not None:
        average_points(contents, contents.centrelines)
    if contents.polyline is not None:
        share = polylines.polyline_shares(contents, contents.nodes.columns["coords"])
        if share is not None:
            polylines.share_out(contents.edges, share, polylines.totals(contents.edges))
    contents.centrelines = contents.polyline = contents.joins = None
    contents.transform = contents.spheres = None
    # PoreSpy's voxel size tells the sample's sides, and leaves the network as it is.
    contents.parameters = {k: v for k, v in contents.parameters.items() if k == "param.voxel_size"}
    contents.fluids = {}
    contents.roles = {}
    contents.kind = "pores"
    for table in (contents.nodes, contents.edges):
        bare = {name: name.removesuffix(f" ({unit})") for name, unit in table.units.items()}
        table.columns = {bare.get(name, name): values for name, values in table.columns.items()}
        table.units = {}


def _set_unknown_columns_aside(found: Quantities) -> None:
    edges = found.edges
    starts = _UNKNOWN if found.contents.has_conduits else _UNKNOWN + _CONDUIT_LENGTHS
    spelled = {name: (names.key(name), "".join(names.words(f"_ {name}"))) for name in edges.columns}
    unknown = [name for name in spelled if any(key.startswith(starts) for key in spelled[name])]
    factors = [name for name in edges.columns if names.key(name).startswith("hydraulicsizefactor")]
    whole = names.find("hydraulic_size_factors", factors)
    has_own = found.has("conductance") and not found.choices.law
    unknown += [name for name in factors if name != whole or has_own]
    if names.usual("length", edges.columns):
        unknown += [name for name in edges.columns if names.key(name) == "totallength"]
    if not (found.is_chosen("capacity") or found.candidates("capacity", found.nodes)):
        unknown += [name for name in edges.columns if names.key(name) in ("volume", "vol")]
    edges.set_aside(unknown, found.choices)
    for table in (found.nodes, edges):
        fluids = [column for name in PROPERTIES.values() for column in fluid_columns(table, name)]
        phases = [name for name in table.columns if names.key(name) in _PHASES]
        table.set_aside(fluids + phases, found.choices)


def _choose_conductance(found: Quantities) -> None:
    """The one column of conductances, whatever its physics; or else a lone weight."""
    columns = found.candidates("conductance", found.edges)
    others = found.unexplained()
    is_weight = len(others) == 1 and names.key(others[0]) in _WEIGHTS
    if not columns and is_weight:
        weight = found.edges.numbers(others[0])
        like_length = (weight > 0.99 * found.distance) & (weight < 2 * found.distance)
        columns = others if like_length.mean() < 0.9 or np.ptp(weight) == 0 else []
    if len(columns) == 1:
        found.contents.roles["conductance"] = columns[0]
