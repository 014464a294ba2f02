"""The XML file that lists the steps of a series. It is whole at every moment.

Writing it anew for each step would take time that grows with the square of their number. So it
ends with blank room inside a processing instruction, which readers skip. A step is written there,
followed by a new opening of the instruction. Blanking the old opening then reveals the step.
"""

import os
import re
from pathlib import Path

from dolfinx_netms.base.files import replacing

_HEAD = (
    '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0"><Domain>'
    '<Information Name="run" Value="{run}"/>'
    '<Grid Name="steps" GridType="Collection" CollectionType="Temporal">\n'
)
_TAIL = b"</Grid></Domain></Xdmf>\n"
#: It lies at a multiple of its length, and so in one page, which a kill cannot leave half written.
_OPENING = b"<?room  "
#: XML parsers refuse an instruction of 10 MB.
_ROOM = (2**14, 2**22)
_TIME = re.compile(rb'^ *<Grid [^>]*><Time Value="([^"]*)" ?/>.*</Grid>\n')


class Index:
    """The index of one run, on one rank.

    Args:
        path: The file.
        run: What tells this run from any other.
    """

    def __init__(self, path: Path, run: str) -> None:
        self._path = path
        self._head = _HEAD.format(run=run).encode()
        self._end = self._room = 0

    def adopt(self, until: float) -> list[float] | None:
        """Go on after the steps up to a time. Returns their times; None if it is another run's."""
        times = []
        with self._path.open("rb") as stream:
            if stream.read(len(self._head)) != self._head:
                return None
            self._end = len(self._head)
            for line in stream:
                found = _TIME.match(line)
                if not found or float(found[1]) > until:
                    break
                times.append(float(found[1]))
                self._end += len(line)
        self._end *= bool(times)
        return times

    def append(self, grid: str) -> None:
        """Add a step, which is one line of XML."""
        line = grid.encode() + b"\n"
        needed = len(line) + 3 * len(_OPENING)
        if needed > self._room:
            self.rewrite(line, room=needed + min(max(self._end, _ROOM[0]), _ROOM[1]))
            return
        opening = self._end + -self._end % len(_OPENING)
        end = opening + len(_OPENING) + len(line)
        with self._path.open("r+b") as stream:
            stream.seek(opening + len(_OPENING))
            stream.write(line + _aligned_opening(end))
            stream.flush()
            os.pwrite(stream.fileno(), b" " * len(_OPENING), opening)
        self._room -= end - self._end
        self._end = end

    def rewrite(self, line: bytes = b"", room: int = 0) -> None:
        """Replace the file by one with its steps so far, any other, and some room."""
        with replacing(self._path) as temporary, temporary.open("wb") as new:
            if self._end:
                with self._path.open("rb") as old:
                    for first in range(0, self._end, 2**20):
                        new.write(old.read(min(2**20, self._end - first)))
            else:
                new.write(self._head)
            new.write(line)
            end = new.tell()
            if room:
                new.write(_aligned_opening(end).ljust(room) + b"?>\n")
            new.write(_TAIL)
        self._end, self._room = end, room


def _aligned_opening(position: int) -> bytes:
    return b" " * (-position % len(_OPENING)) + _OPENING
