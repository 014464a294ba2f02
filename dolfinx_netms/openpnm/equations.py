"""What a transient OpenPNM algorithm asks for: V dx/dt = b − A x, and what kind of A and b."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError, reject_any

#: OpenPNM's dx/dt as a function of t and x. Each call fills the algorithm's x, A and b.
RightHandSide = Callable[[float, Floats], Floats]

_ROUND_OFF = 1e-13
#: The methods through which an algorithm makes its equations.
_METHODS = (
    "_apply_BCs",
    "_apply_sources",
    "_build_A",
    "_build_b",
    "_build_rhs",
    "_update_A_and_b",
    "_update_iterative_props",
)
#: OpenPNM's source models that can be linear, and the argument that must then be 1.
_EXPONENTS = {"linear": None, "power_law": "A2", "standard_kinetics": "exponent"}


@dataclass(frozen=True)
class Equations:
    """An algorithm's equations at its initial state.

    Attributes:
        matrix: A.
        load: b.
        volume: V.
        initial: The initial state, with the boundary values in it.
        fixed: The pores that keep their boundary value.
        varying: Why A and b may change with x or t, or None if they cannot.
        own_slope: Whether the right-hand side is something else than (b − A x) / V.
    """

    matrix: sparse.csr_array
    load: Floats
    volume: Floats
    initial: Floats
    fixed: Mask
    varying: str | None
    own_slope: bool


@dataclass(frozen=True)
class Diffusion:
    """The same equations as V dx/dt + L x + r x = f, for the Laplacian L of the throats."""

    edges: Indices
    conductance: Floats
    laplacian: sparse.csr_array
    reaction: Floats
    source: Floats


def parts_of(algorithm: Any) -> list[Any]:
    """The algorithms of a ``TransientMultiPhysics``, in the order of its unknowns; or the one."""
    if hasattr(algorithm, "A"):
        return [algorithm]
    return [algorithm.project[name] for name in algorithm.settings["algorithms"]]


def evaluate(algorithm: Any, rhs: RightHandSide, time: float, x: Floats) -> Floats:
    """Call OpenPNM's function, which keeps its argument and divides by volumes that may be 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if len(parts_of(algorithm)) > 1:
            # Each part is built from the state that the later ones had in the call before.
            rhs(time, x.copy())
        return rhs(time, x.copy())


def last_system(algorithm: Any) -> tuple[sparse.csr_array, Floats]:
    """A and b of the last call of the right-hand side."""
    parts = parts_of(algorithm)
    matrix = sparse.csr_array(sparse.block_diag([part.A for part in parts]))
    return matrix, np.concatenate([part.b for part in parts])


def read_equations(algorithm: Any, rhs: RightHandSide, time: float, initial: Floats) -> Equations:
    """The equations that ``rhs`` stands for."""
    parts = parts_of(algorithm)
    values = np.concatenate([part["pore.bc.value"] for part in parts])
    before = parts[0].A
    if initial.shape == values.shape:
        if parts[0] is not algorithm:
            # A single algorithm has put its boundary values into x0 already.
            initial = np.where(np.isfinite(values), values, initial)
        reject_any(~np.isfinite(initial), "pores", lambda i: f"x0 is {initial[i]} at pore {i}")
        slope = evaluate(algorithm, rhs, time, initial)
    if parts[0].A is before:
        raise InputError(
            f"this integrator was made for the algorithm {algorithm.name}, but is run by another; "
            "make an Integrator for each"
        )
    matrix, load = last_system(algorithm)
    names = [part.settings["pore_volume"] for part in parts]
    volume = np.concatenate([algorithm.network[name] for name in names], dtype=float)
    terms = abs(matrix) @ np.abs(initial) + np.abs(load)
    size = algorithm.network.Np
    reject_any(
        ~np.isfinite(terms), "pores", lambda i: f"the equation of pore {i % size} is not finite"
    )

    inflow = load - matrix @ initial
    fixed = np.isfinite(values) & (np.abs(inflow) <= _ROUND_OFF * terms)
    volume[fixed & ~(volume >= 0)] = 0.0
    reject_any(
        ~(np.isfinite(volume) & (volume >= 0)),
        "pores",
        lambda i: (
            f"{names[i // size]} is {volume[i]:g} at pore {i % size}; "
            "it must be finite and not negative"
        ),
    )
    stores = volume > 0
    mismatch = np.abs(slope[stores] * volume[stores] - inflow[stores])
    own_slope = not (mismatch <= 1e-10 * terms[stores]).all()
    if own_slope:
        varying: str | None = "its right-hand side is not (b − A x) / V"
    elif parts[0] is algorithm:
        varying = _why_varying(algorithm)
    else:
        varying = _why_coupled(algorithm)
    return Equations(matrix, load, volume, initial, fixed, varying, own_slope)


