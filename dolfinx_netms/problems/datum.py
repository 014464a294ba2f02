"""Values that all lie near one level are solved for as differences, which keeps their digits."""

from collections.abc import Sequence

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_any, global_range, global_sum
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.loads import total

#: Values are near a level if they lie within this share of it.
_NARROW = 0.01


def common_level(instants: Sequence[Instant], initial: Floats | None) -> float:
    """The level that all fixed and initial values are near, or else zero. Collective."""
    equations = instants[0].equations
    constant = equations.unknowns.constant
    fixed = np.flatnonzero(equations.fixed & (constant != 0))
    given = [
        total(load, equations.size, lifts=True)[fixed] / constant[fixed]
        for instant in instants
        for load in instant.loads
    ]
    given += (
        [] if initial is None else [y[constant != 0] / constant[constant != 0] for y in initial.T]
    )
    lowest, highest = global_range(equations.network.comm, np.concatenate(given))
    nearest = min(lowest, highest, key=abs)
    return nearest if highest - lowest < _NARROW * abs(nearest) else 0.0


def is_driven(instants: Sequence[Instant], initial: Floats | None, level: float) -> bool:
    """Whether anything moves the values off a level. Collective."""
    equations = instants[0].equations
    flat = level * equations.unknowns.constant
    loads = [load for instant in instants for load in instant.loads]
    differs = [
        (total(load, len(flat), lifts=True) != flat)[equations.fixed].any() for load in loads
    ]
    differs += [] if initial is None else [(flat != initial.T).any()]
    has_source = any(not pattern.is_lift for load in loads for pattern in load)
    return has_source or global_any(equations.network.comm, differs)


def absorbed(equations: Equations) -> Floats:
    """What each row would lose if the potential were 1 everywhere. Collective."""
    return equations.stiffness @ np.array(equations.unknowns.constant)


def is_nearly_steady(instant: Instant, level: float) -> bool:
    """Whether sources make up for what reactions take of a level. If not, zero matters."""
    losses = level * absorbed(instant.equations) * ~instant.equations.fixed
    sources = [total(load, len(losses), lifts=False) * (losses != 0) for load in instant.loads]
    sums = [np.abs(losses - source).sum() for source in [0.0, *sources]]
    whole, *left = global_sum(instant.equations.network.comm, sums)
    return bool(max(left) <= _NARROW * whole)
