"""Writing a file so that a failure leaves the old one whole."""

import glob
import os
import secrets
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.stopping import removed_on_stop, stopping_at_once

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike) -> None:
    """Refuse a path that could not be written, before the work that would fill it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: there is no folder {target.parent}")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {target}: no permission to write in {target.parent}")


def remove_leftovers(path: PathLike) -> None:
    """Remove the temporary files of a path that a kill has left behind."""
    target = Path(path).resolve()
    pattern = f".{glob.escape(target.stem[:64])}.{'[0-9a-f]' * 8}{glob.escape(target.suffix)}"
    with writing(path):
        for leftover in target.parent.glob(pattern):
            leftover.unlink(missing_ok=True)


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Name a file in any error of the system's."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path with the same suffix, renamed to ``path`` if the block succeeds."""
    require_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.stem[:64]}.{secrets.token_hex(4)}{target.suffix}")
    # A script that SIGTERM would end anyway should not leave the file behind either.
    unhandled = [signal.SIGTERM] if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL else []
    try:
        with writing(path), removed_on_stop(temporary), stopping_at_once(*unhandled):
            yield temporary
            with temporary.open("rb") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
