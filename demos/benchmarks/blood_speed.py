"""The flow of blood through a million nodes of mirrored cortex, against one steady solve.

    python demos/benchmarks/blood_speed.py --data FOLDER -o docs/blood.md

The network is that of large_networks.py, with its noise put into the diameters. All set-up counts,
but not the compiling of kernels. Errors are against the last tolerance.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import dolfinx_netms as netms
from harness import COMM, hardware, publish, say, table
from large_networks import SLABS, cortex, kaleidoscope

PRESSURES = [netms.dirichletbc(8000.0, "inlet"), netms.dirichletbc(1300.0, "outlet")]


def vessels(data, tiles):
    sample = cortex(data)
    with np.load(data / "blinder_cortex" / "blinder_fig7a.npz") as file:
        fourth_powers = replace(sample, conductance=file["diameter"] ** 4.0)
    # With one seed, both get the same noise and the same joints.
    whole, widths = (
        kaleidoscope(each, tiles, 0.08, np.random.default_rng(1))
        for each in (sample, fourth_powers)
    )
    sizes = {
        "radius": 0.5e-6 * (widths.conductance**0.25).clip(min=1),
        "length": 1e-6 * widths.conductance / whole.conductance,
    }
    along = (whole.x[:, 0] - whole.x[:, 0].min()) / np.ptp(whole.x[:, 0])
    labels = {"inlet": along < SLABS["cortex"], "outlet": along > 1 - SLABS["cortex"]}
    return netms.Network(
        whole.x, whole.edges, whole.conductance, 1.0, labels=labels, edge_data=sizes
    )


def cpu_timed(work, *args, **options):
    start = time.process_time()
    result = work(*args, **options)
    return result, max(COMM.allgather(time.process_time() - start))


def steady(network):
    return netms.SteadyProblem(network, bcs=PRESSURES).solve()


def state(blood):
    arrays = (blood.flux(), blood.hematocrit, blood.mismatch)
    return [blood.network.gather_edges(each) for each in arrays]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of real networks")
    parser.add_argument("--tiles", type=int, nargs=3, default=[5, 4, 4])
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-3, 1e-4])
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    args = parser.parse_args()
    netms.blood_flow(vessels(args.data, (1, 1, 1)), bcs=PRESSURES, tol=0.1)
    network = vessels(args.data, tuple(args.tiles))
    one_solve = min(cpu_timed(steady, network)[1] for _ in range(3))

    runs = []
    for tol in args.tol:
        blood, seconds = cpu_timed(netms.blood_flow, network, bcs=PRESSURES, tol=tol)
        cost = [f"{tol:.0e}", blood.iterations, f"{seconds:.0f}", f"{seconds / one_solve:.0f}"]
        say(*cost)
        runs.append((cost, *state(blood)))
    _, best_flow, best_hematocrit, _ = runs[-1]
    rows = []
    for cost, flow, hematocrit, mismatch in runs:
        errors = [
            np.linalg.norm(flow - best_flow) / np.linalg.norm(best_flow),
            np.average(np.abs(hematocrit - best_hematocrit), weights=np.abs(best_flow)),
        ]
        unsettled = f"{100 * np.mean(np.abs(mismatch) > 1e-3):.2g} %"
        rows.append([*cost, unsettled, *(f"{error:.0e}" if error else "" for error in errors)])
    header = ["`tol`", "Iterations", "Seconds", "In steady solves", "Vessels off by over 1e-3"]
    lines = [
        f"{network.num_nodes:,} nodes, on {COMM.size} rank of {hardware()}. One steady solve "
        f"takes {one_solve:.2f} s.",
        "",
        *table([*header, "Flow, L2 error", "Haematocrit, mean error"], rows),
    ]
    publish(lines, args.output, "blood")


if __name__ == "__main__":
    main()
