"""What titles and comments say of units and scales."""

import json
import re
from collections.abc import Iterator
from typing import Any

from dolfinx_netms.io.units import PIXEL, unit_sizes

_LENGTHS = r"lengths?|spatial|distances?|coordinates?|coords|positions?|xyz"
_SIZES = r"radius|radii|diameters?"
_OTHER_QUANTITIES = re.compile(
    r"(?i)(pressure|time|flow|rate|temperature|viscosity|conduct\w+|mass|velocity|angle|volume)s?"
)
_UNIT = re.compile(r"(?i)(?:([a-z]+)[ _-])?(?<![a-z])units?\b[\"']?[ \t]*([:=]?)")
_GIVEN_IN = re.compile(rf"(?i)\b({_LENGTHS}|{_SIZES})(?: (?:are|is|given))* in\b")
_PIXEL_SIZE = re.compile(rf"(?i)\b({PIXEL}[ _-]?(?:size|spacing)s?|resolution)[ \t]*[:=]?")
_LONGEST_LINE = 10_000


def comments_of(text: str, mark: str) -> str:
    """The lines that start with a mark."""
    return "\n".join(re.findall(rf"(?m)^[ \t]*{mark}(.*)", text[: 2**20]))


def header_parameters(text: str) -> dict[str, Any]:
    """The statements in some lines of prose or of JSON, named as a file's attributes would be."""
    parameters: dict[str, Any] = {}
    for line in text.split("\n"):
        parameters |= _as_json(line) or dict(_statements(line[:_LONGEST_LINE]))
    return parameters


def _as_json(line: str) -> dict[str, Any]:
    try:
        return dict(json.loads(line[line.index("{") : line.rindex("}") + 1]))
    except (ValueError, RecursionError):
        return {}


def _statements(line: str) -> Iterator[tuple[str, str]]:
    for match in _UNIT.finditer(line):
        subject, rest = match[1] or "", line[match.end() :]
        is_of_lengths = bool(re.fullmatch(rf"(?i){_LENGTHS}|{_SIZES}", subject))
        name = f"{subject} unit" if is_of_lengths else "unit"
        if _OTHER_QUANTITIES.fullmatch(subject):
            continue
        if unit := _leading_unit(rest):
            yield name, unit
        elif (is_of_lengths or not subject) and (match[2] or len(rest.split()) == 1):
            yield name, rest.strip(" \t,;\"'")
    for match in _GIVEN_IN.finditer(line):
        rest = line[match.end() :]
        # Other words than units may follow, but seldom a lone plural.
        unknown = re.match(rf"(?i)\s*({PIXEL}\b|[a-z]+s(?=\W*$))", rest)
        if unit := _leading_unit(rest) or (unknown and unknown[1]):
            yield f"{match[1]} unit", unit
    for match in _PIXEL_SIZE.finditer(line):
        rest = line[match.end() :]
        numbers = re.match(r"[\d.e\s,x×()\[\]-]*\d[)\]]?", rest)
        if size := _leading_unit(rest) or (numbers and numbers[0]):
            yield match[1], size


def _leading_unit(text: str) -> str | None:
    """The longest start of a text that is a unit."""
    ends = [match.end() for match in re.finditer(r"[^\s,;]+", text[:100])]
    return next((text[:end].strip() for end in reversed(ends) if unit_sizes(text[:end])), None)
