"""Ctrl-C and SIGTERM stop a run quietly, even inside compiled code, and leave no file."""

import signal
import subprocess
import sys

import pytest

from support import lattice, save_npz

#: It says when the first temporary file is open, and then blocks in C for good, holding the GIL.
STUCK_IN_A_WRITE = """
import ctypes, logging, sys
import dolfinx_netms as netms
from dolfinx_netms.cli import main

def block(record):
    if record.getMessage().startswith("saving the space"):
        print("writing", file=sys.__stdout__, flush=True)
        while True:
            ctypes.PyDLL(None).pause()

logging.getLogger("dolfinx_netms.progress").addFilter(block)
if sys.argv[1] == "command":
    main("solve net.npz --dirichlet left=1 --save-basis space.npz".split())
logging.getLogger("dolfinx_netms").setLevel(logging.DEBUG)
network = netms.read_network("net.npz")
netms.io.save_basis("space.npz", netms.multiscale_space(netms.create_coarse_mesh(network), network))
"""


@pytest.mark.parametrize(
    ("caller", "sent"),
    [("command", signal.SIGINT), ("command", signal.SIGTERM), ("script", signal.SIGTERM)],
)
def test_a_signal_ends_the_process_and_its_temporary_file(tmp_path, caller, sent):
    save_npz(tmp_path / "net.npz", lattice(8, 8))
    with subprocess.Popen(
        [sys.executable, "-c", STUCK_IN_A_WRITE, caller],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline() == "writing\n"
            assert len(list(tmp_path.iterdir())) == 2
            process.send_signal(sent)
            assert process.communicate(timeout=60) == ("", "")
        finally:
            process.kill()
    assert process.returncode == 128 + sent
    assert [path.name for path in tmp_path.iterdir()] == ["net.npz"]
