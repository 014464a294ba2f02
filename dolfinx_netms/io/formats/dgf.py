"""DUNE grid files of line elements, as DuMux uses for pore networks and vessels."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np

from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing.contents import Contents, Table, chosen_names
from dolfinx_netms.io.parsing.format import Format
from dolfinx_netms.io.parsing.headers import comments_of, header_parameters
from dolfinx_netms.io.parsing.text import Line, filled_lines, number_rows, read_text

_SETTING = re.compile(r"(?i)\s*(parameters|firstindex|dimension|map)\s+(-?\d{1,12})\b\s*[#%:]?(.*)")
_KEYWORD = re.compile(
    r"(?i)\s*(vertex|simplex|cube|interval|boundary|periodic|projection|grid|general|poly)\w*\s*(%|$)"
)
_NUMBERS = re.compile(r"\s*[-+]?\.?\d")


def _block(path: Path, lines: list[Line], keyword: str, cautions: list[str]) -> list[Line] | None:
    """The lines between a keyword and the closing #."""
    opening = re.compile(rf"\s*{keyword}\b", re.IGNORECASE)
    start = next((k for k, (_, line) in enumerate(lines) if opening.match(line)), None)
    if start is None:
        return None
    for end in range(start + 1, len(lines)):
        if lines[end][1].lstrip().startswith("#"):
            if stray := _rows_outside(lines[end:]):
                cautions.append(
                    f"line {stray[0]}: {len(stray):,} rows from here on are not read, as the # in "
                    f"line {lines[end][0]} closes the {keyword} block; a comment starts with %"
                )
            return lines[start + 1 : end]
    raise InputError(
        f"{path}, line {lines[-1][0]}: the file is cut short; no # closes the {keyword} block"
    )


def _rows_outside(lines: list[Line]) -> list[int]:
    """The lines of numbers before the next block."""
    between = takewhile(lambda line: not _KEYWORD.match(line[1]), lines)
    return [number for number, text in between if _NUMBERS.match(text)]


def _has_rows(block: list[Line] | None) -> bool:
    return any(_NUMBERS.match(text) for _, text in block or ())


def _element_block(path: Path, lines: list[Line], cautions: list[str]) -> list[Line]:
    """Lines are simplices as well as cubes. An empty block only asks DUNE to convert the other."""
    blocks = [_block(path, lines, keyword, cautions) for keyword in ("Simplex", "Cube")]
    found = sorted(block for block in blocks if block is not None)
    if not found:
        raise InputError(f"{path}, line {lines[-1][0]}: the file ends with no Simplex block")
    first, *others = [block for block in found if _has_rows(block)] or [[]]
    for block in (*others, _block(path, lines, "Interval", [])):
        if block and _has_rows(block):
            cautions.append(f"line {block[0][0]}: this block of further elements is not read")
    return first


def _table(
    path: Path, block: list[Line], item: str, named: list[str], numbered: bool
) -> tuple[Table, int]:
    """A block's parameters, its leading numbers as the column "", and its first index."""
    settings, rows = {"parameters": 0, "firstindex": 0}, []
    for number, line in block:
        if match := _SETTING.match(line):
            settings[match[1].lower()] = int(match[2])
            if match[1].lower() == "parameters" and match[3].strip() and not named:
                named = _words(match[3])
                if int(match[2]) == 1 and "," not in match[3]:
                    named = [match[3].strip()]
        elif numbers := line.partition("%")[0].partition("#")[0].strip():
            rows.append((number, numbers))
    count = settings["parameters"]
    if not rows:
        return Table(item, {"": np.empty((0, 2))}), 0
    values = number_rows(path, rows, max(count, 0) + 1)
    leading = values.shape[1] - count
    if count < 0 or (leading != 2 if item == "edge" else leading > 3):
        wanted = "2 vertices of a line" if item == "edge" else "1 to 3 coordinates"
        raise InputError(
            f"{path}, line {rows[0][0]}: expected {wanted} and {count} parameters, "
            f"found {values.shape[1]} numbers"
        )
    if item == "node" and settings.get("dimension", leading) != leading:
        raise InputError(
            f"{path}, line {rows[0][0]}: expected {settings['dimension']} coordinates and {count} "
            f"parameters, found {values.shape[1]} numbers"
        )
    if settings.get("map") == 1:
        values[:, :2] = values[:, 1::-1].copy()
    if len(named) == leading + count:
        # The root benchmarks name the two vertices too.
        named = named[leading:]
    if numbered or len(set(named)) != count or len(named) != count or "" in named:
        named = [f"parameter{k + 1}" for k in range(count)]
    columns = {"": values[:, :leading], **dict(zip(named, values[:, leading:].T, strict=True))}
    return Table(item, columns, np.array([number for number, _ in rows])), settings["firstindex"]


def _words(text: str) -> list[str]:
    """Names between commas, or else between blanks, each with the unit that follows it."""
    if "," in text:
        return [name.strip() for name in text.split(",") if name.strip()]
    return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text)


def read_dgf(path: Path, choices: Choices) -> Contents:
    """Read the vertices and elements. Comments name their parameters, as DuMux writes them."""
    text = read_text(path)
    lines = filled_lines(text)

    def named(kind: str) -> list[str]:
        match = re.search(rf"{kind} parameters:(.*)", text[: 2**16], re.IGNORECASE)
        return _words(match[1]) if match else []

    numbered = any(re.fullmatch(r"parameter\d+", name) for name in chosen_names(choices))
    cautions: list[str] = []
    vertices = _block(path, lines, "Vertex", cautions)
    if vertices is None:
        raise InputError(f"{path}, line {lines[-1][0]}: the file ends with no Vertex block")
    nodes, first = _table(path, vertices, "node", named("Vertex"), False)
    elements = _element_block(path, lines, cautions)
    edges, _ = _table(path, elements, "edge", named("Element"), numbered)
    nodes.columns["coords"] = x = nodes.columns.pop("")
    ends = edges.columns.pop("") - first
    fault = "; ".join([f"a vertex is out of the range {first} to {first + len(x) - 1}", *cautions])
    reject_any(
        ((ends < 0) | (ends >= len(x))).any(axis=1), "edges", lambda e: f"{edges.place(e)}: {fault}"
    )
    parameters = header_parameters(comments_of(text, "%"))
    contents = Contents(nodes, edges, ends, typed=False, parameters=parameters)
    for caution in cautions:
        contents.warn(caution)
    return contents


FORMAT = Format("DGF", lambda head, _: head.has(r"(?im)^[ \t]*DGF[ \t]*(%|$)"), read_dgf, (".dgf",))
