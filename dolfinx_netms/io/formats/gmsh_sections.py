"""The sections of a gmsh file, in text or binary, as streams of numbers.

meshio is not used: it drops the tags of rows, and all but the first group of an entity.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.parsing.text import decoded, read_text, shown, to_number

_OPENING = re.compile(rb"(?m)^[ \t]*\$(\w+)[ \t\r]*\n")
_BINARY = re.compile(rb"\$MeshFormat\s+\S+ 1 ([48])\r?\n(\x01\0\0\0|\0\0\0\x01)")


class Section:
    """What lies between ``$Name`` and ``$EndName``, read from its start.

    Args:
        name: Its name.
        body: Its bytes.
        line: The line of its first byte.
        types: NumPy's types for "int", "size" and "double", if the file is binary.
    """

    def __init__(self, name: str, body: bytes, line: int, types: dict[str, str] | None) -> None:
        self.name = name
        self.is_binary = types is not None
        self._body = body
        self._line = line
        self._types = types or {}
        self._offset = 0
        self._numbers: npt.NDArray[np.float64] | None = None
        self._taken = 0

    def place(self) -> str:
        """Where the next number is, for a message."""
        if self.is_binary:
            return f"${self.name}"
        rest = self._body[self._offset :].split(b"\n")
        passed = np.cumsum([len(text.split()) for text in rest])
        below = min(int(np.searchsorted(passed, self._taken, side="right")), len(rest) - 1)
        return f"line {self._line + self._body.count(b'\n', 0, self._offset) + below}, ${self.name}"

    def fault(self, what: str) -> InputError:
        """The error for something wrong here."""
        return InputError(f"{self.place()}: {what}")

    def text(self) -> str:
        """The next line that is not blank. Lines of text come before any numbers."""
        match = re.compile(rb"\s*(\S[^\n]*)\n?").match(self._body, self._offset)
        if match is None:
            raise self.fault("the section is cut short")
        self._offset = match.end()
        return decoded(match[1]).strip()

    def remaining_text(self) -> str:
        """All that has not been read as a line."""
        return decoded(self._body[self._offset :])

    def count_in_text(self) -> int:
        """A line that holds a whole number, as it does in a binary file too."""
        text = self.text()
        if not re.fullmatch(r"[0-9]{1,15}", text):
            raise self.fault(f"{shown(text)} is no count")
        return int(text)

    def rows(self, count: int, *fields: tuple[str, int]) -> list[npt.NDArray[Any]]:
        """Some rows, as a table for each field. A field has a type and a width."""
        width = sum(size for _, size in fields)
        if not 0 <= count * width <= len(self._body) or not 0 <= width <= len(self._body) + 999:
            raise self.fault(f"the section claims {count:,} rows, but is cut short of them")
        tables = self._binary(count, fields) if self.is_binary else self._plain(count, fields)
        for table, (kind, _) in zip(tables, fields, strict=True):
            if kind != "double" and table.dtype.kind == "f" and (table != table.astype(int)).any():
                raise self.fault("a tag or a count above is no whole number")
        return [
            table.astype(np.float64 if kind == "double" else np.int64)
            for table, (kind, _) in zip(tables, fields, strict=True)
        ]

    def take(self, kind: str, count: int) -> list[Any]:
        """A few numbers of one type."""
        return self.rows(count, (kind, 1))[0].ravel().tolist()

    def _binary(self, count: int, fields: tuple[tuple[str, int], ...]) -> list[npt.NDArray[Any]]:
        row = np.dtype([("", self._types[kind], (size,)) for kind, size in fields])
        if self._offset + count * row.itemsize > len(self._body):
            raise self.fault("the section is cut short")
        rows = np.frombuffer(self._body, row, count, self._offset)
        self._offset += rows.nbytes
        return [rows[name] for name in row.names or ()]

    def _plain(self, count: int, fields: tuple[tuple[str, int], ...]) -> list[npt.NDArray[Any]]:
        stops = np.cumsum([size for _, size in fields]).tolist()
        numbers = self.unread()[: count * stops[-1]]
        self._taken += len(numbers)
        if len(numbers) < count * stops[-1]:
            raise self.fault("the section is cut short")
        return np.split(numbers.reshape(count, stops[-1]), stops[:-1], axis=1)

    def unread(self) -> npt.NDArray[np.float64]:
        """The numbers that are left in a section of text."""
        if self._numbers is None:
            words = self._body[self._offset :].split()
            try:
                self._numbers = np.array(words, dtype=np.float64)
            except ValueError:
                values = [to_number(decoded(word)) for word in words]
                if None in values:
                    self._taken = values.index(None)
                    raise self.fault(f"{shown(decoded(words[self._taken]))} is no number") from None
                self._numbers = np.array(values)
        return self._numbers[self._taken :]

    def has_more(self) -> bool:
        """Whether anything is left."""
        if self._numbers is None:
            return bool(self._body[self._offset :].strip())
        return bool(len(self.unread()))


def read_sections(path: Path) -> Iterator[Section]:
    """Each section in the file's order."""
    raw = path.read_bytes()
    types = None
    if binary := _BINARY.search(raw[: 2**16]):
        order = "<" if binary[2][0] else ">"
        types = {
            "int": f"{order}i4",
            "size": f"{order}u{binary[1].decode()}",
            "double": f"{order}f8",
        }
    else:
        raw = read_text(path).encode()
    position, line = 0, 1
    while opening := _OPENING.search(raw, position):
        name = opening[1].decode()
        end = raw.find(b"$End" + opening[1], opening.end())
        line += raw.count(b"\n", position, opening.end())
        if end < 0:
            raise InputError(
                f"line {line - 1}: the file is cut short; no $End{name} closes ${name}"
            )
        yield Section(name, raw[opening.end() : end], line, types)
        position = end + 1
        line += raw.count(b"\n", opening.end(), position)
