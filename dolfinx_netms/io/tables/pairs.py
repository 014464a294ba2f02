"""Plain tables of nodes and of edges, and OpenPNM's table of both."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import LAYOUT_ROLES, Choices
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Contents, Table, chosen_names, from_openpnm_keys
from dolfinx_netms.io.parsing.ids import end_columns
from dolfinx_netms.io.parsing.limits import require_file
from dolfinx_netms.io.parsing.text import read_text
from dolfinx_netms.io.parsing.unplaced import from_edges
from dolfinx_netms.io.tables.cells import Cells, NoTableError, Sheet, filled_rows, read_sheet
from dolfinx_netms.io.tables.values import parse_cells

_NODE_WORDS = ("nodes", "node", "pores", "pore", "vertices", "points")
_EDGE_WORDS = ("edges", "edge", "throats", "throat", "links", "link", "segments")
_OPENPNM_COLUMN = re.compile(r"(.*\.)?(pore\.coords|throat\.conns)(\[0\])?", re.IGNORECASE)
_OPENPNM_WORDS = re.compile(r"(pore|throat)\.(coords|conns)?", re.IGNORECASE)
_PADDED = re.compile(r"""[\n,;|\t "][+0]\d""")


def read_tables(path: Path, choices: Choices) -> Contents:
    """Read OpenPNM's one table, or a table of nodes and one of edges, given either."""
    choices.require_unused(but="edges")
    first = _read(path, choices)
    if sum(bool(_OPENPNM_COLUMN.fullmatch(name)) for name in first.cells) > 1:
        choices.require_unused()
        return _openpnm_table(first)
    is_alone = choices.edges is None and _is_bare_list(first, choices)
    # Beside a table of nodes, a third column could as well be a radius.
    if is_alone and _partner(first, is_nodes=False) is None:
        first = _with_header(first, choices)
    is_nodes = choices.edges is not None or not _holds_edges(first, choices)
    other = _partner(first, is_nodes) if choices.edges is None else Path(choices.edges)
    if other is None:
        return _edges_alone(first, choices)
    require_file(other)
    with _naming(other, path):
        second = _read(other, choices)
    nodes, edges = (first, second) if is_nodes else (second, first)
    if not _has_plain_ids(nodes, edges, choices):
        nodes = _read(nodes.path, choices, as_text=True)
        edges = _read(edges.path, choices, as_text=True)
    contents = Contents(
        _table(nodes, "node", choices, path), _table(edges, "edge", choices, path), typed=False
    )
    if any(
        word in nodes.path.stem.lower() + edges.path.stem.lower() for word in ("pore", "throat")
    ):
        contents.kind = "pores"
    contents.parameters = edges.parameters | nodes.parameters
    # Each table's title speaks for its own lengths.
    own = [
        unit
        for name, unit in edges.parameters.items()
        if re.fullmatch("(?i)(lengths? )?unit", name)
    ]
    if own and nodes.parameters:
        contents.parameters = nodes.parameters | {"edge unit": own[0]}
    contents.notes += [*first.notes, *second.notes]
    contents.notes.append(f"nodes from {nodes.path.name}, edges from {edges.path.name}")
    return contents


def _has_plain_ids(nodes: Sheet, edges: Sheet, choices: Choices) -> bool:
    """Whether pandas has left the ids as they were written, and not made 7 of 007 or 7.0."""
    name = _names_only(nodes, "node").named("id", choices) or "column1"
    ids = nodes.cells.get(name)
    if ids is None:
        return True
    with suppress(InputError):
        ends = [edges.cells[end] for end in end_columns(_names_only(edges, "edge"), choices)]
        if all(isinstance(cells, list) for cells in (ids, *ends)):
            return True
        if all(np.asarray(cells[:1]).dtype.kind == "i" for cells in (ids, *ends)):
            return not _PADDED.search(read_text(nodes.path))
    return False


