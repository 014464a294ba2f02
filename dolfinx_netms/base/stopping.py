"""Stopping on a signal: at once and leaving no temporary file, or once a run is saved.

Python runs its handlers only between bytecodes, so it would wait for MUMPS or a compiler to
return. Ours is a few machine instructions: it removes the files that are being written, and exits.
The default action would not do. It leaves those files, and in a container process 1 ignores it.
"""

import ctypes
import functools
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_SLOTS = 16
_temporary_files = (ctypes.c_char_p * _SLOTS)()
#: Python does not know of our handler, so an inner block would put the wrong one back.
_caught: set[signal.Signals] = set()

_HANDLER = """
define void @stop(i32 %signal) {{
start:
  br label %next
next:
  %slot = phi i64 [0, %start], [%following, %next]
  %files = inttoptr i64 {files} to i8**
  %address = getelementptr i8*, i8** %files, i64 %slot
  %path = load volatile i8*, i8** %address
  %unlink = inttoptr i64 {unlink} to i32 (i8*)*
  call i32 %unlink(i8* %path)
  %following = add i64 %slot, 1
  %more = icmp ult i64 %following, {slots}
  br i1 %more, label %next, label %leave
leave:
  %status = add i32 %signal, 128
  %exit = inttoptr i64 {exit} to void (i32)*
  call void %exit(i32 %status)
  unreachable
}}
"""


@contextmanager
def stopping_at_once(*signals: signal.Signals) -> Iterator[None]:
    """In the block, these signals end the process with status 128 plus their number.

    One that the process was told to ignore, as in a background job, stays ignored.
    """
    is_main = threading.current_thread() is threading.main_thread()
    before = {each: signal.getsignal(each) for each in set(signals) - _caught if is_main}
    caught = [each for each, handler in before.items() if handler != signal.SIG_IGN]
    for each in caught:
        _libc().signal(int(each), ctypes.c_void_p(_handler()[1]))
    _caught.update(caught)
    try:
        yield
    finally:
        _caught.difference_update(caught)
        for each in caught:
            signal.signal(each, before[each] or signal.SIG_DFL)


class Stopped(SystemExit):
    """The end of a process that put off a signal until its work was safe."""

    def __init__(self, cause: signal.Signals, message: str) -> None:
        super().__init__(128 + cause)
        self.message = message


@contextmanager
def deferred(cause: signal.Signals) -> Iterator[list[int]]:
    """In the block, a signal that would end the process is only added to a list.

    One that is ignored, or has a handler of the user's, is left alone.
    """
    arrived: list[int] = []
    before = signal.getsignal(cause)
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or not (cause in _caught or before in (signal.SIG_DFL, None)):
        yield arrived
        return
    signal.signal(cause, lambda number, _: arrived.append(number))
    # MPI and HDF5 need not expect their system calls to be interrupted.
    signal.siginterrupt(cause, False)
    try:
        yield arrived
    finally:
        signal.signal(cause, before or signal.SIG_DFL)
        if cause in _caught:
            _libc().signal(int(cause), ctypes.c_void_p(_handler()[1]))


@contextmanager
def removed_on_stop(path: Path) -> Iterator[None]:
    """Have the handler remove a file if it stops the process in the block."""
    slot = list(_temporary_files).index(None) if None in _temporary_files else 0
    _temporary_files[slot] = os.fsencode(path)
    try:
        yield
    finally:
        _temporary_files[slot] = None


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


@functools.cache
def _handler() -> tuple[Any, int]:
    """The engine that owns the handler's code, and the address of that."""
    from llvmlite import binding

    addresses = {
        "files": ctypes.addressof(_temporary_files),
        "unlink": ctypes.cast(_libc().unlink, ctypes.c_void_p).value,
        "exit": ctypes.cast(_libc()._exit, ctypes.c_void_p).value,
    }
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    module = binding.parse_assembly(_HANDLER.format(slots=_SLOTS, **addresses))
    machine = binding.Target.from_default_triple().create_target_machine()
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine, engine.get_function_address("stop")
