"""What the name of a column says: its role, and its unit."""

import re
from collections.abc import Iterable

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.units import column_unit

_ITEMS = {"pore", "throat", "node", "edge", "link", "vertex", "segment", "point"}
_BRACKETED = re.compile(r"\s*[(\[]\s*([^\W\d][^()\[\]]*)[)\]]\s*$")
_SUFFIXED = re.compile(r"(?:[_ /]|\s/\s)((?:[cmun\u00b5\u03bc]?m|microns?)\^?[23²³]?)$")
#: A unit with a factor, such as "(8 nm)" or "[1e-6 m]".
_WITH_FACTOR = re.compile(
    r"\s*[(\[]\s*([\d.][-+\d.,eE^* ]*(?:[cmun\u00b5\u03bc]m| [^\W\d])[^()\[\]]*)[)\]]\s*$"
)


def _axis(letter: str) -> set[str]:
    kinds = ("coord", "coords", "coordinate", "coordinates", "pos", "position", "centroid")
    return {letter, *(letter + kind for kind in kinds), *(kind + letter for kind in kinds)}


def _end(stems: str) -> set[str]:
    endings = ("", "node", "id", "pore", "vertex", "nodeid", "index")
    return {stem + ending for stem in stems.split() for ending in endings}


#: Names for an edge's ends that mean it only together.
END_PAIRS = [
    (stem + first, stem + second)
    for stem in ("node", "pore", "vertex", "point", "nodeid", "end", "id", "n", "p", "v", "")
    for first, second in ("01", "12", "ij", "uv", "ab")
] + [("1id", "2id"), ("node1id", "node2id")]

#: Names that leave no doubt, as :func:`key` spells them.
USUAL = {
    "id": {"id", "index", "idx", "name", "number", "no", "nr", "node", "pore", "vertex", "point"},
    "x": _axis("x"),
    "y": _axis("y"),
    "z": _axis("z"),
    "coords": {"coords", "coordinates", "pos", "position", "positions", "xyz", "points", "nodes"},
    "source": _end("source src from start tail"),
    "target": _end("target tgt dst to end head"),
    "conns": {"conns", "edges", "connectivity", "connections", "links", "segments"},
    "conductance": {"conductance"},
    "capacity": {"capacity", "volume", "vol"},
    "radius": {"radius", "r", "rad", "radii"},
    "diameter": {"diameter", "d", "diam", "dia"},
    "length": {"length", "l", "len"},
    "area": {"area", "crosssectionalarea", "crosssection"},
    "shape_factor": {"shapefactor"},
    "hematocrit": {"hematocrit", "haematocrit", "hd", "hct", "dischargehematocrit"},
}
#: Columns whose values name sets of nodes.
LABEL_KEYS = {"label", "labels", "boundary", "boundarylabel", "marker", "tag", "type", "bc"}
_POWERS = {"radius": 1, "diameter": 1, "length": 1, "perimeter": 1, "area": 2, "volume": 3}
#: How the keys start of conductances for a viscosity or a diffusivity of 1.
SIZE_FACTORS = {
    "hydraulic": ("hydraulicfactor", "hydraulicsizefactor", "transmissibility"),
    "diffusive": ("diffusivefactor", "diffusivesizefactor"),
}
_PHYSICS = {
    "hydraulic": {"hydraulic", "flow", "viscous"},
    "diffusive": {"diffusive", "diffusion", "diffusional"},
    "thermal": {"thermal", "heat"},
    "electrical": {"electrical", "electric", "electronic", "ionic"},
    "advective": {"ad", "advective"},
}
_STATISTICS = {
    *("min", "minimum", "minimal", "max", "maximum", "maximal", "range", "iqr"),
    *("std", "sd", "stdev", "stddev", "dev", "deviation", "sigma", "var", "variance"),
    *("err", "error", "sem", "cv"),
}


def split_unit(name: str) -> tuple[str, str | None]:
    """A name such as "radius (um)" or "radius_um", apart from its unit."""
    end = name[-40:]
    match = _BRACKETED.search(end) or _WITH_FACTOR.search(end) or _SUFFIXED.search(end)
    return (name[: -len(match[0])], match[1].strip()) if match else (name, None)


def stated_metres(name: str) -> float | None:
    """The unit of length in a column's name, in metres: 1e-6 for "volume (um^3)"."""
    unit = split_unit(name)[1]
    return None if unit is None else column_unit(unit)


