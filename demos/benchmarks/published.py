"""Published problems of transport and root water uptake, against their references.

    python demos/benchmarks/published.py --data FOLDER -o docs/transport.md

The root problems are those of A. Schnepf et al., Frontiers in Plant Science 11:316 (2020), in cm
and days. The unknown on both sides is the total head, which is the pressure head plus the height.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.interpolate import CubicHermiteSpline

import dolfinx_netms as netms
from dolfinx_netms import coupling
from harness import COMM, publish, table

KX = 0.0432
KR = 1.728e-4
#: M3.2b: for each type of root, the ages, and the axial and radial conductivities at those.
BY_AGE = {
    1: (
        np.arange(0, 15, 2),
        np.array([67.4, 74.8, 83.0, 92.1, 102, 113, 126, 140]) / 1e3,
        np.array([1.14, 1.09, 1.03, 0.983, 0.935, 0.890, 0.847, 0.806]) / 1e3,
    ),
    2: (
        np.arange(15),
        np.array([40.7, 50, 61.5, 75.6, 93, 114, 141, 173, 212, 261, 321, 395, 486, 597, 734])
        / 1e5,
        np.array([411, 389, 367, 347, 328, 310, 293, 277, 262, 248, 234, 221, 209, 198, 187]) / 1e5,
    ),
}  # fmt: skip


def loam(head):
    """Water content and conductivity by van Genuchten and Mualem, for a head below zero."""
    m = 1 - 1 / 1.6
    base = 1 / (1 + abs(0.04 * head) ** 1.6)
    return 0.08 + 0.35 * base**m, 50 * base ** (m / 2) * (1 - (1 - base) ** m) ** 2


def flux_potential():
    """The integral of the conductivity from the driest soil up, as a spline of the head."""
    heads = -np.geomspace(1e6, 1e-2, 4000)
    conductivity = loam(heads)[1]
    middles = loam((heads[1:] + heads[:-1]) / 2)[1]
    pieces = np.diff(heads) * (conductivity[1:] + 4 * middles + conductivity[:-1]) / 6
    return CubicHermiteSpline(heads, np.append(0, np.cumsum(pieces)), conductivity)


def xylem_heads(roots, wall, z, collar):
    """The pressure heads in roots that stand in soil at −200 cm."""
    problem = netms.SteadyProblem(
        roots, bcs=[netms.dirichletbc(collar, [0])], reaction=wall, source=wall * (z - 200)
    )
    solution = problem.solve()
    return roots.gather(solution.u - z), -solution.inflow([0])


def single_root():
    """M3.1: the largest error in cm, and the collar's flow over the exact one."""
    z = np.linspace(0, -50, 101)
    edges = np.column_stack([np.arange(100), np.arange(1, 101)])
    root = netms.Network(np.outer(z, [0, 0, 1]), edges, KX / 0.5, 1.0)
    wall = coupling.wall_conductance(root, 1.73e-4, radius=0.2)
    heads, flow = xylem_heads(root, wall, root.x[:, 2], -1000.0)
    c = np.sqrt(2 * np.pi * 0.2 * 1.73e-4 / KX)
    d = np.linalg.solve([[1, 1], [c * np.exp(-50 * c), -c * np.exp(50 * c)]], [-800, -1])
    exact = -200 + d[0] * np.exp(c * z) + d[1] * np.exp(-c * z)
    return np.abs(heads - exact).max(), flow / (-KX * (c * (d[0] - d[1]) + 1))


def root_system(data, case):
    """M3.2a or b: the largest error in cm."""
    folder = data / "root_benchmarks"
    roots = netms.read_network(folder / "m32.rsml")
    length, radius = (100 * roots.edge_data[name] for name in ("length", "radius"))
    kx, kr = np.full(len(length), KX), np.full(len(length), KR)
    for kind, (ages, axial, radial) in BY_AGE.items() if case == "b" else ():
        these = roots.edge_data["type"] == kind
        age = 14 - roots.edge_data["emergence_time"][these]
        kx[these], kr[these] = np.interp(age, ages, axial), np.interp(age, ages, radial)
    roots = roots.with_conductance(kx / length)
    wall = coupling.wall_conductance(roots, kr, radius=radius, length=length)
    heads, _ = xylem_heads(roots, wall, 100 * roots.x[:, 2], -500.0)
    return np.abs(heads - np.loadtxt(folder / f"m32{case}_reference.csv", delimiter=",")[1]).max()


