"""What a command has to say."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Report:
    """The result of a command: ``values`` for ``--json``, and ``lines`` for a reader."""

    values: dict[str, Any]
    lines: list[str]
