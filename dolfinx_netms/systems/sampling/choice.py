"""Which items of a sum to evaluate: at random, and most often where the space feels them most."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.hashing import noise, random_signs
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.base.petsc import create_matrix, product
from dolfinx_netms.equations.items import ItemSum, Tap
from dolfinx_netms.equations.unknowns import Unknowns
from dolfinx_netms.spaces.space import SampledSpace
from dolfinx_netms.systems.sampling.exact import Gram

#: So many random loads give each item's leverage to about a half.
_SKETCHES = 8
#: A witness counts as so many functions, since it shows where an error matters most.
_WITNESS = 3
#: The shares of the sample that go by leverage, by strength, and evenly.
_SHARES = (0.65, 0.25, 0.1)


def stacked(unknowns: Unknowns, sums: Sequence[Sequence[Tap]], count: int) -> sparse.csr_array:
    """Sums of taps on some number of items, one below another, with the columns of all unknowns."""
    numbers = {unknown: k for k, unknown in enumerate(unknowns)}
    nothing = sparse.csr_array((count, unknowns.numbering.size))
    parts = [
        sum((unknowns.numbering.widened(numbers[tap.unknown], tap.rows) for tap in taps), nothing)
        for taps in sums
    ]
    return sparse.vstack([nothing[:0], *parts], format="csr")


def reading_matrix(given: ItemSum, unknowns: Unknowns, items: Indices) -> tuple[PETSc.Mat, int]:
    """A at some items, argument by argument; and the number of arguments. Collective."""
    taps = [[tap] for tap in given.reads(items)]
    rows = stacked(unknowns, taps, len(items))
    return create_matrix(unknowns.comm, rows, unknowns.size), len(taps)


def testing_matrix(given: ItemSum, unknowns: Unknowns, items: Indices) -> tuple[PETSc.Mat, int]:
    """The same for B and the results. Collective."""
    taps = given.tests(items)
    rows = stacked(unknowns, taps, len(items))
    return create_matrix(unknowns.comm, rows, unknowns.size), len(taps)


@dataclass(frozen=True)
class Choice:
    """A sample.

    Attributes:
        items: This rank's.
        weights: How many items each stands for.
        spreads: How far a unit of each one's result may lead the projected sum astray.
        scales: The unit of that for each of the space's equations on this rank.
        strengths: Those of the items.
        gram: The functions' inner products with all items' strengths, if they are known.
    """

    items: Indices
    weights: Floats
    spreads: Floats
    scales: Floats
    strengths: Floats
    gram: Gram | None


def choose(
    given: ItemSum,
    unknowns: Unknowns,
    space: SampledSpace,
    states: Sequence[Floats],
    size: int,
) -> Choice:
    """A sample of about some size, for values like some states. Collective."""
    comm = unknowns.comm
    strengths = _strengths(given, unknowns, states)
    gram = Gram.of(given, unknowns, space, strengths)
    influence, scales = _influence(given, unknowns, space, strengths, gram)
    parts = (strengths * influence, strengths, np.ones(len(strengths)))
    pairs = zip(_SHARES, parts, strict=True)
    importance = sum(share * part / (comm.allreduce(part.sum()) or 1.0) for share, part in pairs)
    chance = np.minimum(size * importance, 1.0)
    items = np.flatnonzero(noise(given.ids) < chance)
    weights = 1 / chance[items]
    spreads = weights * np.sqrt(influence[items])
    return Choice(items, weights, spreads, scales, strengths[items], gram)


def _strengths(given: ItemSum, unknowns: Unknowns, states: Sequence[Floats]) -> Floats:
    count = len(given.ids)
    reading = cache(lambda: reading_matrix(given, unknowns, np.arange(count)))

    def arguments(y: Floats) -> Floats:
        matrix, width = reading()
        return product(matrix, y).reshape(width, count)

    total = np.zeros(count)
    for y in states:
        strengths = np.nan_to_num(given.strengths(partial(arguments, y)), posinf=0.0)
        total += strengths / (unknowns.comm.allreduce(strengths.sum()) or 1.0)
    return total if unknowns.comm.allreduce(total.sum()) else np.ones(count)


def _influence(
    given: ItemSum, unknowns: Unknowns, space: SampledSpace, strengths: Floats, gram: Gram | None
) -> tuple[Floats, Floats]:
    """The sum of the squares of the space's functions at each item, and those functions' norms."""
    count = len(given.ids)
    testing, width = testing_matrix(given, unknowns, np.arange(count))
    signs = [random_signs(given.ids, _SKETCHES, stream=1 + k) for k in range(width)]
    loads = (np.ravel(np.sqrt(strengths) * each) for each in zip(*signs, strict=True))
    rates = [space.restrict(Pattern.of(product(testing, each, transpose=True))) for each in loads]
    squares = np.mean(np.square(rates), axis=0)
    squares = np.where(squares > 0, squares, np.inf)
    influence = np.zeros(count)
    whitened = gram.solved(space.whole(np.transpose(rates))) if gram else None
    for x in rates / squares if whitened is None else whitened[space.own].T:
        seen = product(testing, space.prolong(x[:, None])[:, 0])
        influence += np.square(seen).reshape(width, count).sum(axis=0) / _SKETCHES
    # Either way, each function has a leverage of 1.
    total = unknowns.comm.allreduce(strengths @ influence)
    influence *= space.size / (total or 1.0)
    for vector in space.witnesses():
        seen = np.square(product(testing, vector)).reshape(width, count).sum(axis=0)
        influence += _WITNESS * seen / (unknowns.comm.allreduce(strengths @ seen) or 1.0)
    return influence, np.sqrt(squares)
