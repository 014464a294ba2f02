"""What a module must say of its format."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.choices import Choices
from dolfinx_netms.io.parsing.contents import Contents
from dolfinx_netms.io.parsing.text import read_text


@dataclass(frozen=True)
class Head:
    """The start of a file. It is empty if there is no such file."""

    path: Path

    @property
    def suffix(self) -> str:
        """The file's suffix, in lower case."""
        return self.path.suffix.lower()

    @cached_property
    def raw(self) -> bytes:
        """The first bytes."""
        if not self.path.is_file():
            return b""
        with self.path.open("rb") as file:
            return file.read(520)

    @cached_property
    def text(self) -> str:
        """The first lines. What is no text in any encoding gives NUL characters."""
        try:
            return read_text(self.path, 2**16) if self.raw else ""
        except InputError:
            return "\0" * 8

    @cached_property
    def xml_root(self) -> str | None:
        """The outermost tag, without its prefix, if the file is XML."""
        tag = re.match(
            r"(?s)\s*(?:(?:<!--.*?-->|<[?!].*?>|\]>)\s*)*+<(?:[\w.-]+:)?(\w+)", self.text
        )
        return tag[1] if tag else None

    def has(self, pattern: str) -> bool:
        """Whether the first lines hold a pattern."""
        return bool(re.search(pattern, self.text))


@dataclass(frozen=True)
class Format:
    """A kind of file that we read.

    Attributes:
        name: What messages call it.
        recognises: Whether a file is of this kind.
        read: Its contents.
        suffixes: Those that no file of another kind has.
        second_source: The option, "edges" or "coordinates", that it may take besides the file.
    """

    name: str
    recognises: Callable[[Head, Choices], bool]
    read: Callable[[Path, Choices], Contents]
    suffixes: tuple[str, ...] = ()
    second_source: str = ""
