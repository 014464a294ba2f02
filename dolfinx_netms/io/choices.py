"""What the user tells a reader."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from dolfinx_netms.base.errors import InputError, require_positive
from dolfinx_netms.io.units import METRES, unit_sizes

LAWS = ("hagen-poiseuille", "diffusion", "shape-factor")
PHYSICS = ("hydraulic", "diffusive", "thermal", "electrical")
LAYOUT_ROLES = ("id", "x", "y", "z", "coords", "source", "target", "conns")
GEOMETRY_ROLES = {"radius": 1, "diameter": 1, "length": 1, "area": 2, "shape_factor": 0}
ROLES = (*LAYOUT_ROLES, "conductance", "capacity", *GEOMETRY_ROLES, "hematocrit")
IN_VIVO = "in-vivo"
HOW_TO_GIVE_UNIT = "--length-unit (in Python, length_unit=)"


class UndecidedError(InputError):
    """A file that is sound, but leaves a choice of coefficients to the user."""


@dataclass(frozen=True)
class Choices:
    """The options of ``read_network``, checked."""

    law: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    length_unit: str | float | None = None
    viscosity: Any = None
    diffusivity: Any = None
    only: Mapping[str, Any] = field(default_factory=dict)
    edges: Any = None
    coordinates: Any = None
    physics: str | None = None
    throat_volume: bool | None = None

    def __post_init__(self) -> None:
        for name, value in (("viscosity", self.viscosity), ("diffusivity", self.diffusivity)):
            if isinstance(value, Real):
                require_positive(f"the {name}", value)
        if self.law is not None and self.law not in LAWS:
            raise InputError(f"the law {self.law!r} is unknown; the laws are: {', '.join(LAWS)}")
        if not isinstance(self.columns, Mapping) or not isinstance(self.only, Mapping):
            raise InputError("columns and only must be dictionaries, such as {'radius': 'r'}")
        for role in self.columns:
            if role not in ROLES:
                raise InputError(f"the role {role!r} is unknown; the roles are: {', '.join(ROLES)}")
        if self.law is not None and "conductance" in self.columns:
            raise InputError("choose either a law or a conductance column, not both")
        if self.columns.keys() >= {"radius", "diameter"}:
            raise InputError("choose either a radius or a diameter column, not both")
        if self.physics is not None and self.physics not in PHYSICS:
            raise InputError(f"the physics {self.physics!r} is not one of: {', '.join(PHYSICS)}")
        if self.law and self.physics not in (None, physics_of_law(self.law)):
            raise InputError(f"the {self.law} law gives no {self.physics} conductances")
        if "hematocrit" in self.columns and self.viscosity is not None and not self.in_vivo:
            raise InputError(f"a hematocrit is only for the viscosity {IN_VIVO!r}")
        if self.throat_volume not in (None, True, False):
            raise InputError(f"throat_volume must be True or False, not {self.throat_volume!r}")
        _ = self.metres

    @property
    def in_vivo(self) -> bool:
        """Whether the viscosity is to be that of blood."""
        if self.viscosity is None:
            return "hematocrit" in self.columns
        return isinstance(self.viscosity, str) and self.viscosity == IN_VIVO

    @property
    def wanted_physics(self) -> str | None:
        """The physics that the options name, or imply by naming a fluid."""
        if self.physics or self.law:
            return self.physics or physics_of_law(str(self.law))
        if self.viscosity is not None or self.in_vivo:
            return "hydraulic"
        return None if self.diffusivity is None else "diffusive"

    @property
    def has_geometry(self) -> bool:
        """Whether the user has named any size of the edges."""
        return bool(self.columns.keys() & GEOMETRY_ROLES.keys())

    @property
    def named_columns(self) -> set[str]:
        """The columns that any option names."""
        given = (*self.columns.values(), *self.only, self.viscosity, self.diffusivity)
        return {name for name in given if isinstance(name, str)}

    @property
    def metres(self) -> float:
        """The file's unit of length, in metres."""
        if self.length_unit is None:
            return 1.0
        if not isinstance(self.length_unit, str):
            return require_positive("the length unit", self.length_unit)
        try:
            (size,) = unit_sizes(self.length_unit) or (float(self.length_unit),)
        except ValueError:
            raise InputError(
                f"the length unit {self.length_unit!r} is unknown; "
                f"give one of {', '.join(METRES)}, or a size in metres"
            ) from None
        return require_positive("the length unit", size)

    def require_unused(self, *, but: str = "") -> None:
        """Refuse a second source that this format would ignore."""
        if self.edges is not None and but != "edges":
            raise InputError("a file of edges is only for a table of nodes")
        if self.coordinates is not None and but != "coordinates":
            raise InputError("coordinates are only for a matrix or a graph")


def physics_of_law(law: str) -> str:
    """What a law's conductances are for."""
    return "diffusive" if law == "diffusion" else "hydraulic"


def how_to_choose(role: str, example: str = "NAME") -> str:
    """The option that picks a column, on the command line and in Python."""
    assignment = shlex.quote(f"{role}={example}")
    return f"--column {assignment} (in Python, columns={{{role!r}: {example!r}}})"
