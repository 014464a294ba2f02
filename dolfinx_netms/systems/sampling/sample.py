"""A system's nonlinear terms on their samples, during one run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.base.hashing import random_signs
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.items import ItemLaw, ItemSum
from dolfinx_netms.equations.unknowns import Unknowns
from dolfinx_netms.linalg.contract import Solver
from dolfinx_netms.spaces.space import Entries, SampledSpace
from dolfinx_netms.systems.loads import Patterns
from dolfinx_netms.systems.sampling.quadrature import Quadrature

#: The tangent's factor follows the law when it is this far off.
_DRIFT = 0.15
_DRAWS = 6
#: No sample is drawn by these random numbers.
_OWN_STREAM = 10**6
#: With more unknowns, a Jacobian costs many iterations.
_DEAR = 300
_KEPT_JACOBIANS = 2


@dataclass
class _Part:
    """One sum, with its places in a point and the factor on its tangent."""

    given: ItemSum
    quadrature: Quadrature
    law: ItemLaw
    places: slice
    is_uniform: bool
    factor: float = 0.0

    def arguments(self, point: Floats) -> Floats:
        return point[self.places].reshape(self.quadrature.shape)

    def results(self, point: Floats) -> Floats:
        """Those of the law, less those of the tangent."""
        arguments = self.arguments(point)
        tangent = self.quadrature.tangent
        results = self.law(arguments)
        return (
            results
            if tangent is None
            else results - self.factor * self.quadrature.of_tangent(arguments)
        )

    def slopes(self, point: Floats) -> Floats:
        tangent = self.quadrature.tangent
        slopes = self.law.slopes(self.arguments(point))
        return slopes if tangent is None else slopes - self.factor * self.quadrature.slopes


class Sample:
    """All methods are collective. Rates and matrices are whole on every rank.

    A *point* holds all the space's unknowns, and then the arguments at this rank's sampled items.

    Attributes:
        space: The space.
        is_updated: Whether the user's ``update`` runs between steps.
        quantities: Where a point has the values of each unknown that each sum reads.
        version: It changes when the tangents' factors do.
    """

    def __init__(
        self,
        equations: Equations,
        space: SampledSpace,
        pairs: Sequence[tuple[ItemSum, Quadrature]],
        is_updated: bool,
    ) -> None:
        self._equations = equations
        self.space = space
        self._comm = equations.unknowns.comm
        self.is_updated = is_updated
        self.version = 0
        self._parts: list[_Part] = []
        first = space.size
        uniform = {
            each for t in equations.nonlinear if t.is_uniform for each in t.item_sums() or ()
        }
        for given, quadrature in pairs:
            places = slice(first, first := first + int(np.prod(quadrature.shape)))
            self._parts.append(
                _Part(given, quadrature, given.law(quadrature.items), places, given in uniform)
            )
        self._size = first
        self._is_fitted = False

    @cached_property
    def quantities(self) -> list[Indices | slice]:
        quantities: list[Indices | slice] = []
        for part in self._parts:
            read = [tap.unknown for tap in part.given.reads(part.quadrature.items[:0])]
            count = part.quadrature.shape[1]
            for unknown in dict.fromkeys(read):
                own = count * np.flatnonzero([each is unknown for each in read])
                places = part.places.start + (own[:, None] + np.arange(count)).ravel()
                quantities.append(part.places if len(own) == len(read) else places)
        return quantities

    def keep(self, shift: float, jacobian: tuple[Entries, Solver]) -> None:
        """Keep a Jacobian that is dear to make, for later runs to begin with."""
        if self.space.size > _DEAR:
            kept = self._parts[0].quadrature.jacobians
            kept.pop(shift, None)
            kept[shift] = jacobian
            if len(kept) > _KEPT_JACOBIANS:
                del kept[next(iter(kept))]

    def kept(self, shift: float) -> tuple[Entries, Solver] | None:
        """That of a shift, if there is one. Its law, and its linear terms, may be others."""
        return self._parts[0].quadrature.jacobians.get(shift)

    def read_coefficients(self) -> None:
        """Take the laws' coefficients as they are now."""
        for part in self._parts:
            part.law = part.given.law(part.quadrature.items)

    def moved(self, x: Floats) -> Floats:
        """What the whole of some unknowns adds to a point."""
        return np.concatenate([x, *(part.quadrature.arguments(x).ravel() for part in self._parts)])

    def lifted(self, load: Patterns) -> tuple[Floats, list[Floats | float]]:
        """What a load's fixed values add to a point, and to each tangent's projection."""
        point = np.zeros(self._size)
        rates: list[Floats | float] = [0.0] * len(self._parts)
        for amplitude, pattern, is_lift in load:
            for number, part in enumerate(self._parts if is_lift else ()):
                read, own = part.quadrature.of_lift(pattern, self.space, self._equations.size)
                point[part.places] += amplitude * read.ravel()
                rates[number] = 0.0 if own is None else rates[number] + amplitude * own
        return point, rates

    def _weighted(self, flux: float, stored: float) -> list[tuple[float, _Part]]:
        pairs = ((stored if part.given.is_stored else flux, part) for part in self._parts)
        return [(weight, part) for weight, part in pairs if weight]

    def rates(self, point: Floats, flux: float, stored: float) -> Floats:
        """Multiples of the projected F and S, less those of the tangents."""
        rates = np.zeros(self.space.size)
        for weight, part in self._weighted(flux, stored):
            rates += weight * part.quadrature.rates(part.results(point))
        return global_sum(self._comm, rates)

    def jacobian(self, point: Floats, shift: float, *, dense: bool) -> Entries:
        """The derivative of that for F + shift × S."""
        own = [
            part.quadrature.jacobian(weight * part.slopes(point), dense=dense)
            for weight, part in self._weighted(1.0, shift)
        ]
        if not own:
            return self.space.entries(0.0 * self._equations.mass)
        local = sum(own[1:], own[0])
        return global_sum(self._comm, local) if dense else self._comm.allreduce(local)

    def tangents(self, flux: float, stored: float) -> list[tuple[float, Entries]]:
        """The multiples of the tangents' matrices that ``rates`` leaves out."""
        pairs = (
            (w * part.factor, part.quadrature.tangent) for w, part in self._weighted(flux, stored)
        )
        return [(factor, tangent.entries) for factor, tangent in pairs if tangent and factor]

    def of_lift(
        self, lifted: Sequence[Floats | float], flux: float, stored: float
    ) -> Floats | float:
        """What they give for the fixed values, from the second result of ``lifted``."""
        weights = (part.factor * (stored if part.given.is_stored else flux) for part in self._parts)
        return sum(weight * rates for weight, rates in zip(weights, lifted, strict=True))

    def fit_tangents(self, point: Floats) -> bool:
        """Scale each tangent to leave the least to the sample. Returns whether any changed."""
        before = self.version
        for part in self._parts:
            tangent = part.quadrature.tangent
            # What is stored must be the same function of the values in every step.
            if tangent is None or (part.given.is_stored and self._is_fitted):
                continue
            arguments = part.arguments(point)
            if part.given.is_stored:
                pair = np.array(
                    [part.law.slopes(arguments).ravel(), part.quadrature.slopes.ravel()]
                )
            else:
                pair = part.quadrature.unfitted(
                    [part.law(arguments), part.quadrature.of_tangent(arguments)]
                )
            overlap, square = global_sum(self._comm, pair @ pair[1])
            factor = overlap / square if square else part.factor or 1.0
            if abs(factor - part.factor) > _DRIFT * abs(part.factor) and np.isfinite(factor):
                part.factor = float(factor)
                self.version += 1
        self._is_fitted = True
        return self.version > before

    def stored_in(self, y: Floats) -> Floats:
        """The projection of the nonlinear part of S, for values that need not lie in the space."""
        point = np.zeros(self._size)
        for part in self._parts:
            point[part.places] = part.quadrature.read(y).ravel()
        if not self._is_fitted:
            self.fit_tangents(point)
        stored = self.rates(point, 0.0, 1.0)
        for _, part in self._weighted(0.0, 1.0):
            if tangent := part.quadrature.tangent:
                rates = Pattern.of(part.factor * (tangent.operator @ y))
                stored += self.space.whole(self.space.restrict(rates))
        return stored

    def of_uniform(self, point: Floats) -> tuple[Floats, Floats]:
        """The projected F of the uniform terms; and in rows, random draws of its error."""
        rates = np.zeros((1 + _DRAWS, self.space.size))
        for _, part in self._weighted(1.0, 0.0):
            if part.is_uniform:
                results = part.results(point)
                signs = random_signs(
                    part.given.ids[part.quadrature.items], _DRAWS, stream=_OWN_STREAM
                )
                rates[0] += part.quadrature.rates(results)
                rates[1:] += part.quadrature.draws_of_error(results, signs)
        rates = global_sum(self._comm, rates)
        return rates[0], rates[1:]

    def take_in(self, sums: Sequence[ItemSum], unknowns: Unknowns) -> None:
        """Get to know the laws of other sums too, where they have the same items."""
        for part, given in zip(self._parts, sums, strict=False):
            if given.key == part.given.key:
                part.quadrature.take_in(given, unknowns, self.space, wholly=True)

    def learn(self, states: Iterable[Floats]) -> None:
        """Become exact at some states. A sample that cannot is drawn anew for the next run."""
        parts = dict(enumerate(self._parts))
        for y in states:
            for number, part in list(parts.items()):
                given = (part.given, part.law, self._equations.unknowns, self.space)
                if not part.quadrature.learn(*given, y):
                    self.space.quadratures.pop((number, parts.pop(number).given.key), None)
