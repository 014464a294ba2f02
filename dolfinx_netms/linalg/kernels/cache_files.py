"""Files of machine code that many processes share, and that any of them may have left damaged."""

import fcntl
import hashlib
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from dolfinx_netms.base.stopping import removed_on_stop

SUFFIX = ".nbc"
#: Seconds to wait for another process. A kernel compiles in a few, but a job may be suspended.
_PATIENCE = 20.0
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def read(path: Path) -> bytes | None:
    """What was written under this name, or None if it is missing or has changed since."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    return content if stored[:_CHECKSUM_BYTES] == _checksum(path, content) else None


def write(path: Path, content: bytes) -> None:
    """Write a file whole, or not at all."""
    temporary = path.with_suffix(f".{secrets.token_hex(8)}{SUFFIX}")
    try:
        with removed_on_stop(temporary):
            temporary.write_bytes(_checksum(path, content) + content)
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def remove_other_versions(folder: Path, version: str) -> None:
    """Remove the code whose name lacks this version, and the indexes of Numba's own cache."""
    with suppress(OSError):
        for path in folder.glob("*.nb[ci]"):
            if version not in path.name:
                path.unlink(missing_ok=True)


@contextmanager
def first_or_waiting(path: Path) -> Iterator[None]:
    """Let the first process that wants to write a file go ahead, and the others follow together.

    This only saves work. Without locks, or out of patience, each writes the same file safely.
    """
    lock_path = path.with_suffix(".lock")
    with ExitStack() as cleanup:
        with suppress(OSError):
            lock = cleanup.enter_context(lock_path.open("a+b"))
            cleanup.callback(_remove, lock_path)
            if not _try_lock(lock, fcntl.LOCK_EX):
                deadline = time.monotonic() + _PATIENCE
                while not _try_lock(lock, fcntl.LOCK_SH) and time.monotonic() < deadline:
                    time.sleep(0.05)
        yield


def _try_lock(file: IO[bytes], kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
