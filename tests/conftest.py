"""Settings for the whole suite, which runs on one rank or several."""

import os
import re
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    cores = max(2, len(os.sched_getaffinity(0)))
    if item.get_closest_marker("many_messages") and MPI.COMM_WORLD.size > cores:
        pytest.skip("takes minutes when ranks wait for their turn on a core")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real networks, which are not part of the project."""
    folder = os.environ.get("DOLFINX_NETMS_DATA")
    if not folder:
        pytest.skip("set DOLFINX_NETMS_DATA to the folder of real networks to run this")
    return Path(folder)


@pytest.fixture
def large(monkeypatch):
    """Sends a small network down the path of large ones."""
    monkeypatch.setattr("dolfinx_netms.linalg.policy._SMALL", ())
    monkeypatch.setattr("dolfinx_netms.linalg.policy.SMALL_IN_3D", 0)


@pytest.fixture
def shared_tmp_path(tmp_path):
    """One temporary folder for all ranks."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@pytest.fixture
def run_page(shared_tmp_path, monkeypatch):
    """Runs a page's snippets in order, and gives their variables."""
    monkeypatch.chdir(shared_tmp_path)

    def run(page):
        names = {}
        for snippet in re.findall(
            r"```python\n(.*?)```", (Path(__file__).parents[1] / page).read_text(), re.DOTALL
        ):
            exec(snippet, names)
        return names

    return run
