"""Whether a run's nonlinear terms are sampled, and by which of the space's samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.parallel import global_any, global_range, global_sum
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.items import ItemSum, all_sums
from dolfinx_netms.spaces.space import SampledSpace
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.loads import total
from dolfinx_netms.systems.sampling.quadrature import Quadrature
from dolfinx_netms.systems.sampling.sample import Sample

#: A sum gets so many items for each unknown of the space, but at least so many.
_ITEMS_PER_UNKNOWN = 8
_LEAST_ITEMS = 1200
#: A large network gets more of them, up to this many, as they cost less than its other work.
_PLENTY = 2500
_SHARE_OF_PLENTY = 0.02
#: A sample of more than this share of all items saves too little.
_LARGEST_SHARE = 0.25
_KEPT_QUADRATURES = 8
_TRIED_ITEMS = 50


@dataclass(frozen=True)
class Sampling:
    """Leave to sample in a run, with what shows the range of its values.

    Attributes:
        first: The problem at its first step.
        initial: Its initial values or guesses as columns, if any.
        is_updated: Whether the user's ``update`` reads the values and changes coefficients.
    """

    first: Instant
    initial: Floats | None
    is_updated: bool

    def levels(self) -> list[Floats]:
        """Three uniform states, which span the initial and the fixed values. Collective."""
        equations = self.first.equations
        unknowns = equations.unknowns
        lift = total(self.first.loads[0], equations.size, lifts=True)
        given = np.where(equations.fixed, lift, 0.0 if self.initial is None else self.initial[:, 0])
        states = np.zeros((3, equations.size))
        for unknown, values in unknowns.split(given).items():
            lowest, highest = global_range(unknowns.comm, values)
            levels = lowest + np.array([0.1, 0.4, 1.0]) * (highest - lowest or abs(lowest) or 1.0)
            states[:, unknowns.rows(unknown)] = np.outer(levels, unknown.constant)
        return list(states)


def drawn_sample(equations: Equations, space: SampledSpace, sampling: Sampling) -> Sample | None:
    """That of some equations on a space, if they can be sampled and that pays. Collective."""
    unknowns = equations.unknowns
    if not (sums := all_sums(term.item_sums() for term in equations.nonlinear)):
        return None
    counts = global_sum(unknowns.comm, [len(each.ids) for each in sums])
    plenty = min(_PLENTY, int(_SHARE_OF_PLENTY * counts.min()))
    size = max(_LEAST_ITEMS, plenty, _ITEMS_PER_UNKNOWN * space.size)
    if np.minimum(counts, size).sum() > _LARGEST_SHARE * counts.sum():
        return None
    if not are_local(sums, equations):
        return None
    known = space.quadratures
    pairs = []
    for number, given in enumerate(sums):
        kept = known.pop((number, given.key), None)
        if kept is None or not kept.take_in(given, unknowns, space, wholly=False):
            kept = Quadrature(given, unknowns, space, space.states or sampling.levels(), size)
            if not kept.take_in(given, unknowns, space, wholly=True):
                return None
        known[number, given.key] = kept
        pairs.append((given, kept))
    while len(known) > max(_KEPT_QUADRATURES, len(sums)):
        del known[next(iter(known))]
    return Sample(equations, space, pairs, sampling.is_updated)


def are_local(sums: Sequence[ItemSum], equations: Equations) -> bool:
    """Whether all their laws may be evaluated at any items. Collective."""
    return all(each.locality == "sure" or _takes_any_items(each, equations) for each in sums)


def _takes_any_items(given: ItemSum, equations: Equations) -> bool:
    """Whether a law takes a few items; and unless it says so, gives what it does among all."""
    count = len(given.ids)
    few = np.arange(1, count - 1, max(count // _TRIED_ITEMS, 2))
    width = len(given.reads(few))

    def results(items: Indices) -> Floats:
        return given.law(items)(np.outer(1 + np.arange(width), (1 + items) / (2 * count or 1)))

    try:
        alone = results(few)
        among_all = alone if given.locality == "declared" else results(np.arange(count))[:, few]
    # A function with whole arrays of its own may fail in any way.
    except Exception:
        return False
    same = np.allclose(alone, among_all, rtol=1e-12, atol=0.0, equal_nan=True)
    return not global_any(equations.unknowns.comm, not same)
