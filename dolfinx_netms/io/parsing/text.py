"""Text and numbers as people save them. Every text reader comes through here."""

import codecs
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.errors import InputError

#: A line of a file: its number, from 1, and its text.
Line = tuple[int, str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", errors="replace") for b in range(128, 256)}
_PLAIN = str.maketrans({"D": "e", "d": "e", "−": "-", ",": "."})
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"^([-+]?\d*\.\d+)([-+]\d{3})$")


def decoded(raw: bytes) -> str:
    """UTF-8, with any bytes that do not fit it as Windows-1252."""
    return raw.decode(errors="surrogateescape").translate(_WESTERN)


def read_text(path: Path, limit: int = -1, *, notes: list[str] | None = None) -> str:
    """A file's text, or that of its first bytes, with plain line ends."""
    with path.open("rb") as file:
        raw = file.read(limit)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 0 in raw[:8] and raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")
    try:
        text = decoder().decode(raw, final=limit < 0)
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: byte {error.start} is not {encoding} text") from None
        # Numbers read the same in every code page; only names can differ.
        text = decoded(raw)
        if notes is not None:
            notes.append(
                f"{path.name} is not UTF-8: names in it are read as Windows-1252 (Latin-1)"
            )
    text = unicodedata.normalize("NFC", text)
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def read_xml(path: Path) -> ElementTree.Element:
    """An XML file's root, in whatever encoding an editor left it."""
    try:
        return ElementTree.fromstring(without_declaration(read_text(path)))
    except ElementTree.ParseError as error:
        raise InputError(f"the XML is damaged or cut short: {error}") from None


def without_declaration(xml: str) -> str:
    """XML without the line that names its encoding, which is no longer true once it is decoded."""
    return re.sub(r"(?s)\A((?:\s|<!--.*?-->)*+)<\?xml\s[^>]*>", r"\1", xml)


def local_name(element: ElementTree.Element) -> str:
    """An element's tag in lower case, without its namespace."""
    return element.tag.rpartition("}")[2].lower()


def filled_lines(text: str) -> list[Line]:
    """The lines that are not blank."""
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]


def to_number(word: str) -> float | None:
    """A number in any usual spelling (1.0D-3, 1,5, a typeset minus), or None."""
    if "_" in word:
        return None
    try:
        return float(_BARE_EXPONENT.sub(r"\1e\2", word.strip().translate(_PLAIN)))
    except ValueError:
        return None


def shown(word: object) -> str:
    """A piece of a file, quoted and cut to fit in a message."""
    text = str(word).strip()
    return repr(text if len(text) <= 40 else text[:40] + "...")


def number_rows(path: Path, lines: Sequence[Line], width: int, *, ragged: bool = False) -> Floats:
    """Lines of numbers between blanks, as an array.

    Args:
        path: The file, for messages.
        lines: Its lines.
        width: The fewest numbers that a line may have.
        ragged: Read just that many. Otherwise all lines must be as long as the first.
    """
    if not lines:
        return np.empty((0, width))
    try:
        texts = [line for _, line in lines]
        rows = np.loadtxt(texts, ndmin=2, comments=None, usecols=range(width) if ragged else None)
        if rows.shape[1] >= width:
            return rows
    except ValueError:
        pass
    width = width if ragged else max(width, len(lines[0][1].split()))
    values: list[float | None] = []
    for number, line in lines:
        words = line.split()[:width] if ragged else line.split()
        if len(words) != width:
            raise InputError(
                f"{path}, line {number}: expected {width} numbers, found {len(words)}; "
                "the line is damaged or cut short"
            )
        row = [to_number(word) for word in words]
        if None in row:
            raise InputError(f"{path}, line {number}: {shown(words[row.index(None)])} is no number")
        values += row
    return np.array(values).reshape(-1, width)
