"""Forms against the built-in terms and against OpenPNM, in CPU time on one core, set-up counted.

python demos/benchmarks/forms_speed.py [--page docs/forms.md]
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import openpnm as op
import ufl

import dolfinx_netms as netms
from harness import hardware, publish, say, table

#: OpenPNM's iteration is stopped as soon as it is this near to the solution.
ACCURACY = 1e-6


def cpu_timed(work, *arguments):
    start = time.process_time()
    result = work(*arguments)
    return result, time.process_time() - start


def lattice(side):
    """A cube of pores with log-normal conductances."""
    number = np.arange(side**3).reshape((side,) * 3)
    ends = [(np.delete(number, -1, axis), np.delete(number, 0, axis)) for axis in range(3)]
    edges = np.vstack([np.column_stack([one.ravel(), other.ravel()]) for one, other in ends])
    conductance = np.random.default_rng(0).lognormal(0.0, 1.0, len(edges))
    x = np.indices((side,) * 3).reshape(3, -1).T
    return netms.Network(x, edges, conductance, capacity=1.0 / side**2)


def built_in(network, saturates, steps):
    rate = 10 * network.capacity
    law = netms.NonlinearReaction(
        lambda u: rate * u / (0.5 + u), lambda u: rate * 0.5 / (0.5 + u) ** 2
    )
    given = {"bcs": [netms.dirichletbc(1.0, "left")], "reaction": law if saturates else rate}
    if steps:
        return netms.TransientProblem(network, dt=0.01, **given).solve(steps).u
    return netms.SteadyProblem(network, **given).solve().u


def uptake_problem(network, saturates, steps):
    domain = netms.Domain(network)
    u, d = domain.function("u"), domain.difference
    v = ufl.TestFunction(u.function_space)
    w, volume = domain.on_edges(network.conductance), domain.on_nodes(network.capacity)
    uptake = 10 * volume * (u / (0.5 + u) if saturates else u)
    F = w * d(u) * d(v) * domain.edges + uptake * v * domain.nodes
    in_time = {"storage": volume * u * v * domain.nodes, "dt": 0.01} if steps else {}
    problem = netms.FormProblem(F, u, bcs=[domain.dirichletbc(1.0, "left", u)], **in_time)
    return problem, uptake * domain.nodes, w


def as_form(network, saturates, steps):
    return uptake_problem(network, saturates, steps)[0].solve(steps or None).u


def uptake_rows(network):
    for name, *case in [
        ("Linear uptake, steady", False, 0),
        ("Linear uptake, 10 steps", False, 10),
        ("Michaelis–Menten, steady", True, 0),
        ("Michaelis–Menten, 10 steps", True, 10),
    ]:
        expected, theirs = cpu_timed(built_in, network, *case)
        found, ours = cpu_timed(as_form, network, *case)
        difference = np.abs(found - expected).max()
        say(
            row := [
                name,
                f"{theirs:.2f}",
                f"{ours:.2f}",
                f"{ours / theirs:.2f}",
                f"{difference:.0e}",
            ]
        )
        yield row


def gradient_row(network):
    problem, uptake, w = uptake_problem(network, True, 0)
    problem.solve()
    _, theirs = cpu_timed(built_in, network, False, 0)
    _, ours = cpu_timed(problem.gradient, uptake, w)
    name = "A gradient by all conductances, beside the first row's solve"
    return [name, f"{theirs:.2f}", f"{ours:.2f}", f"{ours / theirs:.2f}", ""]


def species_as_forms(network):
    """a enters on the left and b on the right, and they are used at the rate 30 a b."""
    domain = netms.Domain(network)
    a, b, d = domain.function("a"), domain.function("b"), domain.difference
    va, vb = (ufl.TestFunction(f.function_space) for f in (a, b))
    F = domain.on_edges(network.conductance) * (d(a) * d(va) + d(b) * d(vb)) * domain.edges
    F += 30 * domain.on_nodes(network.capacity) * a * b * (va + vb) * domain.nodes
    ends = [0.0, 1.0]
    bcs = [
        domain.dirichletbc(value, side, f)
        for f, values in ((a, ends[::-1]), (b, ends))
        for side, value in zip(("left", "right"), values, strict=True)
    ]
    solution = netms.FormProblem(F, [a, b], bcs=bcs).solve()
    return np.array([solution.at(a), solution.at(b)])


def species_in_openpnm(network, exact, solver, sweeps):
    """Each species in turn, with its own uptake implicit. Returns the error that is left."""
    pores = op.network.Network(coords=network.x, conns=np.sort(network.edges, axis=1))
    phase = op.phase.Phase(network=pores)
    phase["throat.diffusive_conductance"] = network.conductance
    inner = ~(network.mask("left") | network.mask("right"))
    algorithms = []
    for name, other, inlet, outlet in (("a", "b", "left", "right"), ("b", "a", "right", "left")):
        phase[f"pore.{name}"] = phase[f"pore.slope_{name}"] = 0.0
        phase.add_model(
            f"pore.use_{name}",
            op.models.physics.source_terms.linear,
            X=f"pore.{name}",
            A1=f"pore.slope_{name}",
            A2=0.0,
        )
        algorithm = op.algorithms.FickianDiffusion(network=pores, phase=phase)
        algorithm.settings["quantity"] = f"pore.{name}"
        # Each equation is linear in its own species, so one solve is enough.
        algorithm.settings["newton_maxiter"] = 1
        algorithm.set_value_BC(network.nodes(inlet), 1.0)
        algorithm.set_value_BC(network.nodes(outlet), 0.0)
        algorithm.set_source(pores=inner, propname=f"pore.use_{name}")
        algorithms.append((algorithm, name, other))
    for sweep in range(1, sweeps + 1):
        for algorithm, name, other in algorithms:
            phase[f"pore.slope_{name}"] = -30 * network.capacity * phase[f"pore.{other}"]
            algorithm.run(solver=solver, x0=phase[f"pore.{name}"].copy())
            phase[f"pore.{name}"] = algorithm.x
        error = np.abs([phase["pore.a"], phase["pore.b"]] - exact).max()
        say(f"OpenPNM's sweep {sweep}: error {error:.1e}")
        if error <= ACCURACY:
            break
    return error


def species_row(network):
    exact, ours = cpu_timed(species_as_forms, network)
    say(f"two species as forms: {ours:.2f} s")
    # With a looser tolerance, PyAMG leaves errors that cost more sweeps than it saves.
    solvers = [op.solvers.PyamgRugeStubenSolver(tol=1e-9), op.solvers.PardisoSpsolve()]
    trials = [cpu_timed(species_in_openpnm, network, exact, each, 1)[1] for each in solvers]
    say(f"one sweep by PyAMG and by Pardiso: {trials}")
    solver = solvers[np.argmin(trials)]
    error, theirs = cpu_timed(species_in_openpnm, network, exact, solver, 30)
    return [
        f"Two species, steady; OpenPNM with {type(solver).__name__}",
        f"{theirs:.2f}",
        f"{ours:.2f}",
        f"{ours / theirs:.2f}",
        f"{error:.0e}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100, help="nodes along the lattice for uptake")
    parser.add_argument("--pores", type=int, default=47, help="and along that for two species")
    parser.add_argument("--page", type=Path, help="the page of the manual to write the tables into")
    options = parser.parse_args()
    logging.getLogger("openpnm").setLevel(logging.ERROR)
    # Load the compiled kernels, which both sides use.
    list(uptake_rows(lattice(45)))
    species_as_forms(lattice(30))

    large, pores = lattice(options.side), lattice(options.pores)
    header = ["Forms, s", "Ratio", "Largest difference"]
    rows = [*uptake_rows(large), gradient_row(large)]
    lines = table([f"{large.num_nodes:,} nodes", "Built in, s", *header], rows)
    lines += table([f"{pores.num_nodes:,} pores", "OpenPNM, s", *header], [species_row(pores)])
    publish([*lines, f"Measured on one core of {hardware()}.", ""], options.page, "forms")


if __name__ == "__main__":
    main()
