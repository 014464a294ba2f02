"""Remove from an image's environment what dolfinx_netms never loads. Run it nowhere else."""

import importlib
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

SITE = Path(sysconfig.get_path("platlib"))

#: OpenPNM's default solver and what it brings. Without them OpenPNM takes SciPy's.
PARDISO = ["pypardiso", "mkl", "intel-openmp", "intel-cmplr-lib-ur", "umf", "tbb", "tcmlib"]
#: Not NumPy, some of whose releases import from their own tests.
SHIP_THEIR_TESTS = ["h5py", "matplotlib", "networkx", "numba", "pandas", "pyamg", "scipy", "sympy"]
SHIP_THEIR_SYMBOLS = ["llvmlite", "petsc4py", "slepc4py", "vtkmodules"]

#: OpenPNM warns on import that its solves will be slow. When we import it, for its generators,
#: that is beside the point. A script that imports it first is still warned.
QUIET_FOR_US = (
    "import logging, sys; logging.getLogger('openpnm').addFilter("
    "lambda record, loaded=sys.modules: "
    "'dolfinx_netms' not in loaded or 'PARDISO' not in record.getMessage())\n"
)


def remove_pardiso() -> None:
    subprocess.run([sys.executable, "-m", "pip", "uninstall", "-q", "--yes", *PARDISO], check=True)
    (SITE / "dolfinx_netms_no_pardiso.pth").write_text(QUIET_FOR_US)


def remove_unused_vtk() -> None:
    """Keep the modules that our sources name, and whatever importing them maps into memory."""
    sources = "".join(path.read_text() for path in (SITE / "dolfinx_netms").rglob("*.py"))
    folder = SITE / "vtkmodules"
    for name in set(re.findall(r"\bvtk[A-Z]\w+", sources)):
        if any(folder.glob(f"{name}.*.so")):
            importlib.import_module(f"vtkmodules.{name}")
    mapped = Path("/proc/self/maps").read_text()
    for library in [*folder.glob("*.so*"), *SITE.glob("vtk.libs/*")]:
        if str(library.resolve()) not in mapped:
            library.unlink()
    for stub in folder.glob("*.pyi"):
        stub.unlink()


def remove_tests(package: str) -> None:
    # The innermost first, since one may lie in another.
    for folder in sorted((SITE / package).rglob("tests"), reverse=True):
        shutil.rmtree(folder)


def strip_symbols(package: str) -> None:
    for library in (SITE / package).rglob("*.so"):
        subprocess.run(["strip", "--strip-unneeded", library], check=True)


if sys.prefix != "/opt/venv":
    sys.exit(f"this trims the image's /opt/venv, and would damage {sys.prefix}")
remove_pardiso()
for package in SHIP_THEIR_TESTS:
    remove_tests(package)
# Before VTK is imported: a library that is in use must not be rewritten.
for package in SHIP_THEIR_SYMBOLS:
    strip_symbols(package)
remove_unused_vtk()
