"""DUNE grid files of line elements, as DuMux uses for pore networks and vessels."""

import re
from pathlib import Path

import numpy as np

from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing.contents import Contents, Table, chosen_names
from dolfinx_netms.io.parsing.text import Line, filled_lines, number_rows, read_text

_SETTING = re.compile(r"\s*(parameters|firstindex)\s+(-?\d{1,12})\s*(?:[#%:](.*))?$", re.IGNORECASE)


def _block(path: Path, lines: list[Line], keywords: tuple[str, ...]) -> list[Line]:
    """The lines between a keyword and the closing #."""
    opening = re.compile(rf"\s*({'|'.join(keywords)})\b", re.IGNORECASE)
    start = next((k for k, (_, line) in enumerate(lines) if opening.match(line)), None)
    if start is None:
        raise InputError(f"{path}, line {lines[-1][0]}: the file ends with no {keywords[0]} block")
    for end in range(start + 1, len(lines)):
        if lines[end][1].lstrip().startswith("#"):
            return lines[start + 1 : end]
    raise InputError(
        f"{path}, line {lines[-1][0]}: the file is cut short; no # closes the {keywords[0]} block"
    )


def _table(
    path: Path, block: list[Line], item: str, named: list[str], numbered: bool
) -> tuple[Table, int]:
    """A block's parameters, its leading numbers as the column "", and its first index."""
    settings, rows = {"parameters": 0, "firstindex": 0}, []
    for number, line in block:
        if match := _SETTING.match(line):
            settings[match[1].lower()] = int(match[2])
            if match[3] and not named:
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
    vertices = _block(path, lines, ("Vertex",))
    nodes, first = _table(path, vertices, "node", named("Vertex"), False)
    elements = _block(path, lines, ("Simplex", "Cube"))
    edges, _ = _table(path, elements, "edge", named("Element"), numbered)
    nodes.columns["coords"] = x = nodes.columns.pop("")
    ends = edges.columns.pop("") - first
    reject_any(
        ((ends < 0) | (ends >= len(x))).any(axis=1),
        "edges",
        lambda e: f"{edges.place(e)}: a vertex is out of the range {first} to {first + len(x) - 1}",
    )
    return Contents(nodes, edges, ends, typed=False)
