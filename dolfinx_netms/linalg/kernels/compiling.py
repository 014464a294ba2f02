"""Compiling kernels once, and keeping them on disk."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from dolfinx.common import Timer
from numba.core.compiler_lock import global_compiler_lock

from dolfinx_netms.linalg.kernels.cache import KernelCache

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


def subroutine(function: Callable[..., Any]) -> Any:
    """Mark a function that only kernels call. It is stored as part of them."""
    with _jit_enabled():
        return numba.njit(**_INLINED)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call, or load it from the cache.

    The cache notices changes to this folder only, so all that a kernel uses must be defined here.
    """
    with _jit_enabled():
        dispatcher = numba.njit(**_OPTIONS)(function)
    cache = KernelCache(function)
    # Numba has no public way to give a function another cache.
    dispatcher._cache = cache
    compile_or_load = dispatcher.compile

    @functools.wraps(compile_or_load)
    def compile_once(signature: Any) -> Any:
        with (
            _jit_enabled(),
            Timer("netms: compile or load kernels"),
            cache.taking_turns(signature, dispatcher.targetctx),
        ):
            return compile_or_load(signature)

    dispatcher.compile = compile_once
    return dispatcher


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside: Python cannot run the kernels' vector instructions."""
    config: Any = numba.config
    with global_compiler_lock:
        disabled = config.DISABLE_JIT
        config.DISABLE_JIT = False
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled
