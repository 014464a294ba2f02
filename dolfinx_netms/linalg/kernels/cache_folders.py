"""Where compiled kernels are kept."""

import functools
import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba

_KERNELS = Path(__file__).parent


@dataclass(frozen=True)
class CacheFolders:
    """The folders to look in, and the one to add to, if there is any."""

    readable: tuple[Path, ...]
    writable: Path | None


@functools.cache
def cache_folders() -> CacheFolders:
    """The first folder that can be written, and those before it, which an installer may fill."""
    readable = []
    for folder in _candidates():
        readable.append(folder)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return CacheFolders(tuple(readable), folder)
    return CacheFolders(tuple(readable), None)


def _candidates() -> Iterator[Path]:
    # Each installation has its own, since it removes the code of other versions from there.
    own = f"dolfinx-netms-{hashlib.sha256(os.fsencode(_KERNELS)).hexdigest()[:16]}"
    config: Any = numba.config
    if config.CACHE_DIR:
        yield Path(config.CACHE_DIR).absolute() / own
    yield _KERNELS / "__pycache__"
    # A container's user may have no home.
    with suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "numba" / own
    with suppress(OSError):
        yield _private_folder() / own


def _private_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"dolfinx-netms-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    # What is in a cache gets run, so nobody else may have written it.
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode != stat.S_IFDIR | 0o700:
        raise PermissionError(f"{folder} is not this user's alone")
    return folder
