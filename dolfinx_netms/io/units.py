"""Units of length as people and programs spell them."""

import math
import re

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_OTHER_UNITS = {
    **dict.fromkeys(("\u00b5m", "\u03bcm", "micron", "micrometer"), 1e-6),
    **dict.fromkeys(("angstrom", "\u00e5ngstr\u00f6m", "\u00e5"), 1e-10),
    **{"meter": 1.0, "centimeter": 1e-2, "millimeter": 1e-3, "nanometer": 1e-9},
    **{"km": 1e3, "kilometer": 1e3, "dm": 0.1, "decimeter": 0.1, "picometer": 1e-12},
    **{"inch": 0.0254, "inche": 0.0254, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048},
}
#: The side of a cube of each volume.
_LITRES = {"l": 0.1, "ml": 1e-2, "ul": 1e-3, "\u00b5l": 1e-3, "\u03bcl": 1e-3, "nl": 1e-4}
_LITRES |= {"pl": 1e-5, "fl": 1e-6}

PIXEL = r"(?:px|pixels?|voxels?|vox)"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_WORD = r"[^\W\d_]+"
_POWER_OF_TEN = re.compile(rf"(?:({_NUMBER})\s*[x×*·]\s*)?10(?:\^|\*\*)\(?([-+]?\d+)\)?")
_DECIMAL_COMMA = re.compile(r"^(\D*\d+),(\d+\D*)$")
_PIXELS_PER_UNIT = re.compile(rf"(.*\d.*?){PIXEL}\s*(?:/|per\b|=)(.+)")
_FILLER = re.compile(rf"(?:/|\bper\b)?\s*(?<![a-z]){PIXEL}\b|\b(?:of|are|is|in)\b")
_SEPARATORS = re.compile(r"(?<![a-z])x(?![a-z])|(?<=m)x(?=[\d.])|[\s×*,;()\[\]'\"]|\.$")
_POWER = re.compile(r"(?<=[^\W\d])(?:\^|\*\*)?([23²³])$")


def unit_size(name: str) -> float | None:
    """A named unit of length in metres, or None if it is not one."""
    name = name.strip().lower()
    return METRES.get(name) or _OTHER_UNITS.get(name.removesuffix("s").replace("metre", "meter"))


def unit_sizes(text: str) -> tuple[float, ...] | None:
    """A unit in metres: one size, or one for each axis. None if the text is not understood.

    Example:
        >>> unit_sizes("8 nanometer"), unit_sizes("[2 2 4] mm"), unit_sizes("100 px/cm")
        ((8e-09,), (0.002, 0.002, 0.004), (0.0001,))
    """
    text = text.strip().lower().replace("−", "-")
    if len(text) > 200:
        return None
    if text == "si":
        return (1.0,)
    text = _POWER_OF_TEN.sub(lambda match: f"{match[1] or 1}e{match[2]}", text)
    text = re.sub(r"[dp]pi$", "px/inch", _DECIMAL_COMMA.sub(r"\1.\2", text))
    if not (match := _PIXELS_PER_UNIT.fullmatch(text)):
        return _multiples(text)
    pixels, length = _multiples(f"{match[1]} m"), _multiples(match[2])
    if pixels is None or length is None or len(length) > 1:
        return None
    return tuple(length[0] / count for count in pixels)


def _multiples(text: str) -> tuple[float, ...] | None:
    """Up to three numbers, with a unit after each or after the last."""
    sizes: list[float] = []
    factors: list[float] = []
    plain = _SEPARATORS.sub(" ", _FILLER.sub(" ", text))
    for token in re.findall(rf"{_NUMBER}|{_WORD}|\S", plain):
        if re.fullmatch(_NUMBER, token):
            factors.append(float(token))
        elif size := unit_size(token):
            sizes += [factor * size for factor in factors or [1.0]]
            factors = []
        else:
            return None
    if factors or not 1 <= len(sizes) <= 3 or not all(0 < size < math.inf for size in sizes):
        return None
    # "mm, um" lists the units of two things, and not of two axes.
    if len(set(sizes)) > 1 and not re.search(r"\d", text):
        return None
    return tuple(sizes) if len(set(sizes)) > 1 else (sizes[0],)


def column_unit(text: str) -> float | None:
    """The unit of length behind that of a length, an area or a volume: 1e-6 for "um^3"."""
    text = text.strip()
    if size := _LITRES.get(text.lower()):
        return size
    power = _POWER.search(text)
    base = text[: power.start()] if power else text
    sizes = unit_sizes(base)
    if sizes is None or len(sizes) > 1:
        return None
    if power is None or not (named := unit_size(re.findall(_WORD, base)[-1])):
        return sizes[0]
    # In "1e-18 m^3" the power is not the factor's.
    return float(named * (sizes[0] / named) ** (1 / 2 if power[1] in "2²" else 1 / 3))