def words(name: str) -> list[str]:
    """The words of a name in lower case, without its unit or a leading "pore" or "throat"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(name.strip())[0])
    found = re.findall(r"[^\W_]+", spaced.lower())
    return found[1:] if len(found) > 1 and found[0] in _ITEMS else found


def key(name: str) -> str:
    """One spelling for "Pore Volume", "pore.volume" and "VOLUME (m3)"."""
    joined = "".join(words(name))
    for item in _ITEMS:
        if joined.startswith(item) and joined[len(item) :] in _PLAIN_NAMES:
            return joined[len(item) :]
    return joined


_PLAIN_NAMES = {"id", "volume", "radius", "diameter", "length", "conductance", "capacity"}


def usual(role: str, names: Iterable[str]) -> list[str]:
    """The names that are a usual one for a role."""
    return [name for name in names if key(name) in USUAL[role]]


def containing(endings: tuple[str, ...], names: Iterable[str]) -> list[str]:
    """The names that hold one of the words, such as "inscribed_diameter" for "diameter"."""
    return [
        name
        for name in names
        if any(word.endswith(endings) for word in words(name))
        and not {"squared", "clay", "surface"} & set(words(name))
    ]


def stated_lengths(names: Iterable[str]) -> list[str]:
    """The names of lengths along the edges. A chord's is not one."""
    names = list(names)
    found = usual("length", names) or containing(("length",), names)
    return [name for name in found if "chord" not in words(name)]


def is_statistic(name: str) -> bool:
    """Whether a name is that of an extreme or a spread, and so not of the quantity itself."""
    found = set(words(name))
    # The largest sphere that fits in a vessel has the vessel's radius.
    if "inscribed" in found:
        found -= {"max", "maximum", "maximal"}
    joined = re.match(r"(min|max|std)(radius|diameter|length)", key(name))
    return bool(found & _STATISTICS or joined)


def is_diameter(name: str) -> bool:
    """Whether a size is a diameter, and not a radius."""
    return "diameter" in key(name) or key(name) in USUAL["diameter"]


def is_about_units(name: str) -> bool:
    """Whether a name is that of a unit or of a voxel's size, and so of no column."""
    return bool(re.search(r"units?$|(voxel|pixel)(size|spacing)s?$", key(name)))


def is_section(name: str) -> bool:
    """Whether an area is that of a cross-section, and not of a wall or a surface."""
    return key(name) in USUAL["area"] or bool(re.search("section|lumen|luminal", key(name)))


def is_reserved(name: str, item: str) -> bool:
    """Whether the name of a further column would pass for a unit, a place or a coefficient."""
    if item == "node":
        roles: tuple[str, ...] = ("id", "x", "y", "z", "coords", "capacity")
    else:
        roles = ("source", "target", "conns", "conductance")
    return bool(split_unit(name)[1]) or any(key(name) in USUAL[role] for role in roles)


def physics(name: str) -> str | None:
    """What a conductance is for, if its name says so."""
    found = set(words(name))
    return next((kind for kind, marks in _PHYSICS.items() if found & marks), None)


def length_power(name: str) -> int:
    """1 if the name is that of a length, 2 of an area, 3 of a volume; else 0."""
    for role, power in (("radius", 1), ("diameter", 1), ("length", 1)):
        if key(name) in USUAL[role]:
            return power
    if key(name) == "vol" or key(name).startswith(SIZE_FACTORS["hydraulic"]):
        return 3
    if key(name).startswith(SIZE_FACTORS["diffusive"]):
        return 1
    powers = [power for word, power in _POWERS.items() if word in key(name)]
    ratio = {"per", "fraction", "ratio", "conductance"} & set(words(name))
    return 0 if ratio or len(powers) != 1 else powers[0] * (2 if "squared" in key(name) else 1)


def find(wanted: str, names: Iterable[str]) -> str | None:
    """The column that the user means: the same name, or else the same but for its spelling."""
    names = list(names)
    if wanted in names:
        return wanted
    same = [name for name in names if key(name) == key(wanted)]
    if len(same) > 1:
        raise InputError(f"{wanted!r} could be any of the columns {listed(same)}")
    return same[0] if same else None


def listed(names: Iterable[str]) -> str:
    """Names for a message."""
    quoted = [repr(name[:60]) for name in names]
    return ", ".join(quoted[:30] + ["..."] * (len(quoted) > 30)) or "none"
