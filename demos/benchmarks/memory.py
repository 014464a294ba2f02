"""Each rank's peak memory, from reading a network to writing a result, on one rank and on many.

python demos/benchmarks/memory.py berea --data DATA -o docs/solving.md

The networks are those of large_networks.py. Memory is counted from the end of the import.
"""

import argparse
import contextlib
import io
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import dolfinx_netms as netms
from dolfinx_netms.cli import main as command_line
from harness import COMM, publish, say, table
from large_networks import SLABS, build

TASKS = {
    "read": "Read and write the network",
    "fine": "Read, solve, write",
    "probe": "Read, build and save a probe space, solve, write",
    "load": "Read, load that space, solve, write",
    "command": "`dolfinx-netms solve --method fine -o`",
    "command_probe": "`dolfinx-netms solve --basis probe --save-basis -o`",
}


def work(task, path, folder):
    result = folder / "result.npz"
    if task.startswith("command"):
        words = ["solve", path, "--dirichlet", "inlet=1", "--dirichlet", "outlet=0", "-o", result]
        probes = [
            "multiscale",
            "--basis",
            "probe",
            "--grid",
            4,
            "--save-basis",
            folder / "space.npz",
        ]
        words += ["--method", *(["fine"] if task == "command" else probes)]
        with contextlib.redirect_stdout(io.StringIO()):
            if command_line(list(map(str, words))):
                sys.exit("the command failed")
        return
    space = network = netms.read_network(path)
    if task == "probe":
        basis = netms.ProbeBasis(dirichlet=["inlet", "outlet"])
        space = netms.multiscale_space(netms.create_coarse_mesh(network, 4), network, basis=basis)
        netms.io.save_basis(folder / "space.npz", space)
    elif task == "load":
        space = netms.io.load_basis(folder / "space.npz", network)
    fields = {}
    if task != "read":
        bcs = [netms.dirichletbc(1.0, "inlet"), netms.dirichletbc(0.0, "outlet")]
        fields["u"] = netms.SteadyProblem(space, bcs=bcs).solve().u
    netms.io.write_network(result, network, node_fields=fields)


def peak():
    """In megabytes. Linux counts in kibibytes, and macOS in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def rise(ranks, task, path, folder):
    """The largest on any rank, in a run of its own."""
    command = [sys.executable, __file__, str(path), "--task", task, "--folder", folder]
    done = subprocess.run(
        ["mpiexec", "-n", str(ranks), *command], stdout=subprocess.PIPE, check=True, timeout=1800
    )
    rises = json.loads(done.stdout.splitlines()[-1])
    say(path.stem, task, ranks, *(f"{each:.0f}" for each in rises))
    return max(rises)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("networks", nargs="+", help=", ".join(SLABS))
    parser.add_argument("--data", type=Path, help="the folder of real networks")
    parser.add_argument("--ranks", type=int, default=8)
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    parser.add_argument("--task", choices=TASKS, help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.task:
        before = peak()
        work(args.task, Path(args.networks[0]), args.folder)
        if rises := COMM.gather(peak() - before):
            print(json.dumps(rises))
        return
    rows = []
    for name in args.networks:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"{name}.npz"
            np.savez(path, **build(name, args.data))
            for task, title in TASKS.items():
                one, many = (rise(ranks, task, path, folder) for ranks in (1, args.ranks))
                rows.append([title, path.stem, f"{one:.0f}", f"{many:.0f}", f"{many / one:.2f}"])
    header = ["Run", "Network", "One rank, MB", f"Largest of {args.ranks}, MB", "Ratio"]
    publish(table(header, rows), args.output, "memory")


if __name__ == "__main__":
    main()
