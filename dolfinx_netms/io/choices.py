"""What the user tells a reader."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dolfinx_netms.base.errors import InputError, require_positive

LAWS = ("hagen-poiseuille", "diffusion", "shape-factor")
LAYOUT_ROLES = ("id", "x", "y", "z", "coords", "source", "target", "conns")
GEOMETRY_ROLES = {"radius": 1, "diameter": 1, "length": 1, "area": 2, "shape_factor": 0}
ROLES = (*LAYOUT_ROLES, "conductance", "capacity", *GEOMETRY_ROLES)

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_SPELLINGS = {"\u00b5m": "um", "\u03bcm": "um", "micron": "um", "microns": "um"}


class UndecidedError(InputError):
    """A file that is sound, but leaves a choice of coefficients to the user."""


@dataclass(frozen=True)
class Choices:
    """The options of ``read_network``, checked."""

    law: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    length_unit: str | float | None = None
    viscosity: float = 1e-3
    diffusivity: float = 1e-9
    only: Mapping[str, Any] = field(default_factory=dict)
    edges: Any = None
    coordinates: Any = None

    def __post_init__(self) -> None:
        require_positive("the viscosity", self.viscosity)
        require_positive("the diffusivity", self.diffusivity)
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
        _ = self.metres

    @property
    def metres(self) -> float:
        """The file's unit of length, in metres."""
        if self.length_unit is None:
            return 1.0
        if not isinstance(self.length_unit, str):
            return require_positive("the length unit", self.length_unit)
        try:
            size = unit_size(self.length_unit) or float(self.length_unit)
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

    def viscosity_in(self, law: str) -> float | None:
        """The viscosity, if the law uses it."""
        return None if law == "diffusion" else self.viscosity

    def describe_law(self, law: str) -> str:
        """A law and its constant, for the notes."""
        if law == "diffusion":
            return f"{law} law, diffusivity {self.diffusivity:g} m^2/s"
        return f"{law} law, viscosity {self.viscosity:g} Pa s"


def unit_size(name: str) -> float | None:
    """A named unit of length in metres, or None if it is not one."""
    name = name.strip().lower()
    return METRES.get(_SPELLINGS.get(name, name))


def how_to_choose(role: str, example: str = "NAME") -> str:
    """The option that picks a column, on the command line and in Python."""
    return f"--column {role}={example} (in Python, columns={{{role!r}: {example!r}}})"
