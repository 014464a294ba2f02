"""The CSV files that we write: the nodes, and the edges in ``<stem>_edges.csv``.

Version 1 is a pair of tables like any other. Version 2 is written where the reader of those would
change a name or a text, or take it for something else. It has the last column ``netms_version``,
and is read literally. In it:

- A name or a text gets a leading ``'`` if a spreadsheet or the reader would take it for a formula,
  a number or a boolean, or if it starts with one.
- The parts of a vector are ``name[0]``, ``name[1]``, ... So a name that ends in ``]`` gets a
  trailing ``'``, as does one that ends in ``'``.
"""

import re
from pathlib import Path

VERSION = 2
MARKER = "netms_version"
OWN_COLUMNS = {
    "node": ("id", "x", "y", "z", "capacity"),
    "edge": ("id", "source", "target", "conductance"),
}
#: How text starts that a spreadsheet would run as a formula, or turn into a number or a date.
RISKY_START = re.compile(r"\s*[-=+@'.\d]|[\t\r]")
_WORD_FOR_A_VALUE = re.compile(r"(?i)\s*(true|false|nan|inf|infinity)\s*")


def edges_path(nodes: Path) -> Path:
    """The file of the edges."""
    return nodes.with_name(f"{nodes.stem}_edges{nodes.suffix}")


def escaped_text(text: str) -> str:
    """A cell that stays text."""
    return f"'{text}" if RISKY_START.match(text) or _WORD_FOR_A_VALUE.fullmatch(text) else text


def unescaped_text(cell: str) -> str:
    """The text of such a cell."""
    return cell.removeprefix("'")


def escaped_name(name: str) -> str:
    """A column's heading."""
    return escaped_text(name) + "'" * name.endswith(("]", "'"))


def unescaped_name(heading: str) -> str:
    """The name behind a heading."""
    return unescaped_text(heading).removesuffix("'")
