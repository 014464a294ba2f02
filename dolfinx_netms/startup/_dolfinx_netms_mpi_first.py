"""Loads MPI just before the standalone wheel's compiled modules, which cannot find it alone.

OpenPNM imports petsc4py if there is one, so without this, installing the wheel would break
``import openpnm``. The file is installed beside a ``.pth`` file that runs it when Python starts.
It imports nothing then, and never does anything to another build of PETSc.
"""

import sys

TYPE_CHECKING = False  # importing typing would slow every start of Python
if TYPE_CHECKING:
    from typing import Any

#: What to import before what. A look to see whether a package is there must not start MPI, so
#: these are the modules that load libraries.
_FIRST = {
    "petsc4py.lib": "mpi4py.MPI",
    "slepc4py.lib": "mpi4py.MPI",
    "dolfinx.cpp": "mpi4py.MPI",
    # It would start PETSc with the script's own arguments, which PETSc then complains about.
    "openpnm.solvers._petsc": "petsc4py.PETSc",
}
_FOLDERS = tuple("/" + name.rpartition(".")[0].replace(".", "/") for name in _FIRST)


class MpiFirst:
    """An import finder that finds nothing, but sees what is about to be imported."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        """Import what the module needs first."""
        if name in _FIRST:
            from importlib import import_module, util

            if util.find_spec("dolfinx_solver") is not None:
                import_module(_FIRST[name])


def _watch_folder(folder: str) -> "Any":
    """The usual finder for the folder of one of those modules, with ``MpiFirst`` before it.

    pytest puts its own finder at the head of ``sys.meta_path``, but that too asks the folder's.
    """
    if not folder.endswith(_FOLDERS):
        raise ImportError
    for hook in sys.path_hooks[sys.path_hooks.index(_watch_folder) + 1 :]:
        try:
            finder: Any = hook(folder)
            break
        except ImportError:
            continue
    else:
        raise ImportError
    usual = finder.find_spec

    def find_spec(name: str, target: object = None) -> object:
        MpiFirst.find_spec(name)
        return usual(name, target)

    finder.find_spec = find_spec
    return finder


sys.path_hooks.insert(0, _watch_folder)
