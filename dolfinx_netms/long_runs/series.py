"""A time series that ParaView opens: an XDMF index, and beside it a folder of HDF5 files.

A kill can ruin an HDF5 file that is open, and DOLFINx's writer keeps all its XML in memory. So
each step has a file of its own, which the index names only once it is closed.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from dolfinx.io import XDMFFile

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.files import require_writable, writing
from dolfinx_netms.base.parallel import on_root
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.long_runs.grids import Attribute, Grid, MeshGrid, NetworkGrid
from dolfinx_netms.long_runs.index import Index
from dolfinx_netms.long_runs.variables import Variable, shares

_OURS = re.compile(r"(?:step|mesh)_(\d+)(?:_\d+)?\.(?:h5|xdmf)")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def folder_of(path: Path) -> Path:
    """Where the steps of a series lie. XDMF gives some characters of a name a meaning."""
    return path.with_name(quote(os.fsencode(path.stem), safe="")[:240] + "_steps")


def require_series_path(path: Path) -> None:
    """Refuse a path at which no series could be written."""
    if path.suffix.lower() != ".xdmf":
        raise InputError(f"cannot write {path}: a run's output has the suffix .xdmf")
    require_writable(path)
    if (folder := folder_of(path)).exists():
        require_writable(folder / "step")


class Layout:
    """The grids of some variables. Making one, and all methods, are collective."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self._variables = variables
        self.grids: dict[str, Grid] = {}
        self._homes: list[Grid] = []
        known: dict[int, Grid] = {}
        for each in variables:
            if not each.name or _NOT_XML.search(each.name):
                raise InputError(
                    f"the name {each.name!r} cannot be written in XML: it is empty or unprintable"
                )
            home = each.network or (each.space and each.space.mesh)
            assert home is not None
            if id(home) not in known:
                grid = NetworkGrid(each.network) if each.network else MeshGrid(home)
                name = _unused("network" if each.network else "continuum", self.grids)
                known[id(home)] = self.grids[name] = grid
            self._homes.append(known[id(home)])

    def attributes(
        self, grid: Grid, y: Floats, equations: Equations, datum: float
    ) -> Iterator[Attribute]:
        """A grid's fields, from all values less a datum and what each coupling passes."""
        y, transfers = np.split(y, [equations.size])
        values = y + datum * equations.unknowns.constant if datum else y
        rows = shares(self._variables, values)
        for variable, home, own in zip(self._variables, self._homes, rows, strict=True):
            if home is grid:
                yield from grid.attributes(variable, own)
        # Only forms say what their edges carry, if a problem is made of them.
        if grid is self._homes[0] and self._variables[0].space is None:
            assert isinstance(grid, NetworkGrid)
            nodes = self._variables[0].size
            transport = equations.transport(y)
            u = (y if transport.is_symmetric else values)[:nodes]
            yield from grid.field("flux", transport.flux(u), on_edges=True)
            if couplings := sum(term.is_coupling for term in equations.terms):
                total = transfers.reshape(couplings, nodes).sum(axis=0)
                yield from grid.field("transfer", total, on_edges=False)


