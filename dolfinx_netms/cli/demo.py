"""``dolfinx-netms demo``: one generated network, solved in three ways."""

import argparse

from dolfinx_netms import gallery
from dolfinx_netms.analysis.norms import l2_error
from dolfinx_netms.cli import methods, solve_options
from dolfinx_netms.cli.report import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo has no options."""


def run(args: argparse.Namespace) -> Report:
    """Fill a random pore network from its top face, fine and multiscale. Collective."""
    case = gallery.case("2b")
    network = case.network
    problem = f"generated --dirichlet top=1 --t-end {case.t_end} --steps {case.steps} --grid 5"
    fine = methods.fine(network, _options(problem))
    runs = {"fine": {"unknowns": network.num_nodes, "seconds": fine.seconds}}
    lines = [
        f"A 3D pore network from OpenPNM, with random throats: {network.num_nodes:,} nodes and "
        f"{network.num_edges:,} edges.",
        f"It fills from its top face in {case.steps} steps. MPI ranks: {network.comm.size}.",
        "",
        f"{'method':31}unknowns   L2 error   estimate   offline    online",
        f"{'fine':30}{network.num_nodes:9,}{'':22}{_times(fine)}",
    ]
    for basis in ("spectral", "probe"):
        outcome = methods.multiscale(network, _options(f"{problem} --basis {basis}"))
        size, estimate = outcome.values["coarse_dofs"], outcome.values["error_estimate"]
        error, name = l2_error(network, outcome.u, fine.u), f"multiscale, 8 {basis} modes"
        runs[basis] = {
            "unknowns": size,
            "l2_error": error,
            "error_estimate": estimate,
            "seconds": outcome.seconds,
        }
        lines.append(
            f"{name:30}{size:9,}{100 * error:9.2f} %{100 * estimate:9.2f} %{_times(outcome)}"
        )
    lines += [
        "",
        "Offline work is done once; every further run costs only the online time.",
        "For a network of your own: dolfinx-netms info FILE, then dolfinx-netms solve --help",
    ]
    return Report({"nodes": network.num_nodes, "edges": network.num_edges, **runs}, lines)


def _options(words: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    solve_options.add_arguments(parser)
    solve_options.check_arguments(args := parser.parse_args(words.split()))
    return args


def _times(outcome: methods.Outcome) -> str:
    return f"{outcome.seconds['offline']:8.2f} s{outcome.seconds['online']:8.3f} s"
