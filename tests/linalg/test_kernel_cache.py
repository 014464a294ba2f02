"""No state of the kernels' cache stops a kernel, or makes it run the wrong code."""

import ast
import fcntl
import importlib
import os
import pkgutil
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite import binding

import dolfinx_netms as netms
from dolfinx_netms.linalg import kernels
from dolfinx_netms.linalg.kernels import cache, cache_files, cache_folders, processors, sorting
from dolfinx_netms.linalg.kernels.compiling import kernel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache for this process."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    cache_folders.cache_folders.cache_clear()
    cache._warn_of_compiling_again.cache_clear()
    yield cache_folders.cache_folders().writable
    cache_folders.cache_folders.cache_clear()


def compilations(dtype=np.uint32):
    """Run a kernel as a new process would, check its result, and count what was compiled."""
    invert = kernel(sorting._invert.py_func)
    place = np.zeros(3, dtype)
    invert(np.array([2, 0, 1], dtype), place)
    assert place.tolist() == [1, 2, 0]
    return invert.stats.cache_misses.total()


def run(script, **environment):
    command = [sys.executable, "-P", "-B", "-c", script]
    settings = os.environ | environment
    done = subprocess.run(command, env=settings, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda good: good[:-100], lambda good: bytes(len(good)), flip_a_bit],
    ids=["empty", "cut short", "zeros", "one bit"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    assert (compilations(), compilations()) == (1, 0)
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert (compilations(), compilations()) == (1, 0)


def test_code_under_another_variants_name_is_not_run(folder):
    compilations(np.uint32)
    (narrow,) = folder.iterdir()
    compilations(np.int64)
    (wide,) = set(folder.iterdir()) - {narrow}
    shutil.copy(narrow, wide)
    assert compilations(np.int64) == 1


def test_a_folder_in_a_files_place_or_no_folder_at_all(folder):
    compilations()
    (path,) = folder.iterdir()
    path.unlink()
    path.mkdir()
    assert compilations() == 1
    shutil.rmtree(folder)
    assert compilations() == 1


@pytest.mark.parametrize("room", [0, 1000])
def test_a_full_disk_is_named_once_and_keeps_no_scrap(folder, caplog, room):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        counts = compilations(), compilations()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert counts == (1, 1)
    assert list(folder.iterdir()) == []
    (message,) = caplog.messages
    assert str(folder) in message


def test_a_suspended_compiler_is_not_awaited_for_ever(folder, monkeypatch):
    monkeypatch.setattr(cache_files, "_PATIENCE", 0.1)
    compilations()
    (path,) = folder.iterdir()
    path.unlink()
    with path.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert (compilations(), compilations()) == (1, 0)


def test_a_read_only_cache_is_used_and_new_code_goes_elsewhere(folder, tmp_path, monkeypatch):
    compilations(np.uint32)
    folders = cache_folders.CacheFolders((folder, tmp_path), writable=tmp_path)
    monkeypatch.setattr(cache, "cache_folders", lambda: folders)
    assert (compilations(np.uint32), compilations(np.int64)) == (0, 1)
    assert len(list(folder.iterdir())) == len(list(tmp_path.glob("*.nbc"))) == 1


def test_code_without_bounds_checks_does_not_stand_in_for_code_with_them(folder, monkeypatch):
    compilations()
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    with pytest.raises(IndexError):
        kernel(sorting._invert.py_func)(np.array([1], np.uint32), np.zeros(4, np.uint32)[:1])


INLINED = """
from dolfinx_netms.linalg.kernels.compiling import subroutine

@subroutine
def factor():
    return {}
"""
CALLER = """
from dolfinx_netms.linalg.kernels.compiling import kernel
from dolfinx_netms.linalg.kernels.inlined import factor

@kernel
def scaled(x):
    return factor() * x
"""
CALL = """
from dolfinx_netms.linalg.kernels.caller import scaled
print(scaled(10), scaled.stats.cache_misses.total())
"""


def test_an_upgrade_of_inlined_code_takes_effect(tmp_path):
    package = tmp_path / "dolfinx_netms"
    shutil.copytree(Path(netms.__file__).parent, package, ignore=shutil.ignore_patterns("*.nb?"))
    sources = package / "linalg" / "kernels"
    (sources / "caller.py").write_text(CALLER)
    inlined = sources / "inlined.py"
    inlined.write_text(INLINED.format(2))
    settings = {"PYTHONPATH": tmp_path, "NUMBA_CACHE_DIR": ""}
    assert run(CALL, **settings) == ["20", "1"]
    inlined.write_text(INLINED.format(3))
    assert run(CALL, **settings) == ["30", "1"]
    assert len(list(sources.rglob("*.nbc"))) == 1, "the old code is removed"


def test_after_an_upgrade_during_a_run_nothing_is_loaded_or_saved(folder, monkeypatch):
    compilations(np.uint32)
    monkeypatch.setattr(cache, "_sources_digest", lambda: "of newer sources")
    assert (compilations(np.uint32), compilations(np.int64)) == (1, 1)
    assert len(list(folder.iterdir())) == 1


def test_kernels_use_nothing_of_ours_whose_change_the_cache_would_miss():
    checked = 0
    for found in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}."):
        module = importlib.import_module(found.name)
        from_outside = {
            name.asname or name.name
            for line in ast.walk(ast.parse(Path(module.__file__).read_text()))
            if isinstance(line, ast.ImportFrom)
            and line.module.startswith("dolfinx_netms")
            and not line.module.startswith(kernels.__name__)
            for name in line.names
        }
        for each in vars(module).values():
            if numba.extending.is_jitted(each) and each.__module__ == module.__name__:
                assert not from_outside & set(each.py_func.__code__.co_names), each
                checked += 1
    assert checked > 20


def test_kernels_are_compiled_though_the_users_functions_are_not(tmp_path):
    script = """
import numba, numpy as np
from dolfinx_netms.linalg.kernels.squares import sum_of_squares
block = np.array([[1.0], [3.0]])
print(sum_of_squares(block, np.array([0, 1]), None, np.array([2.0, 1.0])).item())
print(numba.extending.is_jitted(numba.njit(lambda: 0)))
"""
    assert run(script, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=tmp_path) == ["13.0", "False"]


def test_portable_code_needs_a_processor_with_all_its_instructions(folder, tmp_path, monkeypatch):
    features = binding.get_host_cpu_features().flatten()
    if not processors.runs_portable_code(features):
        pytest.skip("this processor has no AVX2")
    script = """
import numpy as np
from dolfinx_netms.linalg.kernels import sorting
sorting.inverse(np.array([1, 0], np.uint32))
print(sorting._invert.stats.cache_misses.total())
"""
    portable = {"NUMBA_CPU_NAME": processors.PORTABLE, "NUMBA_CPU_FEATURES": ""}
    assert run(script, NUMBA_CACHE_DIR=tmp_path, **portable) == ["1"]
    assert compilations() == 0
    codegen = sorting._invert.targetctx.codegen()
    older = (*codegen.magic_tuple()[:2], features.replace("+bmi2", "-bmi2"))
    monkeypatch.setattr(codegen, "magic_tuple", lambda: older)
    assert compilations() == 1