@contextmanager
def _naming(path: Path, given: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if path == given:
            raise
        raise InputError(f"in {path.name}, {error}") from None


def _read(path: Path, choices: Choices, *, as_text: bool = False) -> Sheet:
    chosen = {names.key(name) for name in chosen_names(choices)}
    known = chosen.union(*names.USUAL.values(), *names.END_PAIRS) - {"0", "1", "2"}
    needed = chosen.union(
        *(names.USUAL[role] for role in ("x", "source", "coords", "conns")),
    ) - {"nodes", "points", "edges", "links", "segments"}

    def score(header: list[str]) -> int:
        keys = {names.key(name.removesuffix("[0]")) for name in header}
        paired = any(a in keys and b in keys for a, b in names.END_PAIRS if not a.isdigit())
        paired = paired or any(name[:1].isalpha() and names.key(name).isdigit() for name in header)
        if any(_OPENPNM_COLUMN.fullmatch(name) for name in header):
            return len(header)
        return len(keys & known) + paired if paired or keys & needed else 0

    try:
        return read_sheet(path, score, as_text=as_text)
    except NoTableError:
        # Nodes without coordinates have only their ids to show.
        with suppress(NoTableError):
            return read_sheet(path, lambda header: names.key(header[0]) == "id", as_text=as_text)
        raise


def _names_only(sheet: Sheet, item: str) -> Table:
    return Table(item, dict.fromkeys(sheet.cells, np.empty(0)))


def _holds_edges(sheet: Sheet, choices: Choices) -> bool:
    try:
        end_columns(_names_only(sheet, "edge"), choices)
    except InputError:
        return False
    # Velocities u and v may stand beside a node's coordinates, and a midpoint beside the ends.
    has_points = names.usual("x", sheet.cells) or "x" in choices.columns
    return not has_points or any(word in sheet.path.stem.lower() for word in _EDGE_WORDS[::2])


def _is_bare_list(sheet: Sheet, choices: Choices) -> bool:
    """Whether there is no header, and each row has two whole numbers and perhaps a weight."""
    if list(sheet.cells) not in (["column1", "column2"], ["column1", "column2", "column3"]):
        return False
    is_mapped = choices.columns.keys() & {"id", "x", "source", "target"}
    if is_mapped or any(word in sheet.path.stem.lower() for word in _NODE_WORDS[::2]):
        return False
    ends = [np.asarray(sheet.cells[name]) for name in ("column1", "column2")]
    return all(end.dtype.kind == "i" or np.strings.isdigit(end.astype(str)).all() for end in ends)


def _with_header(sheet: Sheet, choices: Choices) -> Sheet:
    weight = "resistance" if "resist" in sheet.path.stem.lower() else "conductance"
    titles = ["source", "target", "column3" if "column3" in chosen_names(choices) else weight]
    cells = dict(zip(titles, sheet.cells.values(), strict=False))
    note = f"there is no header, so the columns are taken as {names.listed(cells)}"
    return replace(sheet, cells=cells, notes=[*sheet.notes, note])


def _edges_alone(sheet: Sheet, choices: Choices) -> Contents:
    contents = from_edges(_table(sheet, "edge", choices, sheet.path), choices)
    note = f"edges from {sheet.path.name}, with no table of nodes beside it"
    contents.notes[:0] = [*sheet.notes, note]
    contents.parameters = sheet.parameters
    return contents


def _partner(sheet: Sheet, is_nodes: bool) -> Path | None:
    """The other table: edges.csv for nodes.csv, net_edges.csv for net.csv, and back.

    A list of edges need not have one.
    """
    path, stem = sheet.path, sheet.path.stem.lower()
    own, others = (_NODE_WORDS, _EDGE_WORDS) if is_nodes else (_EDGE_WORDS, _NODE_WORDS)
    stems = [new.join(stem.rsplit(old, 1)) for old in own if old in stem for new in others]
    files = {file.name.lower(): file for file in path.parent.iterdir() if file != path}
    written = f"{stem}_edges" if is_nodes else stem.removesuffix("_edges")
    for group in ([written], stems) if is_nodes else (stems, [written]):
        found = {files[name] for stem in group if (name := stem + path.suffix.lower()) in files}
        if len(found) == 1:
            return found.pop()
        if found:
            fault = f"the other could be any of {names.listed(sorted(f.name for f in found))}"
            break
    else:
        if not is_nodes:
            return None
        fault = "no table of edges lies beside it"
    raise InputError(
        f"this is one table, with the columns {names.listed(sheet.cells)}, and {fault}. Give the "
        "nodes as the file, and the edges with --edges FILE (in Python, edges=)"
    )


def _table(sheet: Sheet, item: str, choices: Choices, given: Path) -> Table:
    cells = dict(sheet.cells)
    unnamed = all(re.fullmatch(r"column\d+", name) for name in cells)
    mapped = choices.columns.keys() & set(LAYOUT_ROLES)
    header = _names_only(sheet, item)
    if item == "edge" and unnamed and len(cells) == 2 and "source" not in mapped:
        cells = dict(zip(("source", "target"), cells.values(), strict=True))
    elif item == "node" and not unnamed and "column1" in cells and not header.named("id", choices):
        # pandas writes its index without a name. Plain row numbers say nothing about the edges.
        index = cells.pop("column1")
        if list(map(str, index)) != [str(row) for row in range(len(index))]:
            cells["id"] = index
    sheet = replace(sheet, cells=cells)
    header = _names_only(sheet, item)
    if item == "node":
        ids = [name] if (name := header.named("id", choices)) else []
    else:
        ids = [] if "conns[0]" in map(str.lower, cells) else list(end_columns(header, choices))
    with _naming(sheet.path, given):
        columns = parse_cells(sheet, as_text=ids)
    units = {f"{name} ({unit})": unit for name, unit in sheet.units.items()}
    file = "" if sheet.path == given else sheet.path.name
    return Table(item, columns, sheet.lines, file, units=units)


def _openpnm_table(sheet: Sheet) -> Contents:
    """Pores and throats side by side, the shorter padded with blanks."""
    cells: dict[str, Cells] = {}
    spelled = {
        _OPENPNM_WORDS.sub(lambda match: match[0].lower(), name): column
        for name, column in sheet.cells.items()
    }
    for item in ("pore.", "throat."):
        own = {name: column for name, column in spelled.items() if item in name}
        count = max((filled_rows(column) for column in own.values()), default=0)
        for name, column in own.items():
            if not name.endswith(("pore.coords", "throat.conns")):
                cells[name] = column[:count]
                continue
            # OpenPNM 1 kept a whole vector in one cell.
            vectors = [str(cell).strip("[]").split() for cell in column[:count]]
            for k in range(3 if item == "pore." else 2):
                cells[f"{name}[{k}]"] = ["".join(vector[k : k + 1]) for vector in vectors]
    contents = from_openpnm_keys(parse_cells(replace(sheet, cells=cells)))
    if contents is None:
        raise InputError("the table has no columns 'pore.coords[0]' and 'throat.conns[0]'")
    contents.notes += sheet.notes
    contents.parameters = sheet.parameters
    if others := [name for name in spelled if not _OPENPNM_WORDS.search(name)]:
        contents.notes.append(f"dropped {names.listed(others)}, of neither pores nor throats")
    contents.nodes.lines = contents.edges.lines = sheet.lines
    if "coords" in contents.nodes.columns and "conns" in contents.edges.columns:
        rows = len(contents.nodes.columns["coords"])
        if rows == len(sheet.lines) and contents.edges.numbers("conns").max(initial=0) >= rows:
            raise InputError(
                f"a throat names a pore beyond the {rows} rows. The file is cut short, or the "
                "network has more pores than throats, of which OpenPNM's CSV keeps only as many"
            )
    return contents