class Series:
    """The series of one load. Nothing is replaced before its first step. All is collective.

    Args:
        path: Its index.
        layout: What it shows.
        run: What tells this run from any other.
    """

    def __init__(self, path: Path, layout: Layout, run: str) -> None:
        self._path = path
        self._folder = folder_of(path)
        self._layout = layout
        self._comm = next(iter(layout.grids.values())).mesh.comm
        self._index = Index(path, run)
        self._count = self._synced = 0
        self._meshes: dict[str, list[Element]] = {}

    def resume(self, wanted: Floats, until: float, slack: float) -> None:
        """Go on after a time, by which some times must have been written."""

        def adopt() -> int | None:
            if not self._path.exists():
                return None if len(wanted) else 0
            with writing(self._path):
                times = self._index.adopt(until + slack)
            if times is None and len(wanted):
                raise InputError(
                    f"{self._path} is the output of another run than the checkpoint's; move it "
                    "away, or name another output"
                )
            found = np.array([*(times or []), np.inf])
            missing = wanted[found[np.searchsorted(found, wanted - slack)] > wanted + slack]
            if len(missing):
                raise InputError(
                    f"{self._path} lacks the state at t = {missing[0]:g}, which the checkpoint's "
                    "run has passed; give that run's save_at, or name another output"
                )
            return len(found) - 1

        count = self._comm.bcast(on_root(self._comm, adopt))
        if count is None:
            warn(f"{self._path} is not there, so it will lack the states up to t = {until:g}")
        self._count = self._synced = count or 0

    def write(self, time: float, y: Floats, equations: Equations, datum: float) -> None:
        """Add a step, given as to :meth:`Layout.attributes`."""
        if not self._meshes:
            on_root(self._comm, self._clear)
        grids = self._layout.grids
        for number, (name, grid) in enumerate(grids.items()):
            if grid.has_moved() or name not in self._meshes:
                stem = f"mesh_{self._count:06d}_{number}"
                self._meshes[name] = self._write(stem, [grid.constants()], grid)[0]
        fields = (self._layout.attributes(grid, y, equations, datum) for grid in grids.values())
        attributes = self._write(f"step_{self._count:06d}", fields)
        on_root(self._comm, lambda: self._list(time, attributes))
        self._count += 1

    def _clear(self) -> None:
        """Take out all steps from here on: first from the index, and then their files."""
        with writing(self._path):
            if self._count:
                self._index.rewrite()
            else:
                self._path.unlink(missing_ok=True)
            self._folder.mkdir(exist_ok=True)
            for file in self._files_from(self._count):
                file.unlink()

    def _files_from(self, step: int) -> list[Path]:
        found = (_OURS.fullmatch(name) for name in os.listdir(self._folder))
        return [self._folder / each[0] for each in found if each and int(each[1]) >= step]

    def _write(
        self, stem: str, groups: Iterable[Iterable[Attribute]], grid: Grid | None = None
    ) -> list[list[Element]]:
        """Write one HDF5 file. Rank 0 gets the XML of each group, the first with any mesh."""
        path = self._folder / f"{stem}.xdmf"
        listed: list[list[tuple[str, bool]]] = []
        try:
            with XDMFFile(self._comm, path, "w") as file:
                if grid:
                    file.write_mesh(grid.mesh)
                for group in groups:
                    listed.append([])
                    for name, function, on_cells in group:
                        # The user's names stay out of HDF5's paths, and of the writer's XPath.
                        function.name = f"f{sum(map(len, listed))}"
                        file.write_function(function, 0.0, "/Xdmf")
                        listed[-1].append((name, on_cells))
        except RuntimeError as error:
            if "HDF5" not in str(error):
                raise
            raise InputError(f"cannot write {path.with_suffix('.h5')}: {error}") from error
        return on_root(self._comm, lambda: self._taken_over(path, listed)) or [[]]

    def _taken_over(self, path: Path, listed: list[list[tuple[str, bool]]]) -> list[list[Element]]:
        """The writer's own XML, fit for the index."""
        with writing(path):
            root = ElementTree.parse(path).getroot()
            path.unlink()
        for element in root.iter():
            element.text, element.tail = (element.text or "").strip(), None
        for item in root.iter("DataItem"):
            item.text = f"{self._folder.name}/{item.text}"
            # Readers would round to single precision.
            item.set("Precision", "8")
        for topology in root.iterfind(".//Topology[@TopologyType='PolyLine']"):
            # This is the standard's spelling, and the only one that meshio knows.
            topology.set("TopologyType", "Polyline")
        written = root.iter("Attribute")
        groups: list[list[Element]] = [[] for _ in listed]
        groups[0] += [*root.iter("Topology"), *root.iter("Geometry")]
        for group, attributes in zip(groups, listed, strict=True):
            for (name, on_cells), element in zip(attributes, written, strict=False):
                element.attrib |= {"Name": name, "Center": "Cell" if on_cells else "Node"}
                group.append(element)
        return groups

    def _list(self, time: float, attributes: list[list[Element]]) -> None:
        step = Element("Grid", Name="network", GridType="Uniform")
        SubElement(step, "Time", Value=repr(float(time)))
        if has_several := len(attributes) > 1:
            step.attrib |= {"Name": "step", "GridType": "Collection", "CollectionType": "Spatial"}
        for (name, mesh), fields in zip(self._meshes.items(), attributes, strict=True):
            grid = SubElement(step, "Grid", Name=name, GridType="Uniform") if has_several else step
            grid.extend(mesh[:2])
            taken: dict[str | None, list[str]] = {"Node": [], "Cell": []}
            for element in fields + mesh[2:]:
                names = taken[element.get("Center")]
                names.append(_unused(element.attrib["Name"], names))
                element.set("Name", names[-1])
                grid.append(element)
        with writing(self._path):
            self._index.append(ElementTree.tostring(step, encoding="unicode"))

    def sync(self) -> None:
        """Make sure that all steps are on the disk, before a checkpoint counts on them."""

        def flush() -> None:
            steps = range(self._synced, self._count)
            meshes = range(len(self._layout.grids))
            names = [f"mesh_{step:06d}_{number}.h5" for step in steps for number in meshes]
            names += [f"step_{step:06d}.h5" for step in steps]
            with writing(self._path):
                for path in filter(Path.exists, [*(self._folder / n for n in names), self._path]):
                    with path.open("rb") as stream:
                        os.fsync(stream.fileno())

        if self._synced < self._count:
            on_root(self._comm, flush)
            self._synced = self._count

    def close(self) -> None:
        """Take the blank room out of the index."""
        if self._count:
            on_root(self._comm, self._index.rewrite)


def _unused(name: str, taken: Iterable[str]) -> str:
    others = set(taken)
    numbered = (f"{name}_{number}" for number in range(2, len(others) + 3))
    return name if name not in others else next(each for each in numbered if each not in others)