def _why_coupled(multiphysics: Any) -> str | None:
    if not multiphysics._build_rhs.__module__.startswith("openpnm."):
        return "it has its own _build_rhs"
    for part in parts_of(multiphysics):
        if reason := _why_varying(part):
            return reason
        if part.iterative_props:
            return f"{part.name} has properties that may depend on the other algorithms"
    return None


def _why_varying(algorithm: Any) -> str | None:
    """Judge by how A and b are made: no number of samples would show a threshold."""
    for name in _METHODS:
        if not getattr(getattr(algorithm, name), "__module__", "").startswith("openpnm."):
            return f"it has its own {name}"
    regenerated = algorithm.iterative_props

    def changes(name: object) -> bool:
        props = [*regenerated, algorithm.settings["quantity"]]
        return isinstance(name, str) and any(f"{name}.".startswith(f"{prop}.") for prop in props)

    if changes(conductance := algorithm.settings["conductance"]):
        return f"{conductance} depends on the solution or on a variable property"
    phase = algorithm.project[algorithm.settings["phase"]]
    for source, pores in algorithm["pore.source"].items():
        if not (changes(name := f"pore.{source}") and pores.any()):
            continue
        models = [model for key, model in phase.models.items() if key.split("@")[0] == name]
        if not models or not all(_is_linear(model, phase, pores, changes) for model in models):
            return f"the source {name} is not one of OpenPNM's linear ones with fixed coefficients"
    return None


def _is_linear(model: Any, phase: Any, pores: Mask, changes: Callable[[object], bool]) -> bool:
    from openpnm.models.physics import source_terms

    for name, exponent in _EXPONENTS.items():
        if model["model"] is getattr(source_terms, name):
            if any(changes(value) for key, value in model.items() if key != "X"):
                return False
            if exponent is None:
                return True
            power = phase[model[exponent]] if exponent in model else 0.0
            return bool((np.broadcast_to(power, pores.shape)[pores] == 1).all())
    return False


def as_diffusion(algorithm: Any, equations: Equations) -> Diffusion | str:
    """The equations in the library's own form, or the reason why they have none."""
    if equations.varying:
        return equations.varying
    if parts_of(algorithm)[0] is not algorithm:
        return "it joins several algorithms"
    name, edges = algorithm.settings["conductance"], algorithm.network["throat.conns"]
    both_ways = np.asarray(algorithm.project[algorithm.settings["phase"]][name], dtype=float)
    both_ways = both_ways.reshape(len(edges), -1)
    conductance = both_ways[:, 0].copy()
    if (lopsided := np.abs(both_ways[:, -1] - conductance) > _ROUND_OFF * abs(conductance)).any():
        return f"{name} is not symmetric at throat {np.argmax(lopsided)}"
    if not (valid := conductance >= 0).all():
        return f"{name} is {conductance[np.argmin(valid)]:g} at throat {np.argmin(valid)}"

    free, weights = ~equations.fixed, conductance * (edges[:, 0] != edges[:, 1])
    links = sparse.csr_array((weights, tuple(edges.T)), shape=equations.matrix.shape)
    links = links + links.T
    degree, diagonal = links.sum(axis=1), equations.matrix.diagonal()
    expected = links[free][:, free]
    found = (sparse.diags_array(diagonal) - equations.matrix)[free]
    surplus = abs(found[:, free] - expected) - 10 * _ROUND_OFF * expected
    if (surplus.data > 0).any() or found[:, ~free].count_nonzero():
        return f"its matrix is not that of {name}; if that changed, set settings['cache'] to False"
    # OpenPNM has added up terms that we take apart again, which leaves round-off behind.
    reaction = _without_noise(diagonal - degree, degree) * free
    if (reaction < 0).any():
        return f"the source at pore {np.argmax(reaction < 0)} grows with the solution"
    values = equations.initial * equations.fixed
    source = _without_noise(equations.load - links @ values, links @ np.abs(values)) * free
    return Diffusion(edges, conductance, sparse.diags_array(degree) - links, reaction, source)


def _without_noise(difference: Floats, size: Floats) -> Floats:
    return np.where(np.abs(difference) <= 0.1 * _ROUND_OFF * size, 0.0, difference)
