"""The viscosity or the diffusivity: the user's, the source's own, or the default."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, reject_any, require_positive
from dolfinx_netms.io.choices import IN_VIVO
from dolfinx_netms.io.interpretation.quantities import Quantities
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Table
from dolfinx_netms.io.parsing.text import to_number
from dolfinx_netms.network.data import DEFAULT_DIFFUSIVITY, DEFAULT_VISCOSITY
from dolfinx_netms.network.laws import blood_viscosity

#: The property of the fluid that each physics needs.
PROPERTIES = {"hydraulic": "viscosity", "diffusive": "diffusivity"}
_DEFAULTS = {"viscosity": DEFAULT_VISCOSITY, "diffusivity": DEFAULT_DIFFUSIVITY}
_SI = {"viscosity": "Pa s", "diffusivity": "m^2/s"}
_UNITS = {
    "viscosity": {"pas": 1.0, "mpas": 1e-3, "cp": 1e-3, "p": 0.1, "poise": 0.1},
    "diffusivity": {"m2s": 1.0, "cm2s": 1e-4, "mm2s": 1e-6, "um2s": 1e-12},
}


@dataclass(frozen=True)
class Fluid:
    """A viscosity or a diffusivity.

    Attributes:
        name: Which of the two.
        values: Of shape (edges or 1, 3): in the first pore, the throat and the second pore.
        origin: Where they came from, for the notes.
    """

    name: str
    values: Floats
    origin: str = ""

    @property
    def constant(self) -> float | None:
        """The value, if it is the same everywhere."""
        if self.values.size and np.ptp(self.values) <= 1e-12 * self.values.max():
            return float(self.values[0, 1])
        return None

    def resistivity(self, parts: int) -> Floats:
        """What multiplies the resistances of a tube, or of the three parts of a conduit."""
        values = self.values if parts == 3 else self.values[:, 1:2]
        return values if self.name == "viscosity" else 1 / values

    def __str__(self) -> str:
        size = "per edge" if self.constant is None else f"{self.constant:g} {_SI[self.name]}"
        return f"{self.name} {size}{self.origin and ' from '}{self.origin}"


def uniform(name: str, value: float, origin: str = "") -> Fluid:
    """One value everywhere."""
    return Fluid(name, np.full((1, 3), require_positive(f"the {name}", value)), origin)


def default_fluid(name: str) -> Fluid:
    """Water, or a small solute in it."""
    return uniform(name, _DEFAULTS[name])


def given_fluid(found: Quantities, name: str) -> Fluid | None:
    """What the user asked for: a number, an array, a column, or the law for blood."""
    if name == "viscosity" and found.choices.in_vivo:
        return _blood(found)
    choice = getattr(found.choices, name)
    if choice is None:
        return None
    if isinstance(choice, str):
        for table in (found.edges, found.nodes):
            if (column := names.find(choice, table.columns)) is not None:
                return _from_column(found, name, table, column)
        if (number := to_number(choice)) is None:
            raise InputError(
                f"the {name} must be a number, a column{f' or {IN_VIVO}' * (name == 'viscosity')}, "
                f"not {choice!r}; the edges' columns are {names.listed(found.edges.columns)}"
            )
        choice = number
    values = found.given(name, found.edges, choice)
    if not np.ndim(choice):
        return uniform(name, float(choice))
    return _positive(found, Fluid(name, np.repeat(values.values[:, None], 3, 1), values.origin))


def fluid_columns(table: Table, name: str) -> list[str]:
    """The columns that hold the property, each perhaps for another phase."""
    return [
        column
        for column, values in table.columns.items()
        if values.dtype != bool
        and names.words(column.partition("|")[0] if " | " not in column else column)[-1:] == [name]
        and not {"kinematic", "relative", "thermal", "effective"} & set(names.words(column))
        and not names.is_statistic(column)
    ]


def owner_of(table: Table, column: str) -> str | None:
    """The phase that a column belongs to. OpenPNM 1 wrote it after a bar."""
    return table.owners.get(column) or (column.partition("|")[2] or None)


def stated_fluid(found: Quantities, name: str, phase: str | None = None) -> Fluid | None:
    """What the source says, for one of its phases if the conductances are that one's."""
    setting = found.contents.fluids.get(name)
    if setting == IN_VIVO:
        return _blood(found)
    if setting is not None:
        return uniform(name, float(setting), "the file")
    fluids = []
    for table in (found.edges, found.nodes):
        columns = fluid_columns(table, name)
        columns = [c for c in columns if phase is None or owner_of(table, c) in (phase, None)]
        if len(columns) > 1:
            return None
        try:
            fluids += [_from_column(found, name, table, column) for column in columns]
        except InputError:
            # The user did not ask for this column. Where it would matter, they are warned.
            return None
    if len(fluids) == 2:
        in_throats, in_pores = fluids
        values = np.where([False, True, False], in_throats.values, in_pores.values)
        return Fluid(name, values, in_throats.origin)
    return fluids[0] if fluids else None


def _from_column(found: Quantities, name: str, table: Table, column: str) -> Fluid:
    values = found.column(name, table, column).values
    if unit := names.split_unit(column)[1]:
        spelled = unit.lower().translate({0xB5: "u", 0x3BC: "u", 0xB2: "2"})
        size = _UNITS[name].get("".join(filter(str.isalnum, spelled)))
        if size is None:
            raise InputError(f"the unit of {column!r} is not known; give the {name} in {_SI[name]}")
        values = values * size
    if table is found.nodes:
        first, second = values[found.ends].T
        parts = np.column_stack([first, (first + second) / 2, second])
    else:
        parts = np.repeat(values[:, None], 3, axis=1)
    return _positive(found, Fluid(name, parts, repr(column)))


def _positive(found: Quantities, fluid: Fluid) -> Fluid:
    reject_any(
        ~(np.isfinite(fluid.values) & (fluid.values > 0)).all(axis=1),
        "edges",
        lambda e: (
            f"{found.edge(e)} has {fluid.name} {fluid.values[e].min():g}, from {fluid.origin}; "
            "it must be finite and above zero"
        ),
    )
    return fluid


def _blood(found: Quantities) -> Fluid:
    radius = found.take("radius")
    hematocrit = found.take("hematocrit")
    if radius is None:
        raise found.missing("radius, which the in vivo law needs")
    if hematocrit is None:
        raise found.edges.lacks("hematocrit, which the in vivo law needs", "hematocrit")
    # A vessel without width carries nothing, whatever is in it.
    diameter = np.where(radius.values > 0, 2 * radius.values, 1.0)
    values = blood_viscosity(diameter, hematocrit.values)
    origin = f"the in vivo law for rat blood, hematocrit from {hematocrit.origin}"
    return Fluid("viscosity", np.repeat(values[:, None], 3, axis=1), origin)
