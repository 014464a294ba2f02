"""Showing progress and warnings on standard error."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dolfinx_netms.base.resources import progress_log

#: Seconds before the first progress goes to a file or a pipe, where it cannot be erased. A short
#: run stays below this even if it is the first, and compiles the kernels.
_QUIET_IN_A_FILE = 60.0


class _Display(logging.Handler):
    """One line that is redrawn on a terminal; elsewhere, as under mpiexec, a line now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._terminal, self._drawn = sys.stderr.isatty(), False
        self._interval = 0.2 if self._terminal else 5.0
        self._due = time.monotonic() + (1.0 if self._terminal else _QUIET_IN_A_FILE)
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + self._interval
            self.clear()
            end = "" if self._terminal else "\n"
            print(record.getMessage(), end=end, file=sys.stderr, flush=True)
            self._drawn = self._terminal

    def clear(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = False

    def say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self.clear()
            print(message, file=sys.stderr, flush=True)


@contextmanager
def showing_progress() -> Iterator[Callable[[str], None]]:
    """Show the library's progress in the block, which gets a function to print messages with."""
    display, level, propagate = _Display(), progress_log.level, progress_log.propagate
    progress_log.addHandler(display)
    progress_log.setLevel(logging.DEBUG)
    progress_log.propagate = False
    try:
        yield display.say_once
    finally:
        display.clear()
        progress_log.removeHandler(display)
        progress_log.setLevel(level)
        progress_log.propagate = propagate