def onset_of_stress(cells=100, early_steps=90, late_steps=60):
    """C1.1, for loam and 0.1 cm/d: the day on which the root reaches −15,000 cm."""
    soil = mesh.create_unit_interval(COMM, cells)
    soil.geometry.x[:, 0] = 0.02 + 0.58 * np.expm1(10 * soil.geometry.x[:, 0]) / np.expm1(10)
    V = fem.functionspace(soil, ("P", 1))
    head, v = fem.Function(V), ufl.TestFunction(V)
    girth = 2 * np.pi * ufl.SpatialCoordinate(soil)[0]
    content, conductivity = loam(head)
    problem = coupling.NonlinearTransientProblem(
        conductivity * head.dx(0) * v.dx(0) * girth * ufl.dx(degree=8),
        head,
        netms.Network([0.02], [], 1.0, 0.0),
        coupling.Exchange(1.0),
        storage=content * v * girth * ufl.dx(degree=8),
        demands=[netms.Demand([0], 2 * np.pi * 0.02 * 0.1, minimum=-15000.0)],
        initial=-100.0,
        initial_p=-100.0,
    )
    problem.initial = problem.solve(early_steps, t_end=9.3)
    problem.initial_p = None
    late = problem.solve(late_steps, t_end=10.5, record={"root": netms.Average([0])})
    stressed = np.append(late.records["root"] < -14999, True)
    return np.append(late.step_times, np.inf)[stressed.argmax()]


class Rhizosphere:
    """A steady-rate soil cylinder around each node's length of root, in series with its wall.

    Args:
        roots: The network.
        wall: The nodes' wall conductances.
        length: Their lengths of root.
        ratio: The cylinders' radii over the roots'.
    """

    def __init__(self, roots, wall, length, ratio):
        self._z = roots.x[:, 2]
        self._wall = wall
        # The soil has its mean water content at 0.53 of the cylinder's radius.
        shape = 2 * (ratio**2 - 1) / (1 - (0.53 * ratio) ** 2 + 2 * ratio**2 * np.log(0.53 * ratio))
        self._soil = 2 * np.pi * length * shape
        self._potential = flux_potential()

    def _at_surface(self, xylem, bulk):
        """The pressure head at which the soil gives what the wall takes."""
        surface = np.maximum(xylem, bulk)
        supply = self._soil * self._potential(bulk) + self._wall * xylem
        # The left side is convex and rises, so Newton's method falls to the root from above.
        for _ in range(60):
            excess = self._soil * self._potential(surface) + self._wall * surface - supply
            change = excess / (self._soil * self._potential(surface, 1) + self._wall + 1e-300)
            surface = surface - change
            if not (np.abs(change) > 1e-12 * np.abs(surface)).any():
                break
        return surface

    def rate(self, u, p):
        return self._wall * (u - self._z - self._at_surface(u - self._z, p - self._z))

    def derivative(self, u, p):
        near = self._soil * self._potential(self._at_surface(u - self._z, p - self._z), 1)
        share = self._wall / (near + self._wall + 1e-300)
        return share * near, -share * self._soil * self._potential(p - self._z, 1)


def drying_soil(data, days=3.0, steps=144, rhizosphere=True):
    """C1.2a on cells of 1 cm: the water taken up, and the reference's, in cm³."""
    folder = data / "root_benchmarks"
    x = 100 * np.loadtxt(folder / "c12.dgf", skiprows=3, max_rows=586)
    segments = np.loadtxt(folder / "c12.dgf", skiprows=592, max_rows=585)
    edges, radius = segments[:, :2].astype(int), segments[:, 6]
    length = np.linalg.norm(x[edges[:, 0]] - x[edges[:, 1]], axis=1)
    roots = netms.Network(x, edges, KX / length, 0.0)
    own_length, girth = (
        np.bincount(edges.ravel(), np.repeat(each / 2, 2)) for each in (length, length * radius)
    )
    wall = 2 * np.pi * KR * girth * (np.arange(len(x)) > 0)
    # The roots in a cell share its soil.
    cell = np.unique(np.floor(x), axis=0, return_inverse=True)[1].ravel()
    ratio = np.sqrt(
        1 + 1 / (np.pi * np.bincount(cell, own_length)[cell] * (girth / own_length) ** 2)
    )
    here = roots.node_ids
    model = Rhizosphere(roots, wall[here], own_length[here], np.maximum(ratio[here], 3))

    soil = mesh.create_box(COMM, [[-4, -4, -15], [4, 4, 0]], [8, 8, 15], mesh.CellType.hexahedron)
    V = fem.functionspace(soil, ("P", 1))
    head, v = fem.Function(V), ufl.TestFunction(V)
    content, conductivity = loam(head - ufl.SpatialCoordinate(soil)[2])
    # As in finite volumes. At Gauss points, one dry vertex would throttle its whole cell.
    dx = ufl.dx(scheme="vertex", degree=1)
    collar = netms.Demand([0], lambda t: 6.4 * (1 - np.cos(2 * np.pi * t)), minimum=-15290.0)
    solution = coupling.NonlinearTransientProblem(
        conductivity * ufl.inner(ufl.grad(head), ufl.grad(v)) * dx,
        head,
        roots,
        coupling.NonlinearExchange(model.rate, model.derivative)
        if rhizosphere
        else coupling.Exchange(wall),
        storage=content * v * dx,
        demands=[collar],
        initial=-659.8,
        initial_p=-659.8,
    ).solve(steps, t_end=days, record={"collar": netms.Rate([0])}, save_at=[])
    times, reference = np.loadtxt(folder / "c12a_reference.csv", delimiter=";")
    within = times <= days + 1e-9
    taken = -solution.records["collar"][1:].sum() * days / steps
    return taken, np.trapezoid(reference[within], times[within])


