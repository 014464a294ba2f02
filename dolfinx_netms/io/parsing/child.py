"""Running a compiled reader in a process of its own.

VTK's and SciPy's readers crash or hang on some damaged files, and h5py brings a copy of HDF5 that
clashes with that of DOLFINx. Run as a program, this file imports nothing of the library.
"""

import io
import os
import resource
import runpy
import subprocess
import sys
from types import ModuleType
from typing import Any

import numpy as np
import numpy.typing as npt

#: No compressor that these formats know packs numbers tighter.
BEST_COMPRESSION = 10_000
#: Seconds for any file, besides one for each megabyte.
_PATIENCE = 60
#: The exit status when standard output holds a message for the user.
_REFUSED = 3


def read_in_child(
    reader: ModuleType, arguments: list[str], *, size: int, piped: bytes = b""
) -> dict[str, npt.NDArray[Any]]:
    """The arrays that a module's ``read`` returns. If it returns text, that is the error."""
    from dolfinx_netms.base.errors import InputError
    from dolfinx_netms.base.resources import machine_memory

    memory = min(machine_memory(), 10**9 + size * BEST_COMPRESSION)
    try:
        child = subprocess.run(
            [sys.executable, "-P", __file__, str(reader.__file__), str(memory), *arguments],
            input=piped,
            capture_output=True,
            timeout=_PATIENCE + size / 1e6,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{reader.TITLE} did not finish; the file is probably damaged") from None
    if child.returncode == _REFUSED:
        raise InputError(child.stdout.decode(errors="replace"))
    if child.returncode:
        last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2].strip()[:200]
        cause = last or f"status {child.returncode}"
        raise InputError(f"{reader.TITLE} failed ({cause}); the file is probably damaged")
    return dict(np.load(io.BytesIO(child.stdout)))


def main(reader: str, memory: str, *arguments: str) -> int:
    """Read within a limit on memory, in bytes, and write an npz archive to standard output."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (int(memory), hard))
    result = runpy.run_path(reader)["read"](*arguments)
    if isinstance(result, str):
        sys.stdout.buffer.write(result.encode())
        return _REFUSED
    archive = io.BytesIO()
    np.savez(archive, **result)
    sys.stdout.buffer.write(archive.getbuffer())
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
