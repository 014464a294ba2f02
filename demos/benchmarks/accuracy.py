"""Probes, tolerances, the estimate, the preconditioner and conservative fluxes, with their costs.

    python demos/benchmarks/accuracy.py --data FOLDER -o docs/accuracy.md

Without the data folder, the real networks are left out and a log-normal field stands in for SPE10.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import dolfinx_netms as netms
from dolfinx_netms.analysis.norms import l2_error
from dolfinx_netms.network.laplacian import outflow
from harness import COMM, hardware, publish, say, table, timed
from paper_tables import MODES, PAPER_L2
from real_networks import NAMES, STEPS, Sample, real_sample

TOLERANCES = (1e-2, 1e-3, 1e-4)
CONTRASTS = (1e2, 1e4, 1e6, 1e8)


def percent(error):
    return np.format_float_positional(100 * error, 2, fractional=False, trim="-")


def unseen_loads(network):
    """A wavy inlet value, and a source in a ball off the centre. No probe is either of them."""
    low, size = network.box[0][:, None], np.ptp(network.box, axis=0)[:, None]

    def unit(x):
        return (x - low) / np.where(size > 0, size, np.inf)

    def inlet(x):
        return 1 + np.sin(5 * unit(x)[0] + 1) * np.cos(2 * unit(x)[1])

    distance = np.linalg.norm(unit(network.x.T)[: network.dim] - 0.4, axis=0)
    return {"value": inlet}, {"value": 0.0, "source": network.capacity * (distance < 0.25)}


def global_pod(sample, probes, value=1.0, source=0.0):
    """The Galerkin solution in the span of the same probes as global functions, all of them."""
    network, dt = sample.network, sample.t_end / STEPS
    fixed = network.mask(sample.inlet)
    lift = np.where(fixed, value(network.x.T) if callable(value) else value, 0.0)
    basis = np.linalg.svd(probes * (1.0 - fixed[:, None]), full_matrices=False)[0]
    stiffness = basis.T @ np.column_stack([outflow(network, column) for column in basis.T])
    mass, load = basis.T * network.capacity @ basis, basis.T @ (source - outflow(network, lift))
    x = np.zeros(len(mass))
    for _ in range(STEPS):
        x = np.linalg.lstsq(mass / dt + stiffness, load + mass @ x / dt)[0]
    return lift + basis @ x


def worst_imbalance(sample, solution):
    network, dt = sample.network, sample.t_end / STEPS
    flux, seconds = timed(solution.flux, conservative=True)
    first, second = network.edges.T
    out = np.bincount(first, flux, len(network.x)) - np.bincount(second, flux, len(network.x))
    storage = network.capacity * (solution.u - solution.at(sample.t_end - dt)) / dt
    return np.abs(out + storage)[~network.mask(sample.inlet)].max() / np.abs(flux).max(), seconds


def steady_iterations(sample, preconditioned):
    """CG to 1e-8 on the flow from inlet to outlet: iterations, and seconds with all set-up."""

    def solve():
        options = {"petsc_options": {"pc_type": "gamg", "ksp_rtol": 1e-8}}
        if preconditioned:
            two_level = netms.TwoLevelPreconditioner(sample.space(modes=8))
            options = {"preconditioner": two_level, "petsc_options": {"ksp_rtol": 1e-8}}
        bcs = [netms.dirichletbc(1.0, sample.inlet), netms.dirichletbc(0.0, sample.outlet)]
        with warnings.catch_warnings(action="ignore", category=netms.NetworkWarning):
            return netms.SteadyProblem(sample.network, bcs=bcs, **options).solve().iterations

    try:
        iterations, seconds = timed(solve)
    except netms.ConvergenceError:
        return "fails"
    return f"{iterations:.0f} ({seconds:.2f} s)"


def measure(name, sample):
    """One column of the table."""
    network, loads = sample.network, [{}, *unseen_loads(sample.network)]
    exact, seconds = timed(lambda: sample.fill(network).solve(STEPS).u)
    references = [exact, *(sample.fill(network, **load).solve(STEPS).u for load in loads[1:])]
    column, ratios = {"Nodes": f"{network.num_nodes:,}", "Fine run, s": f"{seconds:.2f}"}, []

    def error(solution, reference):
        true = l2_error(network, solution, reference)
        ratios.append(solution.estimate_error().relative / true)
        return true

    spectral, seconds = timed(sample.space, modes=8)
    plain = sample.fill(spectral).solve(STEPS, save_at=[sample.t_end * (1 - 1 / STEPS)])
    column["Spectral 8: error, % (space, s)"] = f"{percent(error(plain, exact))} ({seconds:.1f})"
    paper = PAPER_L2[name][MODES.index(16)] if name in PAPER_L2 else ""
    column["The paper at 16 modes: error, %"] = paper

    basis = netms.ProbeBasis(dirichlet=[sample.inlet], time_scale=sample.t_end)
    probed, seconds = timed(sample.space, modes=16, basis=basis)
    errors = [
        error(sample.fill(probed, **f).solve(STEPS), r)
        for f, r in zip(loads, references, strict=True)
    ]
    column["Probe 16: error, % (space, s)"] = f"{percent(errors[0])} ({seconds:.1f})"
    column["… unseen inlet; unseen source"] = "; ".join(map(percent, errors[1:]))
    probes, covered = basis.probes(network, 16)[0], network.cluster == 0
    errors = [
        l2_error(network, np.where(covered, global_pod(sample, probes, **load), exact), exact)
        for load, exact in zip(loads, references, strict=True)
    ]
    column["Global POD: error, %"] = percent(errors[0])
    column["… unseen inlet; unseen source "] = "; ".join(map(percent, errors[1:]))

    for tol in TOLERANCES:
        solution, seconds = timed(sample.fill(spectral).solve, STEPS, tol=tol)
        per_patch = solution.space.num_functions / np.count_nonzero(solution.space.counts)
        found = f"{error(solution, exact):.1e} ({per_patch:.1f}; {seconds:.1f})"
        column[f"`tol={tol:g}`: error (per patch; s)"] = found
    _, seconds = timed(sample.fill(spectral).solve(STEPS).estimate_error)
    column["Estimate over true error (s)"] = f"{min(ratios):.2f}–{max(ratios):.2f} ({seconds:.2f})"
    column["Two-level CG iterations"] = steady_iterations(sample, True)
    column["GAMG CG iterations"] = steady_iterations(sample, False)
    column["Flux imbalance (s)"] = "{:.0e} ({:.2f})".format(*worst_imbalance(sample, plain))
    return column


def contrast_rows(scale):
    """The high-contrast cases, with the conductance inside the inclusions set anew."""
    for name in ("1c", "2c", "3c"):
        network = netms.gallery.case(name, scale=scale).network
        large = network.capacity > 10 * network.capacity.min()
        inside = large[network.edges].all(axis=1)
        for title, preconditioned in (("two-level", True), ("GAMG", False)):
            row = [f"{name}, {title}"]
            for contrast in CONTRASTS:
                # As generated, throats inside are 1e4 times as conductive as those outside.
                changed = network.conductance * np.where(inside, contrast / 1e4, 1.0)
                sample = Sample(network.with_conductance(changed), "top", "bottom", 5, 1.0)
                row.append(steady_iterations(sample, preconditioned))
            yield row


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder of real networks")
    parser.add_argument("--only", nargs="+", help="some of the networks")
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    args = parser.parse_args(arguments)
    if COMM.size > 1:
        parser.error("this benchmark runs on one rank")
    columns = {}
    for name in args.only or [*netms.gallery.CASES, *(NAMES if args.data else ())]:
        say(name)
        if name in NAMES:
            sample = real_sample(name, args.data)
        else:
            case = netms.gallery.case(
                name, scale=args.scale, spe10=args.data and args.data / "spe10"
            )
            sample = Sample(case.network, "top", "bottom", 5, case.t_end)
        columns[name] = measure(name, sample)
    header = ["Network", *next(iter(columns.values()))]
    lines = [f"One rank, on {hardware()}.", ""]
    lines += table(header, [[name, *column.values()] for name, column in columns.items()])
    if not args.only:
        header = ["CG iterations at contrast", *(f"1e{np.log10(c):.0f}" for c in CONTRASTS)]
        lines += table(header, contrast_rows(args.scale))
    publish(lines, args.output, "accuracy")
    return columns


if __name__ == "__main__":
    main()
