"""What importing the package does."""

import ast
import inspect
import subprocess
import sys

import numpy as np
import pytest

import dolfinx_netms as netms
from dolfinx_netms.base.stack import require_real_scalars, require_supported


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)


def test_import_without_dolfinx_says_what_to_install():
    # None in sys.modules is Python's own way to make a module unavailable.
    result = python("import sys; sys.modules['dolfinx'] = None; import dolfinx_netms")
    assert "ImportError: dolfinx_netms needs DOLFINx" in result.stderr
    assert "pip install '.[standalone]'" in result.stderr


def test_complex_scalars_are_refused_with_advice():
    with pytest.raises(ImportError, match=r"has complex128.*dolfinx-real-mode"):
        require_real_scalars(np.complex128)


def test_import_is_silent_and_leaves_heavy_packages_alone():
    heavy = "{'openpnm', 'matplotlib', 'dolfinx_netms.linalg.kernels', 'pandas', 'networkx'}"
    result = python(f"import sys, dolfinx_netms; print(sorted({heavy} & sys.modules.keys()))")
    assert (result.stdout, result.stderr) == ("[]\n", "")


def test_public_names_are_documented():
    # A dataclass without a docstring gets its signature as one, so ask the source.
    def has_docstring(thing):
        tree = ast.parse(inspect.getsource(thing))
        return ast.get_docstring(tree if inspect.ismodule(thing) else tree.body[0])

    assert [name for name in netms.__all__ if not has_docstring(getattr(netms, name))] == []


@pytest.mark.parametrize(
    ("version", "packages", "fault"),
    [("0.10.0", {"mumps"}, "needs DOLFINx 0.11, and this is 0.10.0"), ("0.11.1", set(), "MUMPS")],
)
def test_a_stack_that_we_do_not_support_is_refused(version, packages, fault):
    with pytest.raises(ImportError, match=fault):
        require_supported(version, packages.__contains__)
