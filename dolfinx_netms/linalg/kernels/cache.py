"""The kernels' machine code on disk, one file for each variant.

Numba's own cache looks only at a function's own source file, though kernels inline code from
others. It also raises on a full disk or a damaged file, and its index is not safe for several
writers. Here a file's name is a digest of all that its code depends on, so there is no index.
"""

import functools
import hashlib
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.compiler import CompileResult

from dolfinx_netms.linalg.kernels import cache_files, processors
from dolfinx_netms.linalg.kernels.cache_folders import cache_folders

_log = logging.getLogger("dolfinx_netms")

#: Numba's settings that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _sources_digest() -> str | None:
    """A digest of this folder's sources, or None where they cannot be read."""
    with suppress(OSError):
        # An editor's hidden files are no modules, and may be links to nothing.
        if paths := sorted(Path(__file__).parent.rglob("[!.]*.py")):
            return _digest(*[(path.name, path.read_bytes()) for path in paths])
    return None


_SOURCES = _sources_digest()


class KernelCache(caching.NullCache):
    """Loads and saves one kernel for Numba. Whatever goes wrong, the kernel is just compiled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
        self._is_covered = Path(function.__code__.co_filename).is_relative_to(Path(__file__).parent)

    @property
    def cache_path(self) -> str | None:
        """The folder that new code goes to."""
        folder = cache_folders().writable
        return None if folder is None else str(folder)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled variant for these types of arguments, or None."""
        for path, content in self._stored(sig, target_context):
            target_context.refresh()
            try:
                return CompileResult._rebuild(target_context, *pickle.loads(content))
            except Exception as error:
                _log.debug("cannot load %s: %r", path, error)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store a variant, and remove the code of other sources."""
        # Code that holds addresses of this process is of no use to another.
        if cres.library.has_dynamic_globals or not self._is_valid():
            return
        folder = cache_folders().writable
        if folder is None:
            _warn_of_compiling_again("no folder can be written")
            return
        cache_files.remove_other_versions(folder, str(_SOURCES))
        path = folder / self._file_name(sig, cres.codegen.magic_tuple())
        try:
            cache_files.write(path, serialize.dumps(cres._reduce()))
        except OSError as error:
            _warn_of_compiling_again(f"{folder}: {error.strerror}")

    @contextmanager
    def taking_turns(self, sig: Any, target_context: Any) -> Iterator[None]:
        """Of the processes that miss a variant at one time, let one compile it for the others."""
        folder = cache_folders().writable
        if folder is None or any(self._stored(sig, target_context)):
            yield
            return
        name = self._file_name(sig, target_context.codegen().magic_tuple())
        with cache_files.first_or_waiting(folder / name):
            yield

    def _is_valid(self) -> bool:
        # After an upgrade during a run, nobody knows which version of a module was imported.
        return self._is_covered and _SOURCES is not None and _sources_digest() == _SOURCES

    def _stored(self, sig: Any, target_context: Any) -> Iterator[tuple[Path, bytes]]:
        """The intact files that this processor can run, the fastest code first."""
        if not self._is_valid():
            return
        for target in processors.runnable_on(target_context.codegen().magic_tuple()):
            for folder in cache_folders().readable:
                path = folder / self._file_name(sig, target)
                if content := cache_files.read(path):
                    yield path, content

    def _file_name(self, sig: Any, target: processors.Target) -> str:
        versions = (numba.__version__, llvmlite.__version__, np.__version__)
        python = (sys.implementation.cache_tag, sys.abiflags)
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        variant = _digest(str(sig), target, versions, python, settings)
        return f"{self._name}.{_SOURCES}.{variant}{cache_files.SUFFIX}"


@functools.cache
def _warn_of_compiling_again(cause: str) -> None:
    _log.warning(
        "dolfinx_netms cannot keep its compiled kernels (%s), so each run compiles them again; "
        "set NUMBA_CACHE_DIR to a folder with room",
        cause,
    )
