"""Compiling kernels once, and keeping them on disk."""

import fcntl
import functools
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from dolfinx.common import Timer

# Kernels allocate nothing. Without Numba's runtime they count no references, which would cost an
# atomic operation for each array of each call to a subroutine.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_INLINED: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}

#: Marks a function that only kernels call. It is stored as part of them.
subroutine: Callable[[Callable[..., Any]], Any] = numba.njit(**_INLINED)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call, or load it from the cache."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    _enable_caching(dispatcher)
    compile_or_load = dispatcher.compile

    @functools.wraps(compile_or_load)
    def one_process_at_a_time(signature: Any) -> Any:
        with Timer("netms: compile or load kernels"), _locked(dispatcher.stats.cache_path):
            return compile_or_load(signature)

    dispatcher.compile = one_process_at_a_time
    return dispatcher


def _enable_caching(dispatcher: Any) -> None:
    """Cache beside the source, in the user's home, or in a private temporary folder."""
    with suppress(RuntimeError):
        dispatcher.enable_caching()
        return
    # With no folder to write in at all, each process compiles for itself.
    with suppress(RuntimeError, OSError):
        config: Any = numba.config
        configured = config.CACHE_DIR
        config.CACHE_DIR = str(_private_folder())
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = configured


def _private_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"dolfinx-netms-kernels-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    # What is in a cache gets run, so nobody else may have written it.
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode != stat.S_IFDIR | 0o700:
        raise PermissionError(f"{folder} is not this user's alone")
    return folder


@contextmanager
def _locked(folder: str | None) -> Iterator[None]:
    """Keep other processes out of a cache, where its file system has locks.

    Numba numbers a function's variants as it stores them. Two processes that stored different
    ones at the same moment would give both one number. Waiting also spares them the compiling.
    """
    with ExitStack() as files:
        if folder is not None:
            with suppress(OSError):
                lock = files.enter_context(open(Path(folder) / "kernels.lock", "a"))
                fcntl.flock(lock, fcntl.LOCK_EX)
        yield
