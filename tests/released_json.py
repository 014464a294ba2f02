"""List the keys that the commands print: python released_json.py > json_keys.json

The fixtures were written by this, run on each release in an empty folder.
"""

import contextlib
import io
import json

from mpi4py import MPI  # noqa: F401

import numpy as np

from dolfinx_netms.cli import main

_STEPS = "solve net.npz --dirichlet top=1 --t-end 40 --steps 5"
_ACROSS = "solve net.npz --dirichlet top=1 --dirichlet bottom=0"
COMMANDS = [
    "generate 2a --scale 0.1 -o net.npz",
    "info net.npz",
    _STEPS,
    _ACROSS,
    f"{_ACROSS} --no-estimate",
    f"{_ACROSS} --tol 0.01",
    *(f"{_STEPS} --method {method} --compare" for method in ("multiscale", "upscaled")),
    *(f"{_ACROSS} --method {method}" for method in ("fine", "multiscale", "iterative", "upscaled")),
    "permeability tubes.npz",
    "properties tubes.npz",
    "breakthrough tubes.npz --steps 5",
]


def write_tubes():
    index = np.arange(27).reshape(3, 3, 3)
    layers = [index.swapaxes(0, axis) for axis in range(3)]
    arrays = {
        "pore.coords": 1e-4 * np.argwhere(index >= 0),
        "throat.conns": np.vstack([np.c_[each[:-1].ravel(), each[1:].ravel()] for each in layers]),
        "throat.radius": np.full(54, 5e-6),
        "pore.volume": np.full(27, 1e-13),
    }
    np.savez("tubes.npz", **arrays)


def paths(value, prefix=""):
    """The dotted names of all entries of nested objects."""
    items = value.items() if isinstance(value, dict) else ()
    return [path for key, each in items for path in (prefix + key, *paths(each, f"{prefix}{key}."))]


def keys_of(command):
    """Those that a command prints, or None if there is no such command."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        if main([*command.split(), "--json"]) == 0:
            return sorted(paths(json.loads(printed.getvalue())))
    return None


if __name__ == "__main__":
    write_tubes()
    found = {command: keys for command in COMMANDS if (keys := keys_of(command))}
    print("{\n" + ",\n".join(f"{json.dumps(c)}: {json.dumps(k)}" for c, k in found.items()) + "\n}")