def tracer_clearance(data, cells=20, steps=100):
    """DuMux's mouse cortex: the largest relative difference in the tissue's content.

    As there, blood has its viscosity in vivo, and a wall lies 0.4 µm outside the lumen.
    """
    file = data / "dumux_mouse_cortex" / "network.dgf"
    vessels = netms.read_network(file, viscosity="in-vivo", columns={"hematocrit": 0.45})
    radius, length = vessels.edge_data["radius"], vessels.edge_data["length"]
    ends = vessels.gather_edges(vessels.with_ghosts(vessels.node_ids)[vessels.edges])
    tips = np.bincount(ends.ravel()) == 1
    (pressure,) = vessels.node_data.values()
    flow = netms.SteadyProblem(
        vessels, bcs=[netms.dirichletbc(vessels.gather(pressure), tips)]
    ).solve()
    diffusivity = 3.25e-10
    tracer = vessels.with_conductance(diffusivity * np.pi * radius**2 / length)
    outer = radius + 0.4e-6
    wall = coupling.wall_conductance(tracer, 1e3 * diffusivity, radius=outer)

    tissue = mesh.create_box(COMM, [[0] * 3, [2e-4] * 3], [cells] * 3, mesh.CellType.hexahedron)
    V = fem.functionspace(tissue, ("P", 1))
    c, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    times, reference = np.loadtxt(data / "dumux_references" / "tracer_clearance.dat")[: steps + 1].T
    solution = coupling.CoupledTransientProblem(
        0.24 * 0.35 * diffusivity * ufl.inner(ufl.grad(c), ufl.grad(v)) * ufl.dx,
        None,
        tracer,
        coupling.Exchange(wall, radius=outer),
        mass=0.24 * c * v * ufl.dx,
        flow=flow,
        initial_p=1e-3,
    ).solve(steps, t_end=times[-1], save_at=times)
    content = 0.24 * 2e-4**3 * 1e-3 + 3.0 * np.cumsum(
        [solution.transfer(time=t) for t in times[1:]]
    )
    return np.abs(content / reference[1:] - 1).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder of real networks")
    parser.add_argument("-o", "--output", type=Path, help="a Markdown page (default: print)")
    args = parser.parse_args()
    # The references have the same segments.
    warnings.filterwarnings("ignore", "some edges are longer")
    taken, reference = drying_soil(args.data)
    without, _ = drying_soil(args.data, rhizosphere=False)
    rows = [
        [
            "Tracer clearance: the largest difference in the tissue's content",
            f"{tracer_clearance(args.data):.1%}",
            "",
        ],
        ["M3.1: the largest error in head, cm", f"{single_root()[0]:.2g}", ""],
        *([f"M3.2{case}: the same", f"{root_system(args.data, case):.2g}", ""] for case in "ab"),
        ["C1.1: the onset of stress, d", f"{onset_of_stress():.2f}", "9.96"],
        ["C1.2a: the water taken up, cm³", f"{taken:.2f}", f"{reference:.2f}"],
        ["… without a rhizosphere model", f"{without:.1f}", ""],
    ]
    publish(table(["Problem", "Ours", "Reference"], rows), args.output, "published")


if __name__ == "__main__":
    main()
