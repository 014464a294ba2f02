"""Five networks of about 1.1 million nodes, each with an inlet and an outlet across x.

diluted   a cubic lattice that has lost some nodes and edges, like the paper's case 2b
plane     the same in 2D
berea     mirror images of the Berea sandstone, whose conductances span six decades
cortex    mirror images of the vessels of a mouse cortex, mostly chains
spe10     all 85 layers of SPE10, with a porosity that follows the permeability

The last three need the data folder that docs/accuracy.md describes.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

import dolfinx_netms as netms

#: The share of the length that the inlet takes, and the outlet.
SLABS = {"diluted": 0.008, "plane": 0.001, "berea": 0.008, "cortex": 0.03, "spe10": 0.001}


@dataclass(frozen=True)
class Arrays:
    x: np.ndarray
    edges: np.ndarray
    conductance: np.ndarray
    capacity: np.ndarray

    def connected(self):
        """The largest cluster alone."""
        graph = sparse.coo_array((np.ones(len(self.edges)), self.edges.T), (len(self.x),) * 2)
        cluster = sparse.csgraph.connected_components(graph, directed=False)[1]
        inside = cluster == np.bincount(cluster).argmax()
        stays = inside[self.edges[:, 0]]
        edges = (np.cumsum(inside) - 1)[self.edges[stays]]
        return Arrays(self.x[inside], edges, self.conductance[stays], self.capacity[inside])


def neighbours(shape):
    """For each axis, the pairs of a lattice's nodes along it."""
    numbers = np.arange(np.prod(shape)).reshape(shape)
    for axis in range(len(shape)):
        layers = np.moveaxis(numbers, axis, 0)
        lower = np.sort(layers[:-1], axis=None)
        yield np.column_stack([lower, lower + layers[1].flat[0] - layers[0].flat[0]])


def diluted_lattice(shape, rng):
    nodes = np.prod(shape)
    edges = np.concatenate(list(neighbours(shape)))
    alive = rng.random(nodes) > 0.17
    edges = edges[alive[edges].all(axis=1) & (rng.random(len(edges)) > 0.19)]
    pores = rng.uniform(0.1, 1, nodes)
    throat_radius = pores[edges].min(axis=1) / 4
    x = np.zeros((nodes, 3))
    x[:, : len(shape)] = (np.column_stack(np.unravel_index(np.arange(nodes), shape)) + 0.5) / shape
    return Arrays(x, edges, np.pi * throat_radius**4 / 8e-3, np.pi * pores**3 / 6).connected()


def kaleidoscope(sample, tiles, reach, rng):
    """Reflections of a sample, each with its own noise, joined near the faces that they share."""
    sample = sample.connected()
    unit = 0.0005 + 0.999 * (sample.x - sample.x.min(axis=0)) / np.ptp(sample.x, axis=0)
    size = len(unit)
    places, pairs, weights = [], [], []
    for number, tile in enumerate(np.ndindex(*tiles)):
        image = np.abs(np.mod(tile, 2) - unit)
        places.append(image + tile)
        pairs.append(sample.edges + number * size)
        weights.append(sample.conductance * rng.lognormal(0, 0.3, len(sample.edges)))
        for axis, count in enumerate(tiles):
            if tile[axis] + 1 < count:
                near = number * size + np.flatnonzero(image[:, axis] > 1 - reach)
                stride = size * int(np.prod(tiles[axis + 1 :]))
                pairs.append(np.column_stack([near, near + stride]))
                weights.append(rng.choice(sample.conductance, len(near)))
    capacity = np.tile(sample.capacity, len(places))
    return Arrays(*map(np.concatenate, (places, pairs, weights)), capacity).connected()


def berea(data):
    rock = netms.read_network(data / "statoil_Berea" / "Berea_node1.dat", comm=MPI.COMM_SELF)
    reservoir = rock.labels["inlet"] | rock.labels["outlet"]
    within = ~reservoir[rock.edges].any(axis=1)
    return Arrays(rock.x, rock.edges[within], rock.conductance[within], rock.capacity)


def cortex(data):
    with np.load(data / "blinder_cortex" / "blinder_fig7a.npz") as vessels:
        length = vessels["length"].clip(min=1)
        squared = vessels["diameter"] ** 2
        volume = np.zeros(len(vessels["coords"]))
        np.add.at(volume, vessels["edges"], (squared * length)[:, None])
        return Arrays(vessels["coords"], vessels["edges"], squared**2 / length, volume)


def spe10(data):
    slabs = [np.load(path) for path in sorted((data / "spe10").glob("*perm*.npz"))]
    across = np.concatenate([slab["kx"] for slab in slabs])
    down = np.concatenate([slab["kz"] for slab in slabs])
    feet = np.array([2.0, 10.0, 20.0])
    edges = list(neighbours(across.shape))
    conductance = []
    for pairs, permeability, step in zip(edges, (down, across, across), feet, strict=True):
        harmonic = 2 / np.reciprocal(permeability.ravel()[pairs]).sum(axis=1)
        conductance.append(harmonic * feet.prod() / step**2)
    centres = (np.column_stack(np.unravel_index(np.arange(across.size), across.shape)) + 0.5) * feet
    porosity = (0.12 + 0.03 * np.log(across.ravel())).clip(0.01, 0.45)
    x = np.roll(centres, -1, axis=1)
    return Arrays(x, np.concatenate(edges), np.concatenate(conductance), feet.prod() * porosity)


def build(name, data=None, scale=1.0):
    """One network as arrays with OpenPNM's keys. ``scale`` stretches the sides of the lattices."""
    rng = np.random.default_rng(1)
    match name:
        case "diluted":
            made = diluted_lattice((round(111 * scale),) * 3, rng)
        case "plane":
            made = diluted_lattice((round(1180 * scale),) * 2, rng)
        case "berea":
            made = kaleidoscope(berea(data), (6, 5, 6), 0.04, rng)
        case "cortex":
            made = kaleidoscope(cortex(data), (5, 4, 4), 0.08, rng)
        case _:
            made = spe10(data)
    position = (made.x[:, 0] - made.x[:, 0].min()) / np.ptp(made.x[:, 0])
    return {
        "pore.coords": made.x,
        "throat.conns": made.edges,
        "throat.conductance": made.conductance,
        "pore.volume": made.capacity,
        "pore.inlet": position < SLABS[name],
        "pore.outlet": position > 1 - SLABS[name],
    }
