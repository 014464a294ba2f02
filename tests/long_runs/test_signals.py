"""The command line under SIGTERM and SIGKILL, in processes of its own."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dolfinx_netms.cli import main
from long_runs.cases import GRAPH, read_series
from support import approx, reference_solve, save_npz

SOLVE = "solve net.npz --dirichlet left=1 --t-end 3 --steps 30 --method fine"
RUN = f"{SOLVE} -o run.xdmf --save-every 2 --checkpoint run.npz --checkpoint-every 8".split()

#: The last rank signals itself as it enters the so-manieth call of a function.
SIGNALLED = """
import os, sys
from mpi4py import MPI
from dolfinx_netms.cli import main

number, name, count, *words = sys.argv[1:]
calls = []

def watch(frame, event, argument):
    called = argument if event == "c_call" else frame.f_code if event == "call" else None
    if name in (getattr(called, "co_name", None), getattr(called, "__name__", None)):
        calls.append(name)
        if len(calls) == int(count):
            os.kill(os.getpid(), int(number))

if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    sys.setprofile(watch)
sys.exit(main(words))
"""


@pytest.fixture(autouse=True)
def _network(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_npz(tmp_path / "net.npz", GRAPH)


def signalled(sent, function, count, launcher=()):
    command = [*launcher, sys.executable, "-c", SIGNALLED, str(int(sent)), function, str(count)]
    return subprocess.run([*command, *RUN], capture_output=True, text=True, timeout=600)


def assert_series_has(count):
    times, steps = read_series("run.xdmf")
    assert times == approx(0.2 * np.arange(count), 1e-12)
    for number, (grid,) in enumerate(steps[1:], start=1):
        exact = reference_solve(GRAPH, np.arange(5), 1.0, dt=0.1, steps=2 * number)
        assert_allclose(grid["u"], exact, rtol=1e-8)


def assert_goes_on(capsys):
    assert main([*RUN, "--json"]) == 0
    assert "the run went on from run.npz" in json.loads(capsys.readouterr().out)["notes"]
    assert_series_has(16)
    assert sorted(map(str, Path().iterdir())) == ["net.npz", "run.npz", "run.xdmf", "run_steps"]
    assert len(list(Path("run_steps").glob("step_*"))) == 16


def test_sigterm_on_one_of_two_ranks_saves_the_step_under_way(capsys):
    pytest.importorskip("vtkmodules")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    ended = signalled(signal.SIGTERM, "_step", 5, [mpiexec, "-n", "2"])
    assert ended.returncode == 143
    assert "stopped by SIGTERM; run.npz holds the run up to t = 0.5\n" in ended.stderr
    assert_series_has(3)
    assert_goes_on(capsys)


@pytest.mark.parametrize(
    ("function", "count", "listed"),
    [("write_function", 14, 6), ("pwrite", 6, 6), ("write_rows", 4, 9)],
    ids=["in a step's file", "in the index", "in the checkpoint"],
)
def test_sigkill_leaves_the_earlier_steps_and_a_checkpoint(capsys, function, count, listed):
    pytest.importorskip("vtkmodules")
    assert signalled(signal.SIGKILL, function, count).returncode == -signal.SIGKILL
    assert_series_has(listed)
    assert_goes_on(capsys)


@pytest.mark.parametrize(
    ("words", "fault"),
    [
        ("solve net.npz -o run.xdmf", "needs --t-end"),
        ("solve net.npz --checkpoint run.npz", "needs --t-end"),
        (f"{SOLVE} --save-every 2 -o u.vtp", "needs an output of the steps"),
        (f"{SOLVE} --checkpoint-every 2", "needs --checkpoint"),
        (f"{SOLVE} --checkpoint net.npz", "would overwrite the network"),
        (f"{SOLVE} --checkpoint u.npz -o u.npz", "would overwrite the file of -o"),
        (f"{SOLVE} --method upscaled -o run.xdmf", "only its final state"),
    ],
)
def test_flags_that_do_not_go_together(capsys, words, fault):
    assert main(words.split()) == 2
    assert fault in capsys.readouterr().err
